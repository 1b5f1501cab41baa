//! Work that no request waits for: freeing expired and flushed items, growing the index, learning
//! the eviction policy and the families, changing the memory limit and migrating items.
//!
//! The cache starts no thread. Each function here takes one bounded step and says whether there is
//! more to do, and the server's background threads call it again.

mod learning;
mod memory_limit;
mod migrating;
mod sorting;
mod survey;

pub use self::memory_limit::LimitError;
pub(super) use self::sorting::Sorting;
pub(super) use self::survey::{Holding, Surveyor};

use crate::cache::migration::Migration;
use crate::cache::shard::Shard;
use crate::cache::{Cache, ClassId, ClassIds, Now};

impl Cache {
    /// Runs a step on each shard. A client that waits for a shard gets it before the next step does.
    fn step_each(&self, now: Now, step: impl Fn(&mut Shard) -> bool) -> bool {
        self.each_shard(now).fold(false, |busy, mut shard| {
            let more = step(&mut shard);
            shard.yield_to_waiters();
            busy | more
        })
    }

    /// Frees some expired items in each shard. Says whether more are due.
    pub fn crawl(&self, now: Now) -> bool {
        self.step_each(now, |shard| shard.crawl(now))
    }

    /// Has the crawler look at about `limit` items of each of these classes, even if none is due.
    pub fn request_crawl(&self, classes: ClassIds, limit: Option<usize>, now: Now) {
        let limit = limit.map_or(usize::MAX, |limit| limit.div_ceil(self.shard_count()));
        for mut shard in self.each_shard(now) {
            shard.table.make_due(classes, limit);
        }
    }

    /// Frees flushed items, deletes prefixes, resizes indexes and follows a lowered memory limit,
    /// a step of each. Says whether there is more to do.
    pub fn maintain(&self, now: Now) -> bool {
        self.forget_changes_if_full(now);
        if self.is_migrating() {
            let has_to_wait = Migration::is_over_limit(&self.context) && self.waits_for_flash(now);
            return !has_to_wait && self.migrate(now);
        }
        self.charge_bookkeeping(now);
        self.fit_in_flight(now);
        let is_deleting = self.delete_some(now);
        // Merging comes first, so that a lowered limit doesn't evict for the sake of stranded pages.
        let has_more = self.prefault_further()
            || self.context.pool.collapse_inherited()
            || self.sort_queues(now)
            || self.reshard(now)
            || self.step_each(now, |shard| shard.maintain(now)) | self.shrink(now);
        has_more || is_deleting
    }

    /// Moves a page from one class, or from any, to another, or to the pool. Says whether one could spare it.
    pub fn reassign_page(&self, from: Option<ClassId>, to: Option<ClassId>, now: Now) -> bool {
        let classes = &self.context.classes;
        let is_source = |id| from.map_or(Some(id) != to, |from| id == from);
        // Large items take their pages from the pool.
        let to = classes.all().find(|&class| classes.holds_items(class) && Some(classes.id_of(class)) == to);
        (0..self.shards.len()).any(|shard| {
            let bands = self.lock(shard, now).table.bands();
            let mut sources = bands.filter(|&band| is_source(classes.id_of_band(band)));
            sources.any(|band| self.lock(shard, now).reassign(band, to, now))
        })
    }
}
