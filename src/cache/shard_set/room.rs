//! Taking pages from whichever shard has the least valuable items.

use super::ShardSet;
use crate::cache::eviction::Tier;
use crate::cache::key::Key;
use crate::cache::memory::{Chain, Page};
use crate::cache::shard::{Blocked, ReclaimResult, Shard, ShardGuard};
use crate::cache::time::Now;

impl ShardSet {
    /// Makes a chain so many pages long, evicting if it must. Says whether it could. No shard may be locked.
    pub(in crate::cache) fn grow_chain(&self, chain: &mut Chain, pages: usize, now: Now) -> bool {
        loop {
            chain.take_free(pages.saturating_sub(chain.pages().len()));
            if chain.pages().len() >= pages {
                return true;
            }
            let Some(page) = self.take_page(now) else { return false };
            chain.push(page);
        }
    }

    /// A page for something that has to be stored. No shard may be locked.
    pub(in crate::cache) fn take_page(&self, now: Now) -> Option<Page> {
        self.reclaim_page(now).or_else(|| self.page_by_migrating(now))
    }

    /// A free page, or one freed in whichever shard has the least valuable items. No shard may be locked.
    pub(in crate::cache) fn reclaim_page(&self, now: Now) -> Option<Page> {
        'again: loop {
            let copies = self.context.flash_copies.finished();
            if let Some(page) = self.context.pool.take().or_else(|| self.page_from_old_tables(now)) {
                return Some(page);
            }
            for highest in [Tier::Held, Tier::Temporary, Tier::Reserved] {
                // No reserve yields for pages that are about to be free, or that slow readers will have to give up.
                let has_other_way = || {
                    self.context.flash_copies.begun() != copies
                        || self.context.pool.in_flight.lack_of_pages(true).is_some()
                };
                if highest == Tier::Reserved && has_other_way() {
                    break;
                }
                let first = self.cheapest_shard(now);
                for number in (first..self.locks.len()).chain(0..first) {
                    match self.lock(number, now).release_page(highest, now) {
                        ReclaimResult::Page(page) => return Some(page),
                        ReclaimResult::Freed => continue 'again,
                        ReclaimResult::Exhausted => {}
                    }
                }
            }
            if self.context.flash_copies.begun() == copies {
                return None;
            }
            // Another thread is about to free the pages of an item that it has evicted.
            std::thread::yield_now();
        }
    }

    fn cheapest_shard(&self, now: Now) -> usize {
        // Workers that all need pages would otherwise queue for the same shard.
        let cheapest = || self.context.ranks.cheapest_among(|shard| !self.locks[shard].is_locked());
        // Refresh that shard's rank first. If its cheap items have gone, a stale rank would make it evict its newest.
        self.lock(cheapest(), now).evictor(now).republish();
        cheapest()
    }

    /// Runs an operation on a key's shard. Each time it finds no room it is run again from the
    /// start, with one more page from elsewhere than the time before. The pages are handed over under
    /// the lock, so no other thread can take them first.
    #[inline(always)]
    pub(in crate::cache) fn with_room<T>(
        &self,
        key: Key,
        now: Now,
        mut operation: impl FnMut(&mut Shard) -> Result<T, Blocked>,
    ) -> Result<T, Blocked> {
        let mut attempts = 0;
        let mut shard = self.lock_key(key, now);
        loop {
            match operation(&mut shard) {
                Err(Blocked::NeedsPages) => attempts += 1,
                result => return result,
            }
            drop(shard);
            shard = self.lock_with_pages(key, attempts, now).ok_or(Blocked::NeedsPages)?;
        }
    }

    #[cold]
    fn lock_with_pages(&self, key: Key, attempts: usize, now: Now) -> Option<ShardGuard<'_>> {
        // A store needs a few pages at most, but after a flush a presized index needs all of its own.
        let max_attempts = 64 + self.context.index_config.roots;
        let wanted = if attempts <= max_attempts { attempts.min(64) } else { 0 };
        let pages: Vec<_> = (0..wanted).map_while(|_| self.take_page(now)).collect();
        // Even without a page, trying to free one may have freed the chunk that was needed.
        if pages.is_empty() && attempts > 1 {
            return None;
        }
        let mut shard = self.lock_key(key, now);
        shard.table.spare_pages().extend(pages);
        Some(shard)
    }
}
