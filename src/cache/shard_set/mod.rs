//! All shards, and the ways to lock one. Every other job of the cache works through a [`ShardSet`].
//!
//! [`room`] takes pages from one shard for another, [`scan`] walks over all items, and [`migrating`] keeps each key in one place
//! while items move between tables.

mod migrating;
mod room;
mod scan;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard, RwLock};

use super::key::{Hash, Key, MAX_KEY_LEN};
use super::memory::PAGE;
use super::migration::Migration;
use super::shard::{Shard, ShardContext, ShardGuard};
use super::table::TableView;
use super::time::Now;
use crate::cpu;

pub use self::scan::Scan;

/// A thread holds one shard's lock at a time. Only the start of a migration holds them all, in order.
pub struct ShardSet {
    locks: Box<[CachePadded<Mutex<Shard>>]>,
    views: Box<[Arc<TableView>]>,
    pub(super) context: Arc<ShardContext>,
    migration: Mutex<Option<Arc<Migration>>>,
    /// Held for writing by a step of a migration, and for reading by those who add up all tables.
    pub(super) moving_keys: RwLock<()>,
    /// A migration has left the queues in no order.
    is_unsorted: AtomicBool,
}

impl ShardSet {
    pub(super) fn new(context: ShardContext) -> Self {
        let context = Arc::new(context);
        let (pool, count) = (&context.pool, context.max_shards());
        pool.set_limit(context.pages_for_arena());
        // Room for a limit that is raised, and for shards that aren't equal. Beyond it, gets take the lock.
        let viewed_pages = (pool.limit() * 8).min(pool.capacity() * 2) / count;
        let views: Box<[_]> = (0..count).map(|_| TableView::new(pool.clone(), viewed_pages)).collect();
        let locks = views.iter().enumerate().map(|(number, view)| {
            let mut shard = Shard::new(number, view.clone(), context.clone());
            while shard.table.index().missing_roots() > 0
                && let Some(page) = pool.take()
            {
                shard.table.index_mut().add_root(page);
            }
            CachePadded::new(Mutex::new(shard))
        });
        Self {
            locks: locks.collect(),
            views,
            context,
            migration: Mutex::default(),
            moving_keys: RwLock::default(),
            is_unsorted: AtomicBool::new(false),
        }
    }

    /// The shards in use. A lowered limit may leave others empty.
    #[inline]
    pub fn count(&self) -> usize {
        self.context.shard_count()
    }

    /// With those that are empty.
    pub(super) fn max_count(&self) -> usize {
        self.locks.len()
    }

    #[inline]
    pub(super) fn view(&self, shard: usize) -> &TableView {
        &self.views[shard]
    }

    #[inline]
    pub(super) fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        debug_assert!((1..=MAX_KEY_LEN).contains(&bytes.len()));
        Key { bytes, hash: self.context.hasher.hash(bytes) }
    }

    /// Starts fetching what a store of this key will write besides its item, which another core may have.
    #[inline]
    pub(super) fn prepare_store(&self, hash: Hash) {
        let shard = hash.group(self.count());
        let lock = std::ptr::from_ref(&self.locks[shard]);
        cpu::prefetch_for_write(lock);
        cpu::prefetch_for_write(lock.wrapping_byte_add(64));
        cpu::prefetch_for_write(self.views[shard].versions.of(hash.tag()));
    }

    /// The same for a hold that only marks an item.
    #[inline]
    pub(super) fn prepare_lock(&self, shard: usize) {
        let lock = std::ptr::from_ref(&self.locks[shard]);
        cpu::prefetch_for_write(lock);
        cpu::prefetch(lock.wrapping_byte_add(64));
    }

    #[inline(always)]
    pub(super) fn lock(&self, number: usize, now: Now) -> ShardGuard<'_> {
        let mut shard =
            ShardGuard::new(self.locks[number].try_lock().unwrap_or_else(|| wait_for(&self.locks[number])));
        shard.catch_up(&self.context, now);
        shard
    }

    /// During a migration, the hash's item may not be in the shard yet.
    #[inline(always)]
    pub(super) fn lock_for(&self, hash: Hash, now: Now) -> ShardGuard<'_> {
        loop {
            let shards = self.count();
            let shard = self.lock(hash.group(shards), now);
            if shards == self.count() {
                return shard;
            }
        }
    }

    /// The shard has the key's item, if there is one. Readers without the lock keep away from the key meanwhile.
    #[inline(always)]
    pub(super) fn lock_key(&self, key: Key, now: Now) -> ShardGuard<'_> {
        let shard = self.lock_for(key.hash, now);
        let shard = if shard.is_migrating { self.pull(key, shard, now) } else { shard };
        let change = self.views[shard.number()].versions.change(key.hash.tag());
        shard.with_change(change)
    }

    /// Locks each shard in turn. Let go of one before asking for the next.
    pub(super) fn each_shard(&self, now: Now) -> impl Iterator<Item = ShardGuard<'_>> {
        (0..self.locks.len()).map(move |number| self.lock(number, now))
    }

    /// Runs a step on each shard. A client that waits for a shard gets it before the next step does.
    pub(super) fn step_each(&self, now: Now, step: impl Fn(&mut Shard) -> bool) -> bool {
        self.each_shard(now).fold(false, |busy, mut shard| {
            let more = step(&mut shard);
            shard.yield_to_waiters();
            busy | more
        })
    }

    pub fn memory_limit(&self) -> usize {
        self.context.target_limit.load(Relaxed) * PAGE
    }

    /// False for a while after the limit has been lowered, until eviction catches up.
    pub fn is_within_limit(&self) -> bool {
        self.context.pool.in_use() <= self.context.target_limit.load(Relaxed)
    }

    /// The pages that evicting doesn't free at once, with those that the next stores will add to the indexes.
    pub(in crate::cache) fn index_pages(&self, now: Now) -> usize {
        self.each_shard(now)
            .map(|shard| {
                shard.table.index_pages()
                    + shard.table.flash_index_pages()
                    + shard.tracker.pages()
                    + shard.missing_roots()
            })
            .sum::<usize>()
            + self.context.compression_pages.load(Relaxed)
    }

    /// Whether clients have deleted or changed any item.
    pub fn has_changes(&self, now: Now) -> bool {
        self.each_shard(now).any(|shard| shard.tally.has_changes || shard.generation() > 0)
    }

    pub fn note_changes(&self, now: Now) {
        self.lock(0, now).tally.has_changes = true;
    }
}

/// The lock itself spins only briefly, and then gives up the core. That costs more than waiting out a run of evictions.
#[cold]
fn wait_for(lock: &Mutex<Shard>) -> MutexGuard<'_, Shard> {
    /// Between 2 and 20 µs, depending on the CPU.
    const SPINS: usize = 400;
    for _ in 0..SPINS {
        std::hint::spin_loop();
        if !lock.is_locked()
            && let Some(shard) = lock.try_lock()
        {
            return shard;
        }
    }
    lock.lock()
}
