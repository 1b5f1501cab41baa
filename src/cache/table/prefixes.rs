//! The starts of keys that many items share. An item stores one byte in place of its own.
//!
//! The prefixes *in use* are those of the [families](crate::cache::families), and new items get the longest that
//! fits. One that is no longer a family's is *retired*, and keeps its number while any item names it. There are four
//! times as many numbers as families. If they still run out, a new family's keys are stored whole until one comes free.

use std::sync::Arc;

use arrayvec::ArrayVec;

use super::layout::PrefixId;
use super::view::TableView;
use crate::cache::key::{MAX_KEY_LEN, is_equal, starts_with};
use crate::cache::memory::{ImageReader, ImageWriter};

/// A key that has been put together again.
pub type WholeKey = ArrayVec<u8, MAX_KEY_LEN>;

/// A number is free if it is neither in use nor has items.
#[derive(Default)]
struct Prefix {
    bytes: Box<[u8]>,
    items: u32,
    is_in_use: bool,
}

impl Prefix {
    fn is_free(&self) -> bool {
        self.items == 0 && !self.is_in_use
    }
}

/// One table's prefixes.
pub struct Prefixes {
    by_id: Vec<Prefix>,
    /// Those in use, longest first.
    candidates: Vec<Candidate>,
    pub(super) view: Arc<TableView>,
}

/// Enough of a prefix to pass over nearly every key that doesn't have it.
struct Candidate {
    id: PrefixId,
    len: u8,
    first: u8,
    last: [u8; 2],
}

impl Prefixes {
    pub fn new(view: Arc<TableView>) -> Self {
        Self { by_id: vec![Prefix { is_in_use: true, ..Prefix::default() }], candidates: Vec::new(), view }
    }

    #[inline]
    pub fn bytes(&self, id: PrefixId) -> &[u8] {
        &self.by_id[id.index()].bytes
    }

    /// It leaves at least a byte of the key.
    #[inline]
    pub fn longest_of(&self, key: &[u8]) -> PrefixId {
        let fits = |candidate: &&Candidate| {
            let len = usize::from(candidate.len);
            len < key.len()
                && key[len - 2..len] == candidate.last
                && key[0] == candidate.first
                && starts_with(key, self.bytes(candidate.id))
        };
        self.candidates.iter().find(fits).map_or(PrefixId::NONE, |candidate| candidate.id)
    }

    /// Whether a key is this prefix and then `rest`.
    #[inline(always)]
    pub fn is_key(&self, id: PrefixId, rest: &[u8], key: &[u8]) -> bool {
        let prefix = self.bytes(id);
        starts_with(key, prefix) && is_equal(&key[prefix.len()..], rest)
    }

    #[inline(always)]
    pub fn join(&self, id: PrefixId, rest: &[u8]) -> WholeKey {
        let mut key = WholeKey::new();
        for part in [self.bytes(id), rest] {
            key.try_extend_from_slice(part).expect("the parts were one key");
        }
        key
    }

    #[inline]
    pub(super) fn add_item(&mut self, id: PrefixId) {
        self.by_id[id.index()].items += 1;
    }

    #[inline]
    pub(super) fn remove_item(&mut self, id: PrefixId) {
        self.by_id[id.index()].items -= 1;
    }

    /// Puts these in use, and retires the others.
    pub(super) fn set_in_use<'a>(&mut self, wanted: impl Iterator<Item = &'a [u8]>) {
        let mut wanted: Vec<_> = wanted.filter(|bytes| (2..MAX_KEY_LEN).contains(&bytes.len())).collect();
        wanted.sort_unstable_by_key(|&bytes| (std::cmp::Reverse(bytes.len()), bytes));
        wanted.dedup();
        for prefix in &mut self.by_id[1..] {
            prefix.is_in_use = wanted.contains(&&*prefix.bytes);
        }
        let candidate = |bytes: &[u8]| {
            let id = self.number(bytes, true)?;
            Some(Candidate { id, len: bytes.len() as u8, first: bytes[0], last: *bytes.last_chunk()? })
        };
        self.candidates = wanted.into_iter().filter_map(candidate).collect();
    }

    /// The best prefix for a key that had this one in another table. A retired one keeps a number while any is free.
    pub(super) fn keep(&mut self, prefix: &[u8], key: &[u8]) -> PrefixId {
        let in_use = self.longest_of(key);
        if self.bytes(in_use).len() >= prefix.len() {
            return in_use;
        }
        self.number(prefix, false).unwrap_or(in_use)
    }

    /// Gives nothing if every number is taken.
    fn number(&mut self, bytes: &[u8], is_in_use: bool) -> Option<PrefixId> {
        if let Some(known) = self.by_id.iter().position(|prefix| *prefix.bytes == *bytes) {
            return Some(PrefixId(known as u8));
        }
        let free = self.by_id.iter().position(Prefix::is_free).unwrap_or(self.by_id.len());
        let id = PrefixId(free.try_into().ok()?);
        self.by_id.resize_with(self.by_id.len().max(free + 1), Prefix::default);
        assert_eq!(self.by_id[free].items, 0, "items would get another key");
        self.by_id[free] = Prefix { bytes: bytes.into(), items: 0, is_in_use };
        self.view.set_prefix(id, bytes);
        Some(id)
    }

    pub(super) fn save(&self, image: &mut ImageWriter) {
        image.list(&self.by_id, |image, prefix| {
            image.text(&prefix.bytes);
            image.number(prefix.items);
        });
    }

    /// All are retired until they are next [put in use](Self::set_in_use).
    pub(super) fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        self.by_id = image.list(|image| {
            Some(Prefix { bytes: image.text()?.into(), items: image.number()?, is_in_use: false })
        })?;
        self.by_id.first_mut().filter(|none| none.bytes.is_empty())?.is_in_use = true;
        self.candidates.clear();
        for (id, prefix) in (0..=u8::MAX).zip(&self.by_id) {
            self.view.set_prefix(PrefixId(id), &prefix.bytes);
        }
        Some(())
    }

    /// Its bytes on the heap.
    pub(super) fn overhead(&self) -> usize {
        self.by_id.iter().map(|prefix| size_of::<Prefix>() + prefix.bytes.len()).sum()
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn check_counts(&self, named: impl Iterator<Item = PrefixId>) {
        let mut counts = vec![0; self.by_id.len()];
        named.for_each(|id| counts[id.index()] += 1);
        assert!(counts.into_iter().eq(self.by_id.iter().map(|prefix| prefix.items)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::memory::Pool;

    fn empty() -> Prefixes {
        Prefixes::new(TableView::new(Arc::new(Pool::new(0, 0).unwrap()), 0))
    }

    #[test]
    fn a_key_gets_the_longest_prefix_that_leaves_a_byte() {
        let mut prefixes = empty();
        prefixes.set_in_use([&b"u"[..], b"user:", b"user:cart:", b"user:", b""].into_iter());
        let of = |key: &'static str| prefixes.bytes(prefixes.longest_of(key.as_bytes()));
        assert_eq!(of("user:cart:1"), b"user:cart:");
        assert_eq!([of("user:cart:"), of("user:1")], [b"user:"; 2]);
        assert_eq!([of("user:"), of("uxer:1"), of("u")], [b""; 3]);
    }

    #[test]
    fn a_number_is_given_out_again_only_when_no_item_names_it() {
        let mut prefixes = empty();
        let mut store = |name: u32| {
            let prefix = format!("{name}:");
            prefixes.set_in_use([prefix.as_bytes()].into_iter());
            let id = prefixes.longest_of(format!("{prefix}key").as_bytes());
            prefixes.add_item(id);
            id
        };
        let ids: Vec<_> = (0..300).map(&mut store).collect();
        assert!((0..255).all(|name| prefixes.bytes(ids[name]) == format!("{name}:").as_bytes()));
        assert!(ids[255..].iter().all(|&id| id == PrefixId::NONE));
        prefixes.remove_item(ids[7]);
        prefixes.set_in_use([&b"new:"[..]].into_iter());
        assert_eq!(prefixes.longest_of(b"new:key"), ids[7]);
    }
}
