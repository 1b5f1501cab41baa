//! Beginning a [migration](crate::cache::migration), taking its steps, and ending it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::ShardSet;
use crate::cache::key::Hash;
use crate::cache::memory::Page;
use crate::cache::migration::{Migration, OldHashing, Shards};
use crate::cache::shard::{SHARD_PAGES, ShardContext, ShardGuard};
use crate::cache::shard_map::ShardMap;
use crate::cache::table::Table;
use crate::cache::{Key, Now, PAGE};

impl Shards for ShardSet {
    fn context(&self) -> &ShardContext {
        &self.context
    }

    fn lock_for(&self, hash: Hash, now: Now) -> ShardGuard<'_> {
        ShardSet::lock_for(self, hash, now)
    }
}

impl ShardSet {
    fn migration(&self) -> Option<Arc<Migration>> {
        self.migration.lock().clone()
    }

    pub fn is_migrating(&self) -> bool {
        self.migration.lock().is_some()
    }

    /// `shards` is all of them, locked.
    pub(in crate::cache) fn begin_migration(
        &self,
        migration: Migration,
        shards: &mut [ShardGuard],
        now: Now,
    ) {
        // Their flash entries may go to any shard, and the dictionaries that those name must stay.
        migration.visit(&self.context, now, |table| shards[0].table.usage_mut().share_flash(table.usage()));
        shards.iter_mut().for_each(|shard| shard.is_migrating = true);
        let earlier = self.migration.lock().replace(Arc::new(migration));
        assert!(earlier.is_none(), "one migration ends before the next begins");
    }

    /// Merges the shards under a lowered limit, or splits them again under a raised one. Says whether it has begun to.
    pub(in crate::cache) fn reshard(&self, now: Now) -> bool {
        let (count, wanted) = (self.count(), self.context.wanted_shards());
        // What is about to be evicted needn't be moved first.
        let worth_moving = (count * SHARD_PAGES).max(self.memory_limit() / PAGE);
        // A migration evicts what is over the limit, which `-M` forbids.
        let would_evict = !self.context.options.tuning.evicts && !self.is_within_limit();
        if wanted == count || wanted < count && self.context.pool.in_use() > worth_moving || would_evict {
            return false;
        }
        let _moving = self.moving_keys.write();
        let mut shards: Vec<_> = self.each_shard(now).collect();
        let generation = shards[0].generation();
        // A flush between two of the locks would put tables from before it beside tables from after it.
        if shards.iter().any(|shard| shard.generation() != generation) || self.is_migrating() {
            return true;
        }
        self.context.set_shard_count(wanted);
        let mut tables: Vec<_> = shards.iter_mut().map(|shard| Some(shard.take_table(now))).collect();
        tables.truncate(count);
        let hashing =
            OldHashing { hasher: Some(self.context.hasher.clone()), shard_map: ShardMap::of(count) };
        self.begin_migration(Migration::new(tables, hashing, generation, None, None), &mut shards, now);
        true
    }

    /// Takes a step, and says whether a migration was under way. Any thread may help.
    pub fn migrate(&self, now: Now) -> bool {
        let Some(migration) = self.migration() else { return false };
        let _moving = self.moving_keys.write();
        let is_over_limit = Migration::is_over_limit(&self.context);
        if is_over_limit && migration.evict(self, now).is_some() || migration.step(self, now) {
            return true;
        }
        if self.migration.lock().take_if(|current| Arc::ptr_eq(current, &migration)).is_some() {
            for mut shard in self.each_shard(now) {
                shard.is_migrating = false;
                shard.evictor(now).refresh();
            }
            self.is_unsorted.fetch_or(!migration.keeps_order(), Relaxed);
        }
        true
    }

    /// Whether a migration has left the queues in no order, since this was last asked.
    pub(in crate::cache) fn take_is_unsorted(&self) -> bool {
        self.is_unsorted.swap(false, Relaxed)
    }

    /// Evicts from the old tables until they have at most so many pages, or nothing that may be evicted.
    pub fn trim_old_tables(&self, pages: usize, now: Now) {
        let Some(migration) = self.migration() else { return };
        while migration.pages() > pages && migration.evict(self, now).is_some() {}
    }

    /// Shows each old table. Hold `moving_keys`, and add up the shards afterwards.
    pub(in crate::cache) fn visit_old_tables(&self, now: Now, visit: impl FnMut(&Table)) {
        if let Some(migration) = self.migration() {
            migration.visit(&self.context, now, visit);
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(in crate::cache) fn old_pages(&self) -> usize {
        self.migration().map_or(0, |migration| migration.pages())
    }

    /// Sees to it that a key is in its shard, which was locked while keys may still be in old tables.
    #[cold]
    pub(super) fn pull<'a>(&'a self, key: Key, mut shard: ShardGuard<'a>, now: Now) -> ShardGuard<'a> {
        if let Some(migration) = self.migration().filter(|migration| migration.is_over_ceiling(&self.context))
        {
            drop(shard);
            migration.evict(self, now);
            shard = self.lock_for(key.hash, now);
        }
        // It is looked up under the lock, since another may have begun meanwhile.
        if let Some(migration) = self.migration() {
            migration.pull(key, &mut shard, &self.context, now);
        }
        shard
    }

    /// The last resort of a store that has found nothing to evict during a migration. No shard may be locked.
    pub(super) fn page_by_migrating(&self, now: Now) -> Option<Page> {
        const STEPS: usize = 16;
        if !self.context.options.tuning.evicts {
            return None;
        }
        // The reserved and temporary items of old tables can be evicted only once they have moved.
        let page = (0..STEPS).take_while(|_| self.migrate(now)).find_map(|_| self.reclaim_page(now));
        // There are two of each index, which may fill a tiny cache. It may then use the migration's slack.
        let may_borrow = || self.is_migrating() && !Migration::is_over_limit(&self.context);
        page.or_else(|| may_borrow().then(|| self.context.pool.take_below(usize::MAX))?)
    }

    /// A page that is freed by evicting from the old tables, if a few steps free one. No shard may be locked.
    pub(super) fn page_from_old_tables(&self, now: Now) -> Option<Page> {
        const STEPS: usize = 16;
        let migration = self.migration().filter(|_| self.context.options.tuning.evicts)?;
        let has_freed = (0..STEPS).map_while(|_| migration.evict(self, now)).any(|has_freed| has_freed);
        // The pool may be over its limit, and this leaves it no more so.
        has_freed.then(|| self.context.pool.take_below(usize::MAX))?
    }
}

#[cfg(test)]
mod tests {
    use crate::cache::*;

    #[test]
    fn without_eviction_a_lowered_limit_merges_no_shards_at_the_cost_of_items() {
        let (now, tuning) = (Now::from_millis(0), Tuning { evicts: false, ..Tuning::default() });
        let cache = Cache::new(CacheOptions { tuning, ..CacheOptions::default() }, None).unwrap();
        for number in 0..2000u32 {
            cache.store(cache.key(&number.to_be_bytes()), &Store::SET, [0; 14_000][..].into(), now).unwrap();
        }
        for megabytes in [16, 8] {
            cache.limit.set(megabytes << 20, now).unwrap();
            while cache.maintainer.step(now) {}
        }
        assert_eq!(cache.stats(now).sum(|class| class.item_count()), 2000);
    }
}
