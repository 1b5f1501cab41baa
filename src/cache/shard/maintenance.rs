//! Background work, a bounded step at a time. Correctness never waits for any of it.

use std::ops::Range;

use super::Shard;
use crate::cache::key::Hash;
use crate::cache::table::handle::Handle;
use crate::cache::table::{Item, SweptPage};
use crate::cache::time::Now;

/// How many items a sweep of one page looked at, and how many had expired.
#[derive(Default)]
pub struct SweepResult {
    pub checked: usize,
    pub freed: usize,
}

impl Shard {
    /// Frees the expired items on the next page that may have some.
    pub(super) fn sweep(&mut self, now: Now, is_crawler: bool) -> SweepResult {
        let Some(SweptPage { class, checked, expired }) = self.table.sweep_next_page(now) else {
            return SweepResult::default();
        };
        self.events_of(class).crawler_items_checked += checked as u64;
        let hashes: Vec<_> = expired.iter().map(|&item| self.table.hash_of(item)).collect();
        for &hash in &hashes {
            self.table.index().prefetch(hash);
        }
        for (&item, hash) in expired.iter().zip(hashes) {
            let events = self.events_of(self.table.item(item).class());
            events.reclaimed += 1;
            if is_crawler {
                events.crawler_reclaimed += 1;
            }
            self.expire(hash, self.table.index().entry_of(hash, item));
        }
        SweepResult { checked, freed: expired.len() }
    }

    /// One step of the crawler. Says whether more is due.
    pub fn crawl(&mut self, now: Now) -> bool {
        /// Counted in headers read. It bounds how long a request can wait for the shard.
        const WORK_PER_STEP: usize = 4096;
        const WORK_PER_PAGE: usize = 64;
        const WORK_PER_FREED: usize = 4;
        let is_due = self.table.slabs().has_due(now);
        if is_due && !self.is_crawling {
            self.events.lru_crawler_starts += 1;
        }
        let mut work = 0;
        while work < WORK_PER_STEP && self.table.slabs().has_due(now) {
            let swept = self.sweep(now, true);
            work += WORK_PER_PAGE + swept.checked + swept.freed * WORK_PER_FREED;
        }
        self.is_crawling = self.table.slabs().has_due(now);
        self.is_crawling
    }

    /// One step of the maintainer. Says whether there is more to do.
    pub fn maintain(&mut self, now: Now) -> bool {
        if !self.flushed.may_stay(now) && self.flushed.free(256, &mut self.class_events) {
            self.evictor(now).refresh();
            return true;
        }
        let mut busy = self.upkeep.step(&mut self.table, &self.context, now);
        self.table.fit_classes();
        // Free chunks that add up to a page are left alone while the pool has plenty.
        let pool = &self.context.pool;
        let is_short = pool.in_use() + pool.limit() / 8 >= pool.limit() || pool.is_oversized();
        busy |=
            is_short && self.tuning.automove && self.compact(self.table.slabs().roomy_classes()).is_some();
        self.evictor(now).refresh();
        busy
    }

    /// Moves some pages from above a lowered limit to below it. Says whether it did.
    pub fn lower_pages(&mut self) -> bool {
        let _change = self.view.versions.change_all();
        self.shrink.lower_pages(&mut self.table, &self.context.pool)
    }

    /// Shows `visit` the live items of one index page that lie in a range of positions, and removes those for
    /// which it returns false. With `among`, it passes over other keys. Returns the position to go on from.
    ///
    /// Items are met in the order of their hashes, so one that is there from the first step to the
    /// last is seen exactly once, however it is moved or the index reshaped in between. Only a step
    /// that has many to remove stops within the page, and then the next shows some of them again.
    pub fn scan(
        &mut self,
        positions: Range<u64>,
        among: Option<impl Fn(Hash) -> bool>,
        now: Now,
        visit: &mut impl FnMut(Item) -> bool,
    ) -> u64 {
        /// How many items ahead the loop starts loading, to hide the wait for memory.
        const AHEAD: usize = 16;
        /// Removing costs far more than looking, so this bounds the hold of the lock.
        const MAX_REMOVED: usize = 512;
        self.table.advance_index(usize::MAX);
        let table = &mut self.table;
        let from = positions.start;
        let items: Vec<Handle> = table.index().handles_of_page(from).collect();
        let end = table.index().end_of_page(from);
        // Hashing every key would take most of the time.
        let takes_all = among.is_none()
            && end <= positions.end
            && (from == 0 || table.index().end_of_page(from - 1) == from);
        let is_wanted = |hash: Hash| {
            positions.contains(&hash.position().into()) && among.as_ref().is_none_or(|among| among(hash))
        };
        let mut next = end.min(positions.end);
        let mut unwanted = Vec::new();
        for (at, &handle) in items.iter().enumerate() {
            if let Some(&ahead) = items.get(at + AHEAD) {
                table.slabs().prefetch(ahead);
            }
            let item = table.item(handle);
            if (takes_all || is_wanted(table.hash_of(handle)))
                && !item.meta().expiry.has_passed(now)
                && !visit(item)
            {
                unwanted.push((table.hash_of(handle), handle));
            }
        }
        if unwanted.len() > MAX_REMOVED {
            // The lowest go, so that every step advances however fast clients store more.
            let last =
                unwanted.select_nth_unstable_by_key(MAX_REMOVED, |(hash, _)| hash.position()).1.0.position();
            unwanted.retain(|(hash, _)| hash.position() <= last);
            next = u64::from(last) + 1;
        }
        for (hash, handle) in unwanted {
            table.remove(hash, table.index().entry_of(hash, handle));
        }
        next
    }
}
