//! Walks over every item in RAM, one index page per hold of a lock.

use super::ShardSet;
use crate::cache::key::POSITIONS;
use crate::cache::{Hash, Item, Now};

/// Where a walk has got to. It holds nothing, so it may be resumed at any time, or never.
///
/// Keys move between shards meanwhile. So it goes by *groups*, which are the keys of each shard that there was
/// at the start, and remembers the first position of each that it hasn't visited.
#[derive(Default)]
pub struct Scan {
    next: Vec<u64>,
}

impl ShardSet {
    /// Shows `visit` the next few thousand items at most. Says whether there are more.
    pub fn scan(&self, scan: &mut Scan, now: Now, mut visit: impl FnMut(Item)) -> bool {
        self.retain(scan, now, |item| {
            visit(item);
            true
        })
    }

    /// The same, and it removes those for which `keep` returns false.
    pub(in crate::cache) fn retain(
        &self,
        scan: &mut Scan,
        now: Now,
        mut keep: impl FnMut(Item) -> bool,
    ) -> bool {
        let groups = self.max_count();
        scan.next.resize(groups, 0);
        let Some(first) = scan.next.iter().position(|&next| next < POSITIONS) else { return false };
        let from = scan.next[first];
        let start_of = |group| Hash::at(group, from as u32);
        let mut shard = self.lock_for(start_of(first), now);
        // Only the shards are searched, so the items have to get there first.
        if shard.is_migrating {
            drop(shard);
            self.migrate(now);
            return true;
        }
        let shards = self.count();
        // The groups that share this shard go along, if they have come as far.
        let goes_along = |group: usize| scan.next[group] == from && group % shards == first % shards;
        let taken: Vec<bool> = (0..groups).map(goes_along).collect();
        let among = (shards != groups).then_some(|hash: Hash| taken[hash.group(groups)]);
        let next = shard.scan(from..POSITIONS, among, now, &mut keep);
        shard.yield_to_waiters();
        for (cursor, _) in scan.next.iter_mut().zip(&taken).filter(|(_, is_taken)| **is_taken) {
            *cursor = next;
        }
        scan.next.iter().any(|&next| next < POSITIONS)
    }
}
