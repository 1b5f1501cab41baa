//! `stats detail`: commands counted by the part of their key in front of a delimiter.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Default)]
pub struct PrefixCounts {
    pub gets: u64,
    pub hits: u64,
    pub sets: u64,
    pub deletes: u64,
}

/// The counts of each prefix, for a bounded number of them.
#[derive(Clone, Default)]
pub struct Prefixes(BTreeMap<Vec<u8>, PrefixCounts>);

impl Prefixes {
    /// Clients choose the prefixes, so further ones go uncounted.
    pub const LIMIT: usize = 4096;

    pub fn counts_for(&mut self, key: &[u8], delimiter: u8) -> Option<&mut PrefixCounts> {
        let prefix = &key[..memchr::memchr(delimiter, key)?];
        if self.0.len() < Self::LIMIT && !self.0.contains_key(prefix) {
            self.0.insert(prefix.to_vec(), PrefixCounts::default());
        }
        self.0.get_mut(prefix)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &PrefixCounts)> {
        self.0.iter().map(|(prefix, counts)| (&prefix[..], counts))
    }
}
