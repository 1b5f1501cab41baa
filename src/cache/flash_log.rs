//! What the cache needs from a flash tier, and the prefixes that were deleted from it.

use super::table::Item;
use super::table::flash_index::Place;
use super::time::Now;

/// An endless log of which only the newest pages are kept. Its methods are called under a shard's
/// lock, so none may wait for the disk.
pub trait FlashLog: Send + Sync {
    /// Takes a copy of an item that is leaving RAM, unless it doesn't qualify or can't be kept up with.
    fn append(&self, item: &Item, now: Now) -> Option<Place>;

    /// The position of the oldest page that is kept. It never falls.
    fn floor(&self) -> u64;

    /// A position after every record so far, and not after any to come.
    fn head(&self) -> u64;

    fn page_len(&self) -> u64;

    /// Drops the page at `floor`, unless it has gone already or is still being written.
    fn drop_page(&self, floor: u64);
}

/// Records whose keys start with `prefix` are dead if they lie before position `before`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeletedPrefix {
    pub prefix: Vec<u8>,
    pub before: u64,
}

/// The flash index has no keys, so a deleted prefix is checked when a record is read.
#[derive(Default)]
pub struct DeletedPrefixes {
    /// Sorted by prefix.
    finished: Vec<DeletedPrefix>,
    /// While RAM is searched, matching items may still move either way, so none on flash counts.
    running: Vec<Vec<u8>>,
}

impl DeletedPrefixes {
    pub const LIMIT: usize = 1024;

    pub fn covers(&self, key: &[u8], position: u64) -> bool {
        self.finished.iter().any(|deleted| position < deleted.before && key.starts_with(&deleted.prefix))
            || self.running.iter().any(|prefix| key.starts_with(prefix))
    }

    pub fn begin(&mut self, prefix: &[u8]) {
        self.running.push(prefix.to_vec());
    }

    pub fn finish(&mut self, deleted: DeletedPrefix, floor: u64) {
        if let Some(at) = self.running.iter().position(|prefix| *prefix == deleted.prefix) {
            self.running.swap_remove(at);
        }
        let is_implied =
            |old: &DeletedPrefix| old.before <= deleted.before && old.prefix.starts_with(&deleted.prefix);
        self.finished.retain(|old| old.before > floor && !is_implied(old));
        let at = self.finished.partition_point(|old| old.prefix < deleted.prefix);
        self.finished.insert(at, deleted);
        if self.finished.len() > Self::LIMIT {
            self.merge_most_alike();
        }
    }

    /// Two prefixes become the one they share, which forgets some innocent items and revives none.
    fn merge_most_alike(&mut self) {
        let shared = |pair: &[DeletedPrefix]| {
            pair[0].prefix.iter().zip(&pair[1].prefix).take_while(|(a, b)| a == b).count()
        };
        if let Some((at, len)) = self.finished.windows(2).map(shared).enumerate().max_by_key(|&(_, len)| len)
        {
            let second = self.finished.remove(at + 1);
            let first = &mut self.finished[at];
            first.prefix.truncate(len);
            first.before = first.before.max(second.before);
            self.finished.sort_by(|a, b| a.prefix.cmp(&b.prefix));
        }
    }

    pub fn finished(&self) -> &[DeletedPrefix] {
        &self.finished
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_the_limit_prefixes_merge_and_nothing_deleted_returns() {
        let mut deleted = DeletedPrefixes::default();
        let prefix = |n: u64| format!("user:{n}:").into_bytes();
        for n in 1..=DeletedPrefixes::LIMIT as u64 + 200 {
            deleted.finish(DeletedPrefix { prefix: prefix(n), before: n }, 0);
            assert_eq!(deleted.finished().len(), (n as usize).min(DeletedPrefixes::LIMIT));
        }
        assert!((1..=DeletedPrefixes::LIMIT as u64 + 200).all(|n| deleted.covers(&prefix(n), n - 1)));
        assert!(!deleted.covers(b"session:1", 0));
        assert!(!deleted.covers(&prefix(5), 5000));
    }
}
