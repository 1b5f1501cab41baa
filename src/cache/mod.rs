//! The cache engine. It knows no sockets, files or clock.
//!
//! A keyed hash picks a shard, and one lock guards all of a shard, so an operation takes one lock.
//!
//! **Lock order.** A thread holds at most one shard's lock (but see `resharding`), and the learner's only before it. Under a shard's, it may take the arena's, the
//! flash log's, the deleted prefixes' or the eviction watcher's, none of which leads to a shard. A
//! store that needs another shard's memory unlocks, takes pages, and starts over.

mod background;
mod budget;
mod census;
mod classes;
mod compression;
mod eviction;
mod flash_log;
mod flush;
mod join;
mod key;
mod learning;
mod memory;
mod operations;
mod options;
mod prefetch;
mod request;
mod resharding;
mod scan;
mod shard;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod transfer;
mod upload;

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard, RwLock};

pub use self::background::LimitError;
pub use self::census::{Census, ClassCensus, ClassEvents};
pub use self::classes::{CLASSES, Class, ClassSet};
#[cfg(test)]
pub use self::compression::tests::synthetic_record;
pub use self::compression::{
    Compressing, Damaged, Expanding, MAX_DICTIONARY_LEN, SavedDictionary, Screen, Step,
};
pub use self::eviction::{SIZING_PERCENTS, Sizing};
pub use self::flash_log::{DeletedPrefix, FlashLog, Relocation, Spill};
pub use self::key::{Hash, Key, MAX_KEY_LEN, Seed};
pub use self::memory::{Chain, Overdraft, PAGE, PinCost, Shortage, Transit};
pub use self::options::{Options, Tuning};
pub use self::prefetch::BATCH;
pub use self::request::*;
pub use self::scan::{PrefixDeletion, Scan};
#[cfg(test)]
pub use self::shard::PLANTED_FAULT;
pub use self::table::flash_entry::{FlashEntry, MAX_LOG_SPAN, Place, RECORD_ALIGN};
pub use self::table::layout::{HEADER as ITEM_HEADER, Marks, Meta};
pub use self::table::queues::Queue;
pub use self::table::{DictionaryId, Item, OwnedValue, Prefix, Value};
pub use self::time::{AccessTime, Expiry, Now};
pub use self::transfer::Record;
pub use self::upload::{Halt, NoMemory, Upload};

use self::budget::Budget;
use self::classes::Classes;
use self::compression::Compression;
use self::eviction::Learner;
use self::flash_log::DeletedPrefixes;
use self::flush::Flushes;
use self::key::Hasher;
use self::memory::{Page, Pool};
use self::shard::{Effort, NO_VICTIM, Progress, Shard};
use self::table::Hints;
use self::table::subtable::Geometry;

pub struct Cache {
    shards: Box<[Apart<Mutex<Shard>>]>,
    hints: Box<[Arc<Hints>]>,
    shared: Arc<Shared>,
    /// Taken before any shard's lock.
    learner: Mutex<Learner>,
    /// The learner's findings and its pages, for statistics, which mustn't wait for a round to end.
    policy_report: Mutex<(Sizing, usize)>,
    compression: Compression,
}

/// Keeps what is often written off its neighbours' cache lines.
#[repr(align(128))]
struct Apart<T>(T);

type EvictionWatcher = Box<dyn Fn(&Item, Now) + Send + Sync>;

/// What every shard can see.
struct Shared {
    options: Options,
    budget: Budget,
    classes: Classes,
    geometry: Geometry,
    hasher: Hasher,
    pool: Arc<Pool>,
    /// In pages. The pool's limit follows it down a little at a time.
    target_limit: AtomicUsize,
    /// How many of the shards have keys, and how often that has changed. A change holds the locks of the
    /// two shards that it concerns.
    active_shards: AtomicUsize,
    reshardings: AtomicUsize,
    flushes: Flushes,
    last_cas: Apart<AtomicU64>,
    /// For each shard, the price of room there: the value of what it would evict next, as an `f32`'s bits.
    prices: Box<[AtomicU32]>,
    flash: Option<Arc<dyn FlashLog>>,
    deleted: RwLock<DeletedPrefixes>,
    eviction_watcher: OnceLock<EvictionWatcher>,
}

impl Shared {
    /// The shard with the lowest price, and that price.
    fn cheapest_shard(&self, except: Option<usize>) -> Option<(usize, f32)> {
        // No price is negative, so their bits are in the same order.
        let prices = self.prices.iter().map(|price| price.load(Relaxed)).enumerate();
        let others = prices.filter(|&(shard, _)| Some(shard) != except);
        others.min_by_key(|&(_, price)| price).map(|(shard, price)| (shard, f32::from_bits(price)))
    }

    /// One shard's allowance.
    fn flash_index_pages(&self) -> usize {
        self.budget.flash_index(self.target_limit.load(Relaxed)) / self.active_shards.load(Relaxed)
    }

    #[inline]
    fn max_item_size(&self) -> usize {
        self.options.max_item_size.min(Budget::largest_item(self.target_limit.load(Relaxed)))
    }

    #[inline]
    fn report_eviction<'a>(&self, item: impl FnOnce() -> Item<'a>, now: Now) {
        if let Some(watcher) = self.eviction_watcher.get() {
            watcher(&item(), now);
        }
    }
}

/// A locked shard that has caught up with every flush. Its spare pages go to the pool on unlock.
struct Locked<'a>(MutexGuard<'a, Shard>);

impl Deref for Locked<'_> {
    type Target = Shard;

    fn deref(&self) -> &Shard {
        &self.0
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.0
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.table.slabs.spare.is_empty() {
            self.return_spare_pages();
        }
    }
}

impl Cache {
    pub fn new(options: Options, flash: Option<Arc<dyn FlashLog>>) -> io::Result<Self> {
        let pool = Arc::new(Pool::new(options.memory, options.memory_ceiling)?);
        let count = options.shard_count();
        let budget = Budget::new(&options, count, flash.is_some());
        let shared = Arc::new(Shared {
            classes: Classes::new(ITEM_HEADER + options.min_chunk_room, options.growth_factor),
            geometry: Geometry { roots: budget.index_roots, grows: options.index_grows },
            hasher: Hasher::new(options.seed, flash.is_some()),
            target_limit: AtomicUsize::new(pool.limit()),
            budget,
            active_shards: AtomicUsize::new(count),
            reshardings: AtomicUsize::new(0),
            flushes: Flushes::default(),
            last_cas: Apart(AtomicU64::new(options.first_cas.max(1))),
            prices: (0..count).map(|_| AtomicU32::new(NO_VICTIM.to_bits())).collect(),
            deleted: RwLock::default(),
            eviction_watcher: OnceLock::new(),
            pool: pool.clone(),
            options,
            flash,
        });
        // Room for a limit that is raised, and for shards that aren't equal. Beyond it lookups are only slower.
        let hinted_pages = (pool.limit() * 8).min(pool.capacity() * 2) / count;
        let hints: Box<[_]> = (0..count).map(|_| Arc::new(Hints::new(pool.clone(), hinted_pages))).collect();
        let shards = hints.iter().enumerate().map(|(number, hints)| {
            let mut shard = Shard::new(number, hints.clone(), shared.clone());
            let directory = &mut shard.table.index.directory;
            while directory.lacks_root()
                && let Some(page) = pool.take()
            {
                directory.back_root(page);
            }
            Apart(Mutex::new(shard))
        });
        let (learner, policy_report) = Default::default();
        let compression = Compression::new(shared.options.threads);
        let cache = Self { shards: shards.collect(), hints, shared, learner, policy_report, compression };
        if !cache.options().will_be_loaded {
            // With no traffic yet, this only takes the policy's pages.
            cache.learn(Now::from_millis(0));
        }
        cache.fit_transit(Now::from_millis(0));
        Ok(cache)
    }

    /// Fails if [`Cache::new`] would.
    pub fn check_address_space(options: &Options) -> io::Result<()> {
        Pool::new(options.memory, 0).map(drop)
    }

    pub fn options(&self) -> &Options {
        &self.shared.options
    }

    pub fn transit(&self) -> &Transit {
        &self.shared.pool.transit
    }

    /// The shards in use. A lowered limit may leave others empty.
    #[inline]
    pub fn shard_count(&self) -> usize {
        self.shared.active_shards.load(Relaxed)
    }

    pub fn highest_class(&self) -> Class {
        self.shared.classes.large()
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        debug_assert!((1..=MAX_KEY_LEN).contains(&bytes.len()));
        Key { bytes, hash: self.shared.hasher.hash(bytes) }
    }

    #[inline(always)]
    fn lock(&self, number: usize, now: Now) -> Locked<'_> {
        let mut shard = Locked(self.shards[number].0.lock());
        shard.catch_up(&self.shared, now);
        shard
    }

    #[inline(always)]
    fn lock_for(&self, hash: Hash, now: Now) -> Locked<'_> {
        loop {
            let count = self.shard_count();
            let shard = self.lock(hash.shard(count), now);
            if count == self.shard_count() {
                return shard;
            }
        }
    }

    /// Locks each shard in turn. Let go of one before asking for the next.
    fn each_shard(&self, now: Now) -> impl Iterator<Item = Locked<'_>> {
        (0..self.shards.len()).map(move |number| self.lock(number, now))
    }

    /// A free page, or one freed in whichever shard has the least valuable items. No shard may be locked.
    fn take_page(&self, now: Now) -> Option<Page> {
        'again: loop {
            if let Some(page) = self.shared.pool.take() {
                return Some(page);
            }
            for effort in [Effort::Normal, Effort::LastResort] {
                let first = self.cheapest_shard(effort, now).unwrap_or(0);
                for number in (first..self.shards.len()).chain(0..first) {
                    match self.lock(number, now).release_page(effort, now) {
                        Progress::Page(page) => return Some(page),
                        Progress::Some => continue 'again,
                        Progress::None => {}
                    }
                }
            }
            return None;
        }
    }

    fn cheapest_shard(&self, effort: Effort, now: Now) -> Option<usize> {
        let temp_age =
            |&shard: &usize| self.lock(shard, now).last_resort(Queue::Temp, now).map(|(_, age)| age);
        match effort {
            Effort::Normal => self.shared.cheapest_shard(None).map(|(shard, _)| shard),
            Effort::LastResort => (0..self.shards.len()).max_by_key(temp_age),
        }
    }

    /// Hides everything that is stored before `at`, which may have passed.
    pub fn flush(&self, at: Expiry, now: Now) {
        self.shared.flushes.schedule(at, now);
    }

    pub fn tune(&self, now: Now, change: impl Fn(&mut Tuning)) {
        self.each_shard(now).for_each(|mut shard| {
            change(&mut shard.tuning);
            if !shard.tuning.segmented {
                shard.set_values(Arc::default());
            }
        });
    }

    /// Names who is told of each eviction, under the shard's lock. Only the first call counts.
    pub fn set_eviction_watcher(&self, watcher: impl Fn(&Item, Now) + Send + Sync + 'static) {
        let _ = self.shared.eviction_watcher.set(Box::new(watcher));
    }

    #[cfg(any(test, fuzzing))]
    pub fn check_invariants(&self, now: Now) {
        let mut pages = self.learner.lock().pages() + self.compression.holdings().pages;
        for shard in self.each_shard(now) {
            shard.table.check_invariants();
            pages += shard.table.pages() + shard.flushed_pages() + shard.observer.pages();
        }
        let pool = &self.shared.pool;
        assert!(pages <= pool.in_use() && pool.in_use() <= pages + pool.transit.pages(), "pages have leaked");
    }
}
