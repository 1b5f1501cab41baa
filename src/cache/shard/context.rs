//! What every shard can see without another's lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::RwLock;

use super::budget::MemoryBudget;
use super::deleted_prefixes::DeletedPrefixes;
use super::flash_copies::FlashCopies;
use super::flush::Flushes;
use crate::cache::eviction::RankBoard;
use crate::cache::flash_log::FlashLog;
use crate::cache::key::Hasher;
use crate::cache::memory::classes::Classes;
use crate::cache::memory::{PAGE, Pool};
use crate::cache::options::CacheOptions;
use crate::cache::reserves::Reserves;
use crate::cache::table::Item;
use crate::cache::table::layout::nominal_size;
use crate::cache::table::subtable::IndexConfig;
use crate::cache::time::Now;
use crate::cache::use_clock::UseClock;

/// The least that a shard should have.
pub const SHARD_PAGES: usize = (8 << 20) / PAGE;

/// Is shown each evicted item, under its shard's lock.
pub type EvictionWatcher = Box<dyn Fn(&Item, Now) + Send + Sync>;

/// The settings, the page pool and the few atomics through which shards cooperate without taking
/// each other's locks.
pub struct ShardContext {
    pub options: CacheOptions,
    pub budget: MemoryBudget,
    pub classes: Classes,
    pub index_config: IndexConfig,
    pub hasher: Hasher,
    pub pool: Arc<Pool>,
    pub reserves: Arc<Reserves>,
    /// In pages. The pool's limit follows it down a little at a time.
    pub target_limit: AtomicUsize,
    /// The part of that limit that stands for memory on the heap.
    pub bookkeeping_pages: AtomicUsize,
    /// What dictionaries and their sample take.
    pub compression_pages: AtomicUsize,
    /// How many are in use, which is a power of two. A change holds every shard's lock.
    shards: AtomicUsize,
    max_shards: usize,
    pub flushes: Flushes,
    pub last_cas: CachePadded<AtomicU64>,
    pub ranks: RankBoard,
    pub use_clock: UseClock,
    pub flash: Option<Arc<dyn FlashLog>>,
    pub flash_copies: FlashCopies,
    pub deleted: RwLock<DeletedPrefixes>,
    pub eviction_watcher: OnceLock<EvictionWatcher>,
}

impl ShardContext {
    pub fn new(options: CacheOptions, pool: Arc<Pool>, flash: Option<Arc<dyn FlashLog>>) -> Self {
        let count = options.shard_count();
        let budget = MemoryBudget::new(&options, count, flash.is_some());
        Self {
            classes: options.classes(),
            index_config: IndexConfig { roots: budget.index_roots },
            hasher: Hasher::new(options.seed, flash.is_some()),
            reserves: Arc::new(Reserves::new(options.reserves.clone())),
            target_limit: AtomicUsize::new(pool.limit()),
            bookkeeping_pages: AtomicUsize::new(0),
            compression_pages: AtomicUsize::new(0),
            budget,
            shards: AtomicUsize::new(count),
            max_shards: count,
            flushes: Flushes::default(),
            last_cas: CachePadded::new(AtomicU64::new(options.first_cas.max(1))),
            ranks: RankBoard::new(count),
            use_clock: UseClock::default(),
            flash_copies: FlashCopies::default(),
            deleted: RwLock::default(),
            eviction_watcher: OnceLock::new(),
            pool,
            options,
            flash,
        }
    }

    /// What bookkeeping leaves of the limit. The lists of a far larger limit may outlast it, and can't take all.
    pub fn pages_for_arena(&self) -> usize {
        let limit = self.target_limit.load(Relaxed);
        let left_to_file = (self.options.left_to_file / PAGE).min(limit / 4);
        limit - self.bookkeeping_pages.load(Relaxed).min(limit / 16).max(left_to_file)
    }

    #[inline]
    pub fn shard_count(&self) -> usize {
        self.shards.load(Relaxed)
    }

    pub fn set_shard_count(&self, count: usize) {
        debug_assert!(count.is_power_of_two());
        self.shards.store(count, Relaxed);
    }

    /// As many as there are at the start.
    pub fn max_shards(&self) -> usize {
        self.max_shards
    }

    /// The shards that the limit calls for. Each strands part of a page for every class, so those of a large
    /// server would strand most of a small limit.
    pub fn wanted_shards(&self) -> usize {
        let limit = self.target_limit.load(Relaxed);
        let is_lowered = limit < self.options.memory / PAGE;
        let affordable = if is_lowered { 1 << (limit / SHARD_PAGES).max(1).ilog2() } else { usize::MAX };
        affordable.min(self.max_shards())
    }

    /// One shard's share.
    pub fn flash_index_pages(&self) -> usize {
        let shards = self.shard_count();
        let pages = self.budget.flash_index(self.target_limit.load(Relaxed)) / shards;
        // Small shares are coarse and fill unevenly, which mustn't cost entries that merged ones will hold.
        pages + if shards > self.wanted_shards() { 2 } else { 0 }
    }

    #[inline]
    pub fn max_item_size(&self) -> usize {
        self.options.max_item_size.min(MemoryBudget::largest_item(self.target_limit.load(Relaxed)))
    }

    /// Whether an item would be within the size limit.
    #[inline]
    pub fn admits(&self, key: &[u8], flags: u32, value_len: usize) -> bool {
        nominal_size(key.len(), flags, value_len) <= self.max_item_size()
    }

    #[inline]
    pub fn report_eviction<'a>(&self, item: impl FnOnce() -> Item<'a>, now: Now) {
        if let Some(watcher) = self.eviction_watcher.get() {
            watcher(&item(), now);
        }
    }
}
