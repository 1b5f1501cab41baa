//! Putting the queues in exact order of use, when items have arrived in no order and before a lowered limit evicts.
//!
//! Eviction looks only at the tails, and a used item moves only when it gets there. That is close enough while items
//! go a few at a time, but not when half of them go at once.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::shard::QueueSort;
use crate::cache::shard_set::ShardSet;
use crate::cache::time::Now;

/// The sorts that are yet to be done.
#[derive(Default)]
pub struct Sorting {
    sorts: VecDeque<QueueSort>,
    /// The cache is on its way down to a lowered limit. Lowering it again meanwhile starts no further sorts.
    is_shrinking: bool,
    /// In pages, as of the last step.
    limit: Option<usize>,
}

impl Sorting {
    fn request_all(&mut self, shards: usize) {
        self.sorts = (0..shards).map(QueueSort::new).collect();
    }

    /// Takes a step, if there is one to take. Says whether there was.
    pub fn step(&mut self, shards: &ShardSet, now: Now) -> bool {
        if shards.take_is_unsorted() {
            self.request_all(shards.count());
        }
        let limit = shards.context.target_limit.load(Relaxed);
        let before = self.limit.replace(limit).unwrap_or_else(|| shards.context.pool.limit());
        if shards.is_within_limit() {
            self.is_shrinking = false;
        } else if limit < before && !self.is_shrinking {
            self.is_shrinking = true;
            self.request_all(shards.count());
            // What was learned for one limit doesn't hold for another.
            shards.each_shard(now).for_each(|mut shard| shard.set_policy(Default::default(), now));
        }
        let Some(sort) = self.sorts.front_mut() else { return false };
        sort.prepare();
        if !sort.step(&mut shards.lock(sort.shard(), now), now) {
            self.sorts.pop_front();
        }
        true
    }
}
