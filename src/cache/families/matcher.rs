//! Which family a key belongs to.

use super::id::FamilyId;
use crate::cache::key::{is_equal, starts_with};

/// What ends a word of a key.
pub fn is_separator(byte: u8) -> bool {
    byte.is_ascii_punctuation()
}

/// Whether it has only letters before its first separator.
pub fn starts_with_name(text: &[u8]) -> bool {
    text.iter().copied().find(|byte| !byte.is_ascii_alphabetic()).is_some_and(is_separator)
}

/// From the first separator on.
pub fn after_first_word(text: &[u8]) -> &[u8] {
    &text[text.iter().position(|&byte| is_separator(byte)).unwrap_or(text.len())..]
}

/// The constant parts of a family's keys, with a variable part after the prefix and another before the suffix. Those
/// two are the same one if there is no infix. Any of the three may be empty, but not all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyPattern {
    pub prefix: Box<[u8]>,
    /// It starts at the first separator after the prefix, as `:posts:` does in `user:17:posts:3`.
    pub infix: Box<[u8]>,
    pub suffix: Box<[u8]>,
    /// Its variable part is a number or a hash. So a key that has a name there is of another family, and a flood
    /// of `:1:` and a hash doesn't hide a rare `:1:token:` that hasn't been found.
    pub is_opaque: bool,
}

impl KeyPattern {
    #[inline]
    fn matches(&self, key: &[u8]) -> bool {
        let Some(end) = key.len().checked_sub(self.suffix.len()).filter(|&end| end >= self.prefix.len())
        else {
            return false;
        };
        let middle = &key[self.prefix.len()..end];
        // Prefixes differ at their ends more often than at their starts.
        self.prefix.last().is_none_or(|last| key[self.prefix.len() - 1] == *last)
            && starts_with(key, &self.prefix)
            && is_equal(&key[end..], &self.suffix)
            && !(self.is_opaque && starts_with_name(middle))
            && (self.infix.is_empty() || after_first_word(middle).starts_with(&self.infix))
    }

    /// Whether they would be shown the same.
    pub fn looks_like(&self, other: &Self) -> bool {
        (&self.prefix, &self.infix, &self.suffix) == (&other.prefix, &other.infix, &other.suffix)
    }

    /// A key that matches several patterns belongs to the one with the highest precedence.
    fn precedence(&self) -> (&[u8], usize, usize) {
        (&self.prefix, self.suffix.len(), self.infix.len())
    }
}

/// The families at one time. It never changes: each revision makes a new one, which all shards share.
#[derive(Default)]
pub struct Families {
    /// The highest in precedence first.
    patterns: Vec<(FamilyId, KeyPattern)>,
}

impl Families {
    pub fn new(mut patterns: Vec<(FamilyId, KeyPattern)>) -> Self {
        patterns.sort_by(|(_, a), (_, b)| a.precedence().cmp(&b.precedence()));
        patterns.reverse();
        Self { patterns }
    }

    /// Of the patterns that match, the one with the longest prefix, and then with the longest suffix and infix. Most
    /// are passed over by one byte, which is faster than a search that compares whole prefixes.
    pub fn of(&self, key: &[u8]) -> FamilyId {
        match self.patterns.iter().find(|(_, pattern)| pattern.matches(key)) {
            Some(&(family, _)) => family,
            None if starts_with_name(key) => FamilyId::REST,
            None => FamilyId::OPAQUE,
        }
    }

    pub fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.patterns.iter().map(|(_, pattern)| &*pattern.prefix)
    }

    pub fn patterns(&self) -> impl Iterator<Item = (FamilyId, &KeyPattern)> {
        self.patterns.iter().rev().map(|(family, pattern)| (*family, pattern))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_belongs_to_its_longest_match() {
        // Each matches the key below, and beats those before it.
        let patterns = [
            ["", "", ":feed:x"],
            ["user:", "", ""],
            ["user:", ":posts:", ""],
            ["user:", "", ":x"],
            ["user:", "", ":feed:x"],
            ["user:7:", "", ""],
        ];
        let mut known = Vec::new();
        for (family, parts) in FamilyId::for_patterns().zip(patterns) {
            let [prefix, infix, suffix] = parts.map(|part| part.as_bytes().into());
            known.insert(known.len() / 2, (family, KeyPattern { prefix, infix, suffix, is_opaque: false }));
            assert_eq!(Families::new(known.clone()).of(b"user:7:posts:3:feed:x"), family, "{parts:?}");
        }
    }

    #[test]
    fn hashes_are_kept_apart_from_keys_that_have_a_name() {
        let of = |key: &str| Families::default().of(key.as_bytes());
        assert_eq!([of("token:17"), of(":1:views")], [FamilyId::REST; 2]);
        let pattern = KeyPattern { prefix: b":1:"[..].into(), is_opaque: true, ..KeyPattern::default() };
        let hashed = FamilyId::from_index(1);
        let families = Families::new(vec![(hashed, pattern)]);
        assert_eq!([families.of(b":1:d41d8cd9"), families.of(b":1:token:17")], [hashed, FamilyId::REST]);
        assert_eq!([of("d41d8cd98f00b204"), of("3f2504e0-4f89-11d3")], [FamilyId::OPAQUE; 2]);
    }
}
