//! The keys that a copy from another server must leave alone, though they have no item here.
//!
//! An item that is here wins over a copy by itself. So what is remembered is each key that was deleted, that a change has
//! missed, or whose item has expired or been evicted. It may remember others too, which are then not copied.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::key::{Hash, Hasher, Key, MAX_KEY_LEN};
use super::key_filter::KeyFilter;

pub(super) struct ChangedKeys {
    filter: KeyFilter,
    /// Whether a prefix of each length has been deleted. Those are in the filter too.
    prefix_lengths: [AtomicBool; MAX_KEY_LEN + 1],
    /// The flush generation when it was made. Any later flush has changed every key.
    generation: u32,
}

fn prefix_hash(hasher: &Hasher, prefix: &[u8]) -> Hash {
    Hash(!hasher.hash(prefix).0)
}

impl ChangedKeys {
    pub fn new(bytes: usize, generation: u32) -> Self {
        Self {
            filter: KeyFilter::new(bytes),
            prefix_lengths: [const { AtomicBool::new(false) }; _],
            generation,
        }
    }

    pub fn add_prefix(&self, prefix: &[u8], hasher: &Hasher) {
        self.filter.add(prefix_hash(hasher, prefix));
        self.prefix_lengths[prefix.len()].store(true, Relaxed);
    }

    /// It has so many keys that it would let nothing be copied.
    pub fn is_crowded(&self) -> bool {
        self.filter.is_crowded()
    }

    #[inline]
    pub fn add(&self, hash: Hash) {
        self.filter.add(hash);
    }

    pub fn may_have(&self, key: Key, hasher: &Hasher, generation: u32) -> bool {
        let is_deleted = |len: usize| {
            self.prefix_lengths[len].load(Relaxed)
                && self.filter.may_have(prefix_hash(hasher, &key.bytes[..len]))
        };
        self.is_flushed(generation) || self.filter.may_have(key.hash) || (0..=key.bytes.len()).any(is_deleted)
    }

    /// Takes the present generation.
    pub fn is_flushed(&self, generation: u32) -> bool {
        generation != self.generation
    }
}
