//! Putting the queues in exact order of use, when items have arrived in no order and before a lowered limit evicts.
//!
//! Eviction looks only at the tails, and a used item moves only when it gets there. That is close enough while items
//! go a few at a time, but not when half of them go at once.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::shard::QueueSort;
use crate::cache::{Cache, Now};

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
    pub fn request_all(&mut self, shards: usize) {
        self.sorts = (0..shards).map(QueueSort::new).collect();
    }
}

impl Cache {
    /// Takes a step, if there is one to take. Says whether there was.
    pub(super) fn sort_queues(&self, now: Now) -> bool {
        let sorting = &mut *self.sorting.lock();
        let limit = self.context.target_limit.load(Relaxed);
        let before = sorting.limit.replace(limit).unwrap_or_else(|| self.context.pool.limit());
        if self.is_within_limit() {
            sorting.is_shrinking = false;
        } else if limit < before && !sorting.is_shrinking {
            sorting.is_shrinking = true;
            sorting.request_all(self.shard_count());
            // What was learned for one limit doesn't hold for another.
            self.each_shard(now).for_each(|mut shard| shard.forget_policy(now));
        }
        let Some(sort) = sorting.sorts.front_mut() else { return false };
        sort.prepare();
        if !self.lock(sort.shard(), now).sort_queues(sort, now) {
            sorting.sorts.pop_front();
        }
        true
    }
}
