//! Work that no request waits for: freeing expired and flushed items, growing the index, changing the memory limit and migrating items.
//!
//! The cache starts no thread. Each function here takes one bounded step and says whether there is
//! more to do, and the server's background threads call it again.

use std::sync::Arc;

use parking_lot::Mutex;

use super::copy_guards::CopyGuards;
use super::deletions::Deletions;
use super::memory::EXTENT_PAGES;
use super::memory_limit::MemoryLimit;
use super::shard_set::ShardSet;
use super::sorting::Sorting;
use crate::cache::migration::Migration;
use crate::cache::{ClassId, ClassIds, Now};

/// The steps of the maintainer's and the crawler's threads.
pub struct Maintainer {
    shards: Arc<ShardSet>,
    limit: Arc<MemoryLimit>,
    deletions: Arc<Deletions>,
    copy_guards: Arc<CopyGuards>,
    /// Taken before any shard's lock.
    sorting: Mutex<Sorting>,
}

impl Maintainer {
    pub(super) fn new(
        shards: Arc<ShardSet>,
        limit: Arc<MemoryLimit>,
        deletions: Arc<Deletions>,
        copy_guards: Arc<CopyGuards>,
    ) -> Self {
        Self { shards, limit, deletions, copy_guards, sorting: Mutex::default() }
    }

    /// Frees some expired items in each shard. Says whether more are due.
    pub fn crawl(&self, now: Now) -> bool {
        self.shards.step_each(now, |shard| shard.crawl(now))
    }

    /// Has the crawler look at about `limit` items of each of these classes, even if none is due.
    pub fn request_crawl(&self, classes: ClassIds, limit: Option<usize>, now: Now) {
        let limit = limit.map_or(usize::MAX, |limit| limit.div_ceil(self.shards.count()));
        for mut shard in self.shards.each_shard(now) {
            shard.table.make_due(classes, limit);
        }
    }

    /// Frees flushed items, deletes prefixes, resizes indexes and follows a lowered memory limit,
    /// a step of each. Says whether there is more to do.
    pub fn step(&self, now: Now) -> bool {
        self.copy_guards.forget_changes_if_full(now);
        if self.shards.is_migrating() {
            let has_to_wait =
                Migration::is_over_limit(&self.shards.context) && self.limit.waits_for_flash(now);
            return !has_to_wait && self.shards.migrate(now);
        }
        self.limit.charge_bookkeeping(now);
        self.limit.fit_in_flight(now);
        let is_deleting = self.deletions.delete_some(now);
        // Merging comes first, so that a lowered limit doesn't evict for the sake of stranded pages.
        let has_more = self.prefault_further()
            || self.shards.context.pool.collapse_inherited()
            || self.sorting.lock().step(&self.shards, now)
            || self.shards.reshard(now)
            || self.shards.step_each(now, |shard| shard.maintain(now)) | self.limit.shrink(now);
        has_more || is_deleting
    }

    /// Faults in memory for stores. It stays a few extents ahead of a cache that is large enough not to mind.
    fn prefault_further(&self) -> bool {
        const MOST_EXTENTS: usize = 4;
        let pool = &self.shards.context.pool;
        let extents = (pool.in_use() / EXTENT_PAGES / 32).min(MOST_EXTENTS);
        (1..=extents).filter(|extent| pool.back_ahead(extent * EXTENT_PAGES, pool.limit())).count() > 0
    }

    /// Moves a page from one class, or from any, to another, or to the pool. Says whether one could spare it.
    pub fn reassign_page(&self, from: Option<ClassId>, to: Option<ClassId>, now: Now) -> bool {
        let classes = &self.shards.context.classes;
        let is_source = |id| from.map_or(Some(id) != to, |from| id == from);
        // Large items take their pages from the pool.
        let to = classes.all().find(|&class| classes.holds_items(class) && Some(classes.id_of(class)) == to);
        (0..self.shards.max_count()).any(|shard| {
            let bands = self.shards.lock(shard, now).table.bands();
            let mut sources = bands.filter(|&band| is_source(classes.id_of_band(band)));
            sources.any(|band| self.shards.lock(shard, now).reassign(band, to, now))
        })
    }
}
