//! The cache engine. It knows no sockets, files or clock: time is an argument, and flash is a
//! [`FlashLog`].
//!
//! Every command comes down to one of four operations on a [`Cache`]: fetch, store, delete and
//! arithmetic. The files at this level are that interface ([`request`], [`operations`], [`scan`],
//! [`deletions`], [`inventory`], [`stats`], [`family_stats`]). A keyed hash picks a shard, and one lock guards all of a shard, so an operation
//! takes one lock.
//!
//! | Module | Owns |
//! |---|---|
//! | [`shard`] | what is decided under the lock: the operations, and making room for them |
//! | [`eviction`] | which item is evicted next |
//! | [`migration`] | moving items from old tables to the shards, after a change of settings or of the shards' number |
//! | [`table`] | a shard's data: the index, the items, the slabs and the queues |
//! | [`memory`] | the pages that `-m` covers, which all shards draw from |
//! | [`families`] | the shapes of the keys, and what is counted for each |
//! | [`reserves`] | the memory that is promised to some prefixes |
//! | [`changed_keys`] | the keys that a copy from another server must leave alone |
//! | [`restart_limit`] | how long the items that a start has loaded may live |
//! | [`learning`] | how long each item is protected, and its score after that |
//! | [`large`] | values that are too large to copy under a lock |
//! | [`tier`] | items on their way to and from flash and the restart file |
//! | [`compression`] | dictionaries, and compressing values with them |
//! | [`maintenance`] | the steps that background threads take |
//!
//! `docs/architecture.md` has the order in which locks are taken.

mod changed_keys;
mod class_id;
mod class_stats;
mod compression;
mod deletions;
#[cfg(test)]
mod density_tests;
mod events;
mod eviction;
mod families;
mod family_stats;
mod flash_log;
mod inventory;
mod key;
mod key_filter;
mod large;
mod learning;
mod maintenance;
mod memory;
mod migration;
mod operations;
mod options;
mod origin;
mod prefetch;
mod prefix_set;
mod request;
#[cfg(test)]
mod reserve_tests;
mod reserves;
mod restart_limit;
mod scan;
mod shard;
mod shard_map;
mod stats;
mod table;
#[cfg(test)]
mod tests;
mod tier;
mod time;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};

use self::changed_keys::ChangedKeys;
use self::compression::Compression;
use self::deletions::Deletions;
use self::eviction::Tier;
use self::families::{FAMILY_IDS, Families};
use self::learning::{Learner, Protection};
use self::maintenance::{Holding, Sorting, Surveyor};
use self::migration::Migration;
use self::shard::{ReclaimResult, Shard, ShardContext, ShardGuard};
use self::table::Hints;

pub use self::changed_keys::{CopyGuard, GuardStatus};
pub use self::class_id::{ClassId, ClassIds};
pub use self::class_stats::ClassStats;
#[cfg(test)]
pub use self::compression::tests::synthetic_record;
pub use self::compression::{
    CompressJob, CompressStatus, CorruptValue, DecompressJob, MAX_DICTIONARY_LEN, NextPart, PlainGuard,
    Prefilter, SavedDictionary,
};
pub use self::deletions::PrefixDeletion;
pub use self::events::ClassEvents;
pub use self::families::KeyPattern;
pub use self::family_stats::FamilyStats;
pub use self::flash_log::{Appended, FlashLog, Relocation, Spill};
pub use self::inventory::Inventory;
pub use self::key::{Hash, Key, MAX_KEY_LEN, Seed};
pub use self::large::{NoMemory, Upload, UploadError};
pub use self::learning::{SIZING_PERCENTS, Sizing};
pub use self::maintenance::LimitError;
pub use self::memory::{
    Chain, EXTENT, EXTENT_PAGES, InFlight, OverLimitPermit, PAGE, Page, PinCost, Pool, Shortage, punch_hole,
};
pub use self::options::{CacheOptions, Tuning};
pub use self::prefetch::{BATCH, LONGEST_BATCH};
pub use self::prefix_set::PrefixSet;
pub use self::request::*;
pub use self::reserves::{MAX_RESERVES, Reserve};
pub use self::restart_limit::{RestartLimit, RestartLimits};
pub use self::scan::Scan;
pub use self::shard::DeletedPrefix;
pub use self::stats::CacheStats;
pub use self::table::flash_entry::{FlashEntry, LogLocation, MAX_LOG_SPAN, RECORD_ALIGN};
pub use self::table::layout::{Marks, Metadata};
pub use self::table::queues::Queue;
pub use self::table::{CompressedHeader, DictionaryId, Item, OwnedValue, Value};
pub use self::tier::{Conversion, FlashPick, ItemRecord, Layout, SavedShard, ShardImage};
pub use self::time::{AccessTime, Expiry, Now};

/// A set of shards over one pool of pages. Any number of threads may use it at once.
///
/// What always holds:
///
/// - An operation on a key is atomic. One that returns a [`Wait`] has changed nothing that a client
///   can see.
/// - A read gets the key's latest value or a miss. An item may be forgotten at any time, but an
///   expired, flushed, replaced or deleted one never comes back.
/// - Items, indexes and the policy all live in the pool's pages, so they count against the memory
///   limit.
/// - Each hold of a shard's lock does a bounded amount of work.
pub struct Cache {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    hints: Box<[Arc<Hints>]>,
    context: Arc<ShardContext>,
    /// Taken before any shard's lock.
    learner: Mutex<Learner>,
    /// Taken under the learner's lock. It outlasts the learner, which starts afresh with each new limit.
    surveyor: Mutex<Surveyor>,
    /// A copy, since statistics mustn't wait for the learner's epoch to end.
    policy_report: Mutex<PolicyReport>,
    compression: Compression,
    deletions: Deletions,
    /// Taken before any shard's lock.
    changed_keys: Mutex<Option<Arc<ChangedKeys>>>,
    migration: Mutex<Option<Arc<Migration>>>,
    /// Held for writing by a step of a migration, and for reading by those who add up all tables.
    moving_keys: RwLock<()>,
    sorting: Mutex<Sorting>,
}

/// The learner's findings and its pages, as of its last epoch.
#[derive(Clone)]
struct PolicyReport {
    sizing: Sizing,
    pages: usize,
    protection: Protection,
    families: Arc<Families>,
    holdings: [Holding; FAMILY_IDS],
    on_flash: Arc<Vec<FlashPick>>,
}

impl Default for PolicyReport {
    fn default() -> Self {
        let (sizing, protection, families, on_flash) = Default::default();
        Self { sizing, pages: 0, protection, families, on_flash, holdings: [Holding::default(); FAMILY_IDS] }
    }
}

impl Cache {
    #[cfg(any(test, feature = "internals"))]
    pub fn new(options: CacheOptions, flash: Option<Arc<dyn FlashLog>>) -> std::io::Result<Self> {
        Ok(Self::with_pool(options.reserve()?, options, flash))
    }

    /// `pool` was [reserved](CacheOptions::reserve) for these options.
    pub fn with_pool(pool: Arc<Pool>, options: CacheOptions, flash: Option<Arc<dyn FlashLog>>) -> Self {
        let count = options.shard_count();
        let context = Arc::new(ShardContext::new(options, pool.clone(), flash));

        pool.set_limit(context.pages_for_arena());

        // Room for a limit that is raised, and for shards that aren't equal. Beyond it lookups are only
        // slower.
        let hinted_pages = (pool.limit() * 8).min(pool.capacity() * 2) / count;
        let hints: Box<[_]> = (0..count).map(|_| Arc::new(Hints::new(pool.clone(), hinted_pages))).collect();
        let shards = hints.iter().enumerate().map(|(number, hints)| {
            let mut shard = Shard::new(number, hints.clone(), context.clone());
            while shard.table.index().missing_roots() > 0
                && let Some(page) = pool.take()
            {
                shard.table.add_index_root(page);
            }
            CachePadded::new(Mutex::new(shard))
        });

        let compression = Compression::new(context.options.threads);
        let cache = Self {
            shards: shards.collect(),
            hints,
            context,
            learner: Mutex::default(),
            surveyor: Mutex::default(),
            policy_report: Mutex::default(),
            compression,
            deletions: Deletions::default(),
            changed_keys: Mutex::default(),
            migration: Mutex::default(),
            moving_keys: RwLock::default(),
            sorting: Mutex::default(),
        };
        if !cache.context.reserves.is_empty() {
            cache.restore_families(&[], Now::from_millis(0));
        }
        if !cache.options().will_be_loaded {
            // With no traffic yet, this only takes the policy's pages.
            cache.learn(Now::from_millis(0));
        }
        cache.fit_in_flight(Now::from_millis(0));
        cache
    }

    pub fn options(&self) -> &CacheOptions {
        &self.context.options
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.context.pool
    }

    pub fn in_flight(&self) -> &InFlight {
        &self.context.pool.in_flight
    }

    /// The shards in use. A lowered limit may leave others empty.
    #[inline]
    pub fn shard_count(&self) -> usize {
        self.context.shard_count()
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        debug_assert!((1..=MAX_KEY_LEN).contains(&bytes.len()));
        Key { bytes, hash: self.context.hasher.hash(bytes) }
    }

    #[inline(always)]
    fn lock(&self, number: usize, now: Now) -> ShardGuard<'_> {
        let mut shard = ShardGuard::new(self.shards[number].lock());
        shard.catch_up(&self.context, now);
        shard
    }

    /// During a migration, the hash's item may not be in the shard yet.
    #[inline(always)]
    fn lock_for(&self, hash: Hash, now: Now) -> ShardGuard<'_> {
        loop {
            let shards = self.shard_count();
            let shard = self.lock(hash.group(shards), now);
            if shards == self.shard_count() {
                return shard;
            }
        }
    }

    /// The shard has the key's item, if there is one.
    #[inline(always)]
    fn lock_key(&self, key: Key, now: Now) -> ShardGuard<'_> {
        let shard = self.lock_for(key.hash, now);
        if shard.is_migrating { self.pull(key, shard, now) } else { shard }
    }

    /// Locks each shard in turn. Let go of one before asking for the next.
    fn each_shard(&self, now: Now) -> impl Iterator<Item = ShardGuard<'_>> {
        (0..self.shards.len()).map(move |number| self.lock(number, now))
    }

    /// A free page, or one freed in whichever shard has the least valuable items. No shard may be locked.
    fn take_page(&self, now: Now) -> Option<Page> {
        'again: loop {
            let copies = self.context.flash_copies.finished();
            if let Some(page) = self.context.pool.take().or_else(|| self.page_from_old_tables(now)) {
                return Some(page);
            }
            for highest in [Tier::Held, Tier::Temporary, Tier::Reserved] {
                // No reserve yields for pages that are about to be free, or that slow readers will have to give up.
                let has_other_way = || {
                    self.context.flash_copies.begun() != copies
                        || self.in_flight().lack_of_pages(true).is_some()
                };
                if highest == Tier::Reserved && has_other_way() {
                    break;
                }
                let first = self.cheapest_shard(now);
                for number in (first..self.shards.len()).chain(0..first) {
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
        // The items that made it the cheapest may have gone since, and it would give up its newest instead.
        self.lock(self.context.ranks.cheapest_shard(), now).evictor(now).republish();
        self.context.ranks.cheapest_shard()
    }

    /// Hides everything that is stored before `at`, which may have passed.
    pub fn flush(&self, at: Expiry, now: Now) {
        self.context.flushes.schedule(at, now);
    }

    pub fn tune(&self, now: Now, change: impl Fn(&mut Tuning)) {
        for mut shard in self.each_shard(now) {
            change(&mut shard.tuning);
            if !shard.tuning.segmented {
                shard.forget_policy(now);
            }
        }
    }

    /// Names who is told of each eviction, under the shard's lock. Only the first call counts.
    pub fn set_eviction_watcher(&self, watcher: impl Fn(&Item, Now) + Send + Sync + 'static) {
        let _ = self.context.eviction_watcher.set(Box::new(watcher));
    }

    /// Whether a store may have had to evict. Another thread may have a few pages in hand.
    #[cfg(test)]
    pub fn is_full(&self) -> bool {
        self.context.pool.in_use() + 64 >= self.context.pool.limit()
    }

    #[cfg(any(test, fuzzing))]
    pub fn check_invariants(&self, now: Now) {
        let mut pages =
            self.learner.lock().pages() + self.compression.trainer_stats().pages + self.old_pages();
        let mut reserved = vec![0; self.context.reserves.len()];
        let mut count_reserved = |table: &table::Table| {
            if Arc::ptr_eq(&table.reserved().reserves, &self.context.reserves) {
                (0..reserved.len()).for_each(|reserve| reserved[reserve] += table.reserved().used(reserve));
            }
        };
        self.visit_old_tables(now, &mut count_reserved);
        for shard in self.each_shard(now) {
            shard.table.check_invariants();
            count_reserved(&shard.table);
            pages += shard.table.pages() + shard.flushed_pages() + shard.tracker.pages();
        }
        assert!(self.context.reserves.iter().map(|account| account.used()).eq(reserved));
        let pool = &self.context.pool;
        assert!(
            pages <= pool.in_use() && pool.in_use() <= pages + pool.in_flight.pages(),
            "pages have leaked"
        );
    }
}
