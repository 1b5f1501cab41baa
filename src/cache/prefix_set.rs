//! Prefixes of keys, any number of which are tried with one search.

use std::ops::Deref;

/// They are sorted, and none starts with another. So only the last that sorts before a key can be its prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixSet(Vec<Box<[u8]>>);

impl PrefixSet {
    /// Whether the key starts with one of them.
    pub fn covers(&self, key: &[u8]) -> bool {
        let nearest = self.0[..self.0.partition_point(|prefix| **prefix <= *key)].last();
        nearest.is_some_and(|prefix| key.starts_with(prefix))
    }
}

impl<P: AsRef<[u8]>> FromIterator<P> for PrefixSet {
    fn from_iter<I: IntoIterator<Item = P>>(prefixes: I) -> Self {
        let mut prefixes: Vec<Box<[u8]>> =
            prefixes.into_iter().map(|prefix| prefix.as_ref().into()).collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
        Self(prefixes)
    }
}

impl Deref for PrefixSet {
    type Target = [Box<[u8]>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
