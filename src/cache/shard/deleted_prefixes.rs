//! The prefixes that `delete_prefix` has removed, for as long as flash may have records that start with them.

use std::sync::Arc;

use crate::cache::prefix_map::{PrefixMap, PrefixSet, shared_len};

/// Records whose keys start with `prefix` are dead if they lie before position `before`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeletedPrefix {
    pub prefix: Vec<u8>,
    pub before: u64,
}

/// The flash index has no keys, so a deleted prefix is checked when a record is read.
#[derive(Default)]
pub struct DeletedPrefixes {
    /// For each, the position before which its records are dead.
    finished: PrefixMap<u64>,
    /// While RAM is searched, matching items may still move either way, so none on flash counts.
    running: Arc<PrefixSet>,
    /// How many have been finished with records to hide.
    count: u64,
}

impl DeletedPrefixes {
    /// Past this many, two are merged into the prefix that they share. That bounds the memory, and
    /// only forgets more items than were asked for.
    pub const LIMIT: usize = 16_384;

    pub fn covers(&self, key: &[u8], position: u64) -> bool {
        self.finished.matches(key).any(|&before| position < before) || self.running.covers(key)
    }

    pub fn begin(&mut self, prefixes: Arc<PrefixSet>) {
        self.running = prefixes;
    }

    /// The log has its records from `floor` to `head`.
    pub fn finish_running(&mut self, head: u64, floor: u64) {
        self.finished.remove_under(&[], |&before| before <= floor);
        for prefix in std::mem::take(&mut self.running).iter() {
            self.finish(DeletedPrefix { prefix: prefix.to_vec(), before: head }, floor);
        }
    }

    pub fn finish(&mut self, deleted: DeletedPrefix, floor: u64) {
        if deleted.before > floor {
            self.count += 1;
            self.insert(deleted);
        }
        if self.finished.entries().len() > Self::LIMIT {
            self.merge_most_alike();
        }
    }

    /// Adds a prefix in place of those that it implies, unless it is implied itself.
    fn insert(&mut self, deleted: DeletedPrefix) {
        let DeletedPrefix { prefix, before } = deleted;
        if self.finished.matches(&prefix).all(|&old| old < before) {
            self.finished.remove_under(&prefix, |&old| old <= before);
            self.finished.insert(&prefix, before);
        }
    }

    /// Two prefixes become the one they share, which forgets some innocent items and revives none.
    fn merge_most_alike(&mut self) {
        let pairs = self.finished.entries().array_windows();
        let alike = pairs.map(|[first, second]| (shared_len(&first.0, &second.0), first, second));
        if let Some((len, (prefix, first), (_, second))) = alike.max_by_key(|&(len, ..)| len) {
            let merged = DeletedPrefix { prefix: prefix[..len].into(), before: *first.max(second) };
            self.insert(merged);
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn finished(&self) -> Vec<DeletedPrefix> {
        self.finished
            .entries()
            .iter()
            .map(|(prefix, before)| DeletedPrefix { prefix: prefix.to_vec(), before: *before })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn within_the_limit_exactly_what_was_deleted_is_covered() {
        let mut rng = fastrand::Rng::with_seed(1);
        let word = |rng: &mut fastrand::Rng| -> Vec<u8> { (0..rng.u8(1..7)).map(|_| rng.u8(..3)).collect() };
        let mut deleted = DeletedPrefixes::default();
        let mut all = Vec::new();
        for step in 0..400 {
            all.push(DeletedPrefix { prefix: word(&mut rng), before: step + rng.u64(..20) });
            deleted.finish(all[step as usize].clone(), 0);
            for _ in 0..50 {
                let key = word(&mut rng);
                let position = rng.u64(..step + 20);
                let expected = all.iter().any(|old| position < old.before && key.starts_with(&old.prefix));
                assert_eq!(deleted.covers(&key, position), expected);
            }
        }
    }

    #[test]
    fn past_the_limit_prefixes_merge_and_nothing_deleted_returns() {
        const LIMIT: u64 = DeletedPrefixes::LIMIT as u64;
        let mut deleted = DeletedPrefixes::default();
        let prefix = |n: u64| format!("user:{n}:").into_bytes();
        for n in 1..=LIMIT + 200 {
            deleted.finish(DeletedPrefix { prefix: prefix(n), before: n }, 0);
            let len = deleted.finished.entries().len() as u64;
            assert!(if n <= LIMIT { len == n } else { len <= LIMIT });
        }
        assert!((1..=LIMIT + 200).all(|n| deleted.covers(&prefix(n), n - 1)));
        assert!(!deleted.covers(b"session:1", 0));
        assert!(!deleted.covers(&prefix(5), 2 * LIMIT));
    }
}
