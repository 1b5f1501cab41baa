//! The steps that the maintainer and the crawler take, and the commands that steer them.

use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::budget::Budget;
use super::shard::Shard;
use super::table::handle::MAX_PAGES;
use super::{Cache, Class, ClassSet, Now, PAGE};

#[derive(Debug, PartialEq, Eq)]
pub enum LimitError {
    /// In bytes: the indexes would leave no room for items with less.
    Below(usize),
    /// In bytes: the address space that was reserved at the start.
    Above(usize),
}

impl Cache {
    /// Runs a step on each shard. A client that waits for a shard gets it before the next step does.
    fn step_each(&self, now: Now, step: impl Fn(&mut Shard) -> bool) -> bool {
        self.each_shard(now).fold(false, |busy, mut shard| {
            let more = step(&mut shard);
            MutexGuard::bump(&mut shard.0);
            busy | more
        })
    }

    /// Frees some expired items in each shard. Says whether more are due.
    pub fn crawl(&self, now: Now) -> bool {
        self.step_each(now, |shard| shard.crawl(now))
    }

    /// Has the crawler look at about `limit` items of each of these classes, even if none is due.
    pub fn request_crawl(&self, classes: ClassSet, limit: Option<usize>, now: Now) {
        let limit = limit.map_or(usize::MAX, |limit| limit.div_ceil(self.shard_count()));
        self.each_shard(now).for_each(|mut shard| shard.request_crawl(classes, limit));
    }

    /// Frees flushed items, resizes indexes and follows a lowered memory limit,
    /// a step of each. Says whether there is more to do.
    pub fn maintain(&self, now: Now) -> bool {
        self.fit_transit(now);
        // Merging comes first, so that a lowered limit doesn't evict for the sake of stranded pages.
        self.reshard(now) || self.step_each(now, |shard| shard.maintain(now)) | self.shrink(now)
    }

    /// Evicts down to a lowered limit, gathers what is left at the bottom of the arena, and gives the
    /// top back to the system. The pool's own limit falls gradually, so that no store has to pay for it.
    fn shrink(&self, now: Now) -> bool {
        const PAGES_PER_STEP: usize = 64;
        let (pool, target) = (&self.shared.pool, self.shared.target_limit.load(Relaxed));
        let before = pool.limit();
        if before != target {
            let index_pages = self.index_pages(now);
            let step = pool
                .in_use()
                .min(before)
                .saturating_sub(PAGES_PER_STEP)
                .max(Budget::lowest_step(index_pages, target).min(before));
            // Without eviction there are no steps to take: what is there stays until it expires.
            pool.set_limit(if self.shared.options.tuning.evicts { step.max(target) } else { target });
        }
        let mut busy = pool.limit() != before;
        for _ in 0..PAGES_PER_STEP {
            let page = if pool.in_use() > pool.limit() { self.take_page(now) } else { None };
            let Some(page) = page else { break };
            pool.give_back(page);
            busy = true;
        }
        if !busy && pool.is_oversized() {
            busy |= self.step_each(now, Shard::lower_pages);
            busy |= (0..PAGES_PER_STEP).take_while(|_| pool.release_top_extent(pool.limit())).count() > 0;
        }
        busy
    }

    /// Sets the share for values in transit, which depends on how large the indexes have grown.
    pub(super) fn fit_transit(&self, now: Now) {
        let limit = self.shared.target_limit.load(Relaxed);
        self.shared.pool.transit.set_limit(self.shared.budget.transit(limit, self.index_pages(now)));
    }

    /// The pages that evicting doesn't free at once.
    pub(super) fn index_pages(&self, now: Now) -> usize {
        self.each_shard(now)
            .map(|shard| shard.table.index_pages() + shard.table.flash_index_pages() + shard.observer.pages())
            .sum::<usize>()
            + self.compression.holdings().pages
    }

    pub fn memory_limit(&self) -> usize {
        self.shared.target_limit.load(Relaxed) * PAGE
    }

    pub fn set_memory_limit(&self, bytes: usize, now: Now) -> Result<(), LimitError> {
        let (shared, pages) = (&self.shared, bytes / PAGE);
        let least = shared.budget.lowest_limit();
        let most = shared.pool.capacity().min(MAX_PAGES / 4 * 3 * self.shards.len());
        if pages < least {
            return Err(LimitError::Below(least * PAGE));
        } else if pages > most {
            return Err(LimitError::Above(most * PAGE));
        }
        shared.target_limit.store(pages, Relaxed);
        self.fit_transit(now);
        if pages >= shared.pool.in_use() {
            shared.pool.set_limit(pages);
        }
        Ok(())
    }

    /// Moves a page from one class, or from any, to another, or to the pool. Says whether one could spare it.
    pub fn reassign_page(&self, from: Option<Class>, to: Option<Class>, now: Now) -> bool {
        let sources = || {
            self.shared.classes.ids().filter(|&class| from.map_or(Some(class) != to, |from| class == from))
        };
        (0..self.shards.len())
            .any(|shard| sources().any(|class| self.lock(shard, now).reassign(class, to, now)))
    }
}
