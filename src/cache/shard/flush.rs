//! `flush_all`, in constant time.
//!
//! A flush starts a new generation. A shard that finds one when it is locked sets its table aside,
//! so the flush hides exactly what was stored before it, whatever the clock or the CAS values say.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::cache::time::{Expiry, Now};

/// The generation in the high half; in the low half, when the next begins.
pub struct Flushes(AtomicU64);

fn pack(generation: u32, next: Expiry) -> u64 {
    u64::from(generation) << 32 | u64::from(next.0)
}

fn unpack(state: u64) -> (u32, Expiry) {
    ((state >> 32) as u32, Expiry(state as u32))
}

impl Default for Flushes {
    fn default() -> Self {
        Self(AtomicU64::new(pack(0, Expiry::NEVER)))
    }
}

impl Flushes {
    #[inline]
    pub fn generation(&self, now: Now) -> u32 {
        let (generation, next) = unpack(self.0.load(SeqCst));
        if next.has_passed(now) { self.update(now, None) } else { generation }
    }

    /// Takes the place of a flush that isn't due yet, as it does in memcached.
    pub fn schedule(&self, at: Expiry, now: Now) {
        self.update(now, Some(at));
    }

    pub fn pending(&self) -> Expiry {
        unpack(self.0.load(SeqCst)).1
    }

    /// Begins any generation that is due, and returns the current one.
    #[cold]
    fn update(&self, now: Now, replacement: Option<Expiry>) -> u32 {
        let settle = |(generation, next): (u32, Expiry)| {
            if next.has_passed(now) {
                (generation.wrapping_add(1), Expiry::NEVER)
            } else {
                (generation, next)
            }
        };
        let updated = |state| {
            let (generation, next) = settle(unpack(state));
            settle((generation, replacement.unwrap_or(next)))
        };
        let before = self.0.update(SeqCst, SeqCst, |state| {
            let (generation, next) = updated(state);
            pack(generation, next)
        });
        updated(before).0
    }
}
