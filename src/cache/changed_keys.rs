//! The keys that a copy from another server must leave alone, though they have no item here.
//!
//! An item that is here wins over a copy by itself. So what is remembered is each key that was deleted, that a change has
//! missed, or whose item has expired or been evicted. It may remember others too, which are then not copied.
//!
//! A new cache has the memory to spare. It gives that up when it is needed, but never while a copy has a [`CopyGuard`].

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::key::{Hash, Hasher, Key, MAX_KEY_LEN};
use super::key_filter::KeyFilter;
use super::shard::ShardContext;
use super::{Cache, Now, PAGE};

/// The filter takes this share of the limit, up to a bound.
const SHARE: usize = 64;
const MOST_BYTES: usize = 16 << 20;

pub(super) struct ChangedKeys {
    filter: KeyFilter,
    /// Whether a prefix of each length has been deleted. Those are in the filter too.
    prefix_lengths: [AtomicBool; MAX_KEY_LEN + 1],
    /// The flushes that came before it, and so don't count.
    generation: u32,
    began: Now,
    /// Whether it began with the server.
    is_complete: bool,
}

/// While it lasts, the cache forgets no change.
pub struct CopyGuard {
    keys: Arc<ChangedKeys>,
}

/// What a guard can promise.
pub struct GuardStatus {
    /// When it began to remember changes, in milliseconds. Two guards with the same time have missed none between them.
    pub since: u64,
    pub is_complete: bool,
    /// Every key has been deleted since.
    pub is_flushed: bool,
}

fn prefix_hash(hasher: &Hasher, prefix: &[u8]) -> Hash {
    Hash(!hasher.hash(prefix).0)
}

impl ChangedKeys {
    fn bytes_for(limit: usize) -> usize {
        (limit / SHARE).min(MOST_BYTES)
    }

    #[inline]
    pub fn add(&self, hash: Hash) {
        self.filter.add(hash);
    }

    pub fn may_have(&self, key: Key, context: &ShardContext, now: Now) -> bool {
        let is_deleted = |len: usize| {
            self.prefix_lengths[len].load(Relaxed)
                && self.filter.may_have(prefix_hash(&context.hasher, &key.bytes[..len]))
        };
        self.is_flushed(context, now)
            || self.filter.may_have(key.hash)
            || (0..=key.bytes.len()).any(is_deleted)
    }

    fn is_flushed(&self, context: &ShardContext, now: Now) -> bool {
        context.flushes.generation(now) != self.generation
    }
}

impl Cache {
    /// For a server that has just started, before any client is served.
    pub fn remember_changes(&self, now: Now) {
        *self.changed_keys.lock() = Some(self.begin_remembering(true, now));
    }

    fn begin_remembering(&self, is_complete: bool, now: Now) -> Arc<ChangedKeys> {
        let keys = Arc::new(ChangedKeys {
            filter: KeyFilter::new(ChangedKeys::bytes_for(self.memory_limit())),
            prefix_lengths: [const { AtomicBool::new(false) }; _],
            generation: self.context.flushes.generation(now),
            began: now,
            is_complete,
        });
        self.each_shard(now).for_each(|mut shard| shard.changed_keys = Some(keys.clone()));
        keys
    }

    pub fn guard_copy(&self, now: Now) -> CopyGuard {
        let mut current = self.changed_keys.lock();
        // One that has too many keys would let nothing be copied.
        current.take_if(|keys| !self.is_guarded(keys) && keys.filter.is_crowded());
        CopyGuard { keys: current.get_or_insert_with(|| self.begin_remembering(false, now)).clone() }
    }

    pub fn guard_status(&self, CopyGuard { keys }: &CopyGuard, now: Now) -> GuardStatus {
        GuardStatus {
            since: keys.began.millis,
            is_complete: keys.is_complete,
            is_flushed: keys.is_flushed(&self.context, now),
        }
    }

    /// Besides the guards, the cache has one reference and so has each shard.
    fn is_guarded(&self, keys: &Arc<ChangedKeys>) -> bool {
        Arc::strong_count(keys) > 1 + self.shards.len()
    }

    /// Call it before any of the keys is deleted.
    pub(super) fn note_deleted_prefix(&self, prefix: &[u8]) {
        if let Some(keys) = &*self.changed_keys.lock() {
            keys.filter.add(prefix_hash(&self.context.hasher, prefix));
            keys.prefix_lengths[prefix.len()].store(true, Relaxed);
        }
    }

    /// Gives up the memory, if items will soon need it.
    pub(super) fn forget_changes_if_full(&self, now: Now) {
        let pool = &self.context.pool;
        let is_full =
            pool.in_use() + ChangedKeys::bytes_for(self.memory_limit()).div_ceil(PAGE) >= pool.limit();
        let mut current = self.changed_keys.lock();
        if current.take_if(|keys| is_full && !self.is_guarded(keys)).is_some() {
            self.each_shard(now).for_each(|mut shard| shard.changed_keys = None);
        }
    }
}
