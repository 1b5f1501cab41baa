//! Large items that have been evicted to flash, and are copied there once their shard is unlocked. Their pages
//! come free only then.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::cache::flash_log::DeferredCopy;
use crate::cache::table::OwnedValue;

/// How many have been begun and finished, in all shards.
#[derive(Default)]
pub struct FlashCopies {
    begun: AtomicU64,
    finished: AtomicU64,
}

/// One of them.
pub struct FlashCopy(DeferredCopy, OwnedValue);

impl FlashCopies {
    pub fn begin(&self, copy: DeferredCopy, value: OwnedValue) -> FlashCopy {
        self.begun.fetch_add(1, SeqCst);
        FlashCopy(copy, value)
    }

    pub fn finish(&self, FlashCopy(copy, value): FlashCopy) {
        copy(value.as_value());
        drop(value);
        self.finished.fetch_add(1, SeqCst);
    }

    pub fn begun(&self) -> u64 {
        self.begun.load(SeqCst)
    }

    pub fn finished(&self) -> u64 {
        self.finished.load(SeqCst)
    }
}
