//! Changing the memory limit while the cache serves.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::cache::memory::EXTENT_PAGES;
use crate::cache::shard::budget::MemoryBudget;
use crate::cache::shard::{Shard, ShardContext};
use crate::cache::shard_set::ShardSet;
use crate::cache::table::handle::MAX_PAGES;
use crate::cache::{Now, PAGE};

/// A limit that can't be set, with the nearest one that can, in bytes.
#[derive(Debug, PartialEq, Eq)]
pub enum LimitError {
    /// In bytes: the indexes would leave no room for items with less.
    Below(usize),
    /// In bytes: the address space that was reserved at the start.
    Above(usize),
}

/// Sets the limit, brings the cache down to it, and shares it out.
pub struct MemoryLimit {
    shards: Arc<ShardSet>,
    /// When a lowered limit last found the disk keeping up, in Unix milliseconds.
    flash_kept_up_at: AtomicU64,
    /// What the indexes and the policy took when the maintainer last looked.
    index_pages: AtomicUsize,
}

impl MemoryLimit {
    pub(super) fn new(shards: Arc<ShardSet>) -> Self {
        Self { shards, flash_kept_up_at: AtomicU64::new(0), index_pages: AtomicUsize::new(0) }
    }

    pub fn set(&self, bytes: usize, now: Now) -> Result<(), LimitError> {
        let context = &self.shards.context;
        let pages = bytes / PAGE;
        let least = context.budget.lowest_limit();
        let most = context.pool.ceiling().min(MAX_PAGES / 4 * 3 * self.shards.max_count());
        if pages < least {
            return Err(LimitError::Below(least * PAGE));
        } else if pages > most {
            return Err(LimitError::Above(most * PAGE));
        }
        context.target_limit.store(pages, Relaxed);
        context.reserves.scale(pages as f64 / (context.options.memory / PAGE) as f64);
        self.flash_kept_up_at.store(now.millis, Relaxed);
        self.fit_in_flight(now);
        if context.pages_for_arena() >= context.pool.in_use() + self.pages_for_uploads() {
            context.pool.set_limit(context.pages_for_arena());
        }
        Ok(())
    }

    /// Evicts down to a lowered limit, gathers what is left at the bottom of the arena, and gives the
    /// rest back to the system. The pool's own limit falls gradually, so that no store has to pay for it.
    pub(super) fn shrink(&self, now: Now) -> bool {
        /// With the smallest items that takes about 2 ms, and all of it may be in one shard.
        const PAGES_PER_STEP: usize = 16;
        let pool = &self.shards.context.pool;
        let target = self.shards.context.pages_for_arena();
        if self.waits_for_flash(now) {
            return false;
        }
        let before = pool.limit();
        if before != target {
            let fixed = self.shards.index_pages(now) + self.pages_for_uploads();
            let step = pool
                .in_use()
                .min(before)
                .saturating_sub(PAGES_PER_STEP)
                .max(MemoryBudget::lowest_step(fixed, target).min(before));
            // Without eviction there are no steps to take: what is there stays until it expires.
            pool.set_limit(if self.shards.context.options.tuning.evicts { step.max(target) } else { target });
        }
        let mut busy = pool.limit() != before;
        for _ in 0..PAGES_PER_STEP {
            let page = if pool.in_use() > pool.limit() && !self.waits_for_flash(now) {
                self.shards.reclaim_page(now)
            } else {
                None
            };
            let Some(page) = page else { break };
            pool.give_back(page);
            busy = true;
        }
        if !busy && pool.is_oversized() {
            busy |= self.shards.step_each(now, Shard::lower_pages);
            busy |= (0..PAGES_PER_STEP).take_while(|_| pool.release_extent(pool.limit())).count() > 0;
        }
        busy
    }

    /// Uploads that began under a higher limit finish one at a time, and the limit stays high enough for that.
    fn pages_for_uploads(&self) -> usize {
        let in_flight = &self.shards.context.pool.in_flight;
        if in_flight.excess(0) > 0 {
            in_flight.pages() + self.shards.context.max_item_size() / PAGE
        } else {
            0
        }
    }

    /// A lowered limit evicts no faster than flash takes the items, unless the disk has stopped.
    pub(super) fn waits_for_flash(&self, now: Now) -> bool {
        const PATIENCE_MILLIS: u64 = 2000;
        let kept_up_at = &self.flash_kept_up_at;
        let is_backed_up = self.shards.context.flash.as_ref().is_some_and(|log| log.is_backed_up());
        if !is_backed_up {
            kept_up_at.store(now.millis, Relaxed);
        }
        is_backed_up && now.millis < kept_up_at.load(Relaxed) + PATIENCE_MILLIS
    }

    /// Sets the share for values in flight, which depends on how large the indexes and the reserves have grown.
    pub fn fit_in_flight(&self, now: Now) {
        self.index_pages.store(self.shards.index_pages(now), Relaxed);
        self.share_in_flight();
    }

    fn share_in_flight(&self) {
        let ShardContext { reserves, budget, pool, .. } = &*self.shards.context;
        let fixed = self.index_pages.load(Relaxed) + reserves.kept() as usize / PAGE;
        pool.in_flight.set_limit(budget.in_flight(self.shards.context.pages_for_arena(), fixed));
    }

    /// The pages in flight beyond their share. A reserve can fill between two steps of the maintainer, and slow clients
    /// have to make way before it has to yield. So while they hold any, the share follows the reserves at once.
    #[inline]
    pub fn in_flight_excess(&self) -> usize {
        if self.shards.context.pool.in_flight.pages() > 0 && !self.shards.context.reserves.is_empty() {
            self.share_in_flight();
        }
        self.shards.context.pool.in_flight.excess(0)
    }

    /// The lists that keep track of pages are on the heap, and grow with the limit. So the arena gives way to
    /// them, in the unit in which its memory goes back to the system. It rounds up only if that evicts nothing.
    pub(super) fn charge_bookkeeping(&self, now: Now) {
        let pages =
            self.shards.each_shard(now).map(|shard| shard.table.overhead() + Shard::OVERHEAD).sum::<usize>()
                / PAGE;
        let down = pages / EXTENT_PAGES * EXTENT_PAGES;
        let nearest = (pages + EXTENT_PAGES / 2) / EXTENT_PAGES * EXTENT_PAGES;
        let is_unused =
            self.shards.context.pool.in_use() + nearest <= self.shards.context.target_limit.load(Relaxed);
        let charged = self.shards.context.bookkeeping_pages.load(Relaxed);
        // It doesn't follow every small fall, or it would evict for the same extent again and again.
        if pages >= charged || pages + EXTENT_PAGES / 2 < charged {
            self.shards.context.bookkeeping_pages.store(if is_unused { nearest } else { down }, Relaxed);
        }
    }
}
