//! When the cache remembers [changed keys](super::changed_keys), for the sake of a copy from another server.
//!
//! A new cache has the memory to spare. It gives that up when it is needed, but never while a copy has a [`CopyGuard`].

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::changed_keys::ChangedKeys;
use super::memory::PAGE;
use super::shard_set::ShardSet;
use super::time::Now;

/// The filter takes this share of the limit, up to a bound.
const SHARE: usize = 64;
const MOST_BYTES: usize = 16 << 20;

/// One unbroken period of remembering.
struct Period {
    keys: Arc<ChangedKeys>,
    began: Now,
    /// Whether it began with the server.
    is_complete: bool,
}

/// While it lasts, the cache forgets no change.
#[derive(Clone)]
pub struct CopyGuard(Arc<Period>);

impl CopyGuard {
    fn is_held_by_a_copy(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

/// What a guard can promise.
pub struct GuardStatus {
    /// When it began to remember changes, in milliseconds. Two guards with the same time have missed none between them.
    pub since: u64,
    pub is_complete: bool,
    /// Every key has been deleted since.
    pub is_flushed: bool,
}

/// Gives out the guards.
pub struct CopyGuards {
    shards: Arc<ShardSet>,
    /// Taken before any shard's lock.
    current: Mutex<Option<CopyGuard>>,
    /// Nobody has seen the cache full since the period began.
    has_had_room: AtomicBool,
}

impl CopyGuards {
    pub(super) fn new(shards: Arc<ShardSet>) -> Self {
        Self { shards, current: Mutex::default(), has_had_room: AtomicBool::new(false) }
    }

    /// For a server that has just started, before any client is served.
    pub fn remember_changes(&self, now: Now) {
        *self.current.lock() = Some(self.begin_period(true, now));
    }

    fn filter_bytes(&self) -> usize {
        (self.shards.memory_limit() / SHARE).min(MOST_BYTES)
    }

    fn begin_period(&self, is_complete: bool, now: Now) -> CopyGuard {
        let keys =
            Arc::new(ChangedKeys::new(self.filter_bytes(), self.shards.context.flushes.generation(now)));
        self.shards.each_shard(now).for_each(|mut shard| shard.changed_keys = Some(keys.clone()));
        self.has_had_room.store(true, Relaxed);
        CopyGuard(Arc::new(Period { keys, began: now, is_complete }))
    }

    pub fn guard(&self, now: Now) -> CopyGuard {
        let mut current = self.current.lock();
        current.take_if(|guard| !guard.is_held_by_a_copy() && guard.0.keys.is_crowded());
        current.get_or_insert_with(|| self.begin_period(false, now)).clone()
    }

    pub fn status(&self, CopyGuard(period): &CopyGuard, now: Now) -> GuardStatus {
        GuardStatus {
            since: period.began.millis,
            is_complete: period.is_complete,
            is_flushed: period.keys.is_flushed(self.shards.context.flushes.generation(now)),
        }
    }

    /// Call it before any of the keys is deleted.
    pub(super) fn note_deleted_prefix(&self, prefix: &[u8]) {
        if let Some(CopyGuard(period)) = &*self.current.lock() {
            period.keys.add_prefix(prefix, &self.shards.context.hasher);
        }
    }

    fn is_full(&self) -> bool {
        let pool = &self.shards.context.pool;
        pool.in_use() + self.filter_bytes().div_ceil(PAGE) >= pool.limit()
    }

    /// Whether the maintainer should be woken, since the first evictions would fill the filter. It says so once.
    #[inline]
    pub(super) fn has_just_filled(&self) -> bool {
        self.has_had_room.load(Relaxed) && self.is_full() && self.has_had_room.swap(false, Relaxed)
    }

    /// Gives up the memory, if items will soon need it.
    pub(super) fn forget_changes_if_full(&self, now: Now) {
        let is_full = self.is_full();
        let mut current = self.current.lock();
        if current.take_if(|guard| is_full && !guard.is_held_by_a_copy()).is_some() {
            self.shards.each_shard(now).for_each(|mut shard| shard.changed_keys = None);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::cache::{Cache, CacheOptions, Now, Store};

    #[test]
    fn the_maintainer_is_called_for_once_before_anything_is_evicted() {
        let now = Now::from_millis(0);
        let cache = Cache::new(CacheOptions { memory: 16 << 20, ..CacheOptions::default() }, None).unwrap();
        cache.copy_guards.remember_changes(now);
        let stored = (0..1000u32).take_while(|_| !cache.copy_guards.has_just_filled()).map(|number| {
            cache.store(cache.key(&number.to_be_bytes()), &Store::SET, [0; 50_000][..].into(), now).unwrap()
        });
        assert!(stored.count() > 300 && cache.stats(now).sum(|class| class.events.evicted) == 0);
        assert!(!cache.copy_guards.has_just_filled());
        cache.maintainer.step(now);
        assert!(cache.copy_guards.current.lock().is_none());
    }
}
