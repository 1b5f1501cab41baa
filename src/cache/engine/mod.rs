//! The [`Cache`]: the four [`operations`] that requests need, and the parts that do its other jobs.

mod append;
mod inventory;
mod operations;
mod prefetch;
mod reader;
mod stats;

use std::sync::Arc;

use super::compression::Compression;
use super::copy_guards::CopyGuards;
use super::deletions::Deletions;
use super::maintainer::Maintainer;
use super::memory_limit::MemoryLimit;
use super::policy::PolicyKeeper;
use super::shard::ShardContext;
use super::shard_set::ShardSet;
use super::tier::{FlashItems, Images};
use super::{CacheOptions, EXTENT_PAGES, Expiry, FlashLog, InFlight, Item, Key, Now, Pool, Tuning};

pub use self::inventory::Inventory;
pub use self::prefetch::{BATCH, LONGEST_BATCH, Warming};
#[cfg(test)]
pub use self::reader::UnlockedRead;
pub use self::reader::{FinishedRead, Reader};
pub use self::stats::CacheStats;

/// A set of shards over one pool of pages. Any number of threads may use it at once.
///
/// What always holds:
///
/// - An operation on a key is atomic. One that returns a [`Wait`](super::Wait) has changed nothing that a client
///   can see.
/// - A read gets the key's latest value or a miss. An item may be forgotten at any time, but an
///   expired, flushed, replaced or deleted one never comes back.
/// - Items, indexes and the policy all live in the pool's pages, so they count against the memory
///   limit.
/// - Each hold of a shard's lock does a bounded amount of work.
pub struct Cache {
    pub shards: Arc<ShardSet>,
    pub policy: Arc<PolicyKeeper>,
    pub maintainer: Maintainer,
    pub limit: Arc<MemoryLimit>,
    pub deletions: Arc<Deletions>,
    pub copy_guards: Arc<CopyGuards>,
    pub compression: Compression,
    pub on_flash: FlashItems,
    pub images: Images,
}

impl Cache {
    #[cfg(any(test, feature = "internals"))]
    pub fn new(options: CacheOptions, flash: Option<Arc<dyn FlashLog>>) -> std::io::Result<Self> {
        Ok(Self::with_pool(options.map_pool()?, options, flash))
    }

    /// `pool` was [mapped](CacheOptions::map_pool) for these options.
    pub fn with_pool(pool: Arc<Pool>, options: CacheOptions, flash: Option<Arc<dyn FlashLog>>) -> Self {
        let shards = Arc::new(ShardSet::new(ShardContext::new(options, pool, flash)));
        let policy = Arc::new(PolicyKeeper::new(shards.clone()));
        let limit = Arc::new(MemoryLimit::new(shards.clone()));
        let copy_guards = Arc::new(CopyGuards::new(shards.clone()));
        let deletions = Arc::new(Deletions::new(shards.clone(), copy_guards.clone()));
        let start = Now::from_millis(0);
        if !shards.context.reserves.is_empty() {
            policy.restore_families(&[], start);
        }
        if !shards.context.options.will_be_loaded {
            // With no traffic yet, this only takes the policy's pages.
            policy.learn(start);
        }
        limit.fit_in_flight(start);
        Self {
            maintainer: Maintainer::new(
                shards.clone(),
                limit.clone(),
                deletions.clone(),
                copy_guards.clone(),
            ),
            compression: Compression::new(shards.clone()),
            on_flash: FlashItems::new(shards.clone()),
            images: Images::new(shards.clone(), policy.clone()),
            shards,
            policy,
            limit,
            copy_guards,
            deletions,
        }
    }

    pub fn options(&self) -> &CacheOptions {
        &self.shards.context.options
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.shards.context.pool
    }

    pub fn in_flight(&self) -> &InFlight {
        &self.shards.context.pool.in_flight
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.shards.key(bytes)
    }

    /// Faults in memory that stores are about to need. The kernel can take milliseconds to clear a
    /// huge page, which would otherwise pass under a shard's lock.
    ///
    /// Says whether to wake the maintainer, which would rather do that itself, and has work when the cache first fills.
    #[inline]
    pub fn prefault(&self) -> bool {
        self.pool().back_ahead(EXTENT_PAGES / 4, self.pool().limit()) || self.copy_guards.has_just_filled()
    }

    /// Hides everything that is stored before `at`, which may have passed.
    pub fn flush(&self, at: Expiry, now: Now) {
        self.shards.context.flushes.schedule(at, now);
    }

    pub fn tune(&self, now: Now, change: impl Fn(&mut Tuning)) {
        for mut shard in self.shards.each_shard(now) {
            change(&mut shard.tuning);
            if !shard.tuning.segmented {
                shard.set_policy(Arc::default(), now);
            }
        }
    }

    /// Names who is told of each eviction, under the shard's lock. Only the first call counts.
    pub fn set_eviction_watcher(&self, watcher: impl Fn(&Item, Now) + Send + Sync + 'static) {
        let _ = self.shards.context.eviction_watcher.set(Box::new(watcher));
    }

    /// Whether a store may have had to evict. Another thread may have a few pages in hand.
    #[cfg(test)]
    pub fn is_full(&self) -> bool {
        self.shards.context.pool.in_use() + 64 >= self.shards.context.pool.limit()
    }

    /// Whether a key has a reserve that isn't overdrawn. It takes no lock.
    #[cfg(test)]
    pub fn is_within_reserve(&self, key: &[u8]) -> bool {
        let reserves = &self.shards.context.reserves;
        reserves.of(key).is_some_and(|reserve| !reserves[reserve].is_overdrawn())
    }

    #[cfg(any(test, fuzzing))]
    pub fn check_invariants(&self, now: Now) {
        let mut pages =
            self.policy.pages() + self.compression.trainer_stats().pages + self.shards.old_pages();
        let mut reserved = vec![0; self.shards.context.reserves.len()];
        let mut count_reserved = |table: &super::table::Table| {
            if Arc::ptr_eq(&table.reserved().reserves, &self.shards.context.reserves) {
                (0..reserved.len()).for_each(|reserve| reserved[reserve] += table.reserved().used(reserve));
            }
        };
        self.shards.visit_old_tables(now, &mut count_reserved);
        for shard in self.shards.each_shard(now) {
            shard.table.check_invariants();
            count_reserved(&shard.table);
            pages += shard.table.pages() + shard.flushed.pages() + shard.tracker.pages();
        }
        assert!(self.shards.context.reserves.iter().map(|account| account.used()).eq(reserved));
        let pool = &self.shards.context.pool;
        assert!(
            pages <= pool.in_use() && pool.in_use() <= pages + pool.in_flight.pages(),
            "pages have leaked"
        );
    }
}
