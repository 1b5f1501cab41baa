//! Overlapping the cache misses of requests that come one to a connection.
//!
//! A batch looks its keys up together, but a lone request has nothing to overlap with. So when several
//! connections are ready at once, each reads its request, queues its key here, and lets the others
//! do the same. The first to run then loads the items of all, and they run one after another, with no
//! system call between them to push their code and data out of the CPU's caches.

use arrayvec::ArrayVec;

use crate::cache::{BATCH, Hash, Reader, Warming};

/// Longer input is a large batch or a large value, and too much to set aside.
pub const SHORT_INPUT: usize = 2 << 10;

/// After a key that no other joined, so many requests run at once. A worker with one client at a time
/// thus seldom pays for waiting.
const PAUSE: u8 = 32;

/// The keys that one worker's connections are about to need.
#[derive(Default)]
pub struct PrefetchQueue {
    hashes: ArrayVec<Hash, BATCH>,
    paused_for: u8,
    /// Whether a large value has come up since the last load. Only then do the values need loading too.
    pub has_met_large_value: bool,
}

impl PrefetchQueue {
    pub(super) fn is_paused(&self) -> bool {
        self.paused_for > 0
    }

    /// Counts a request against the pause, and says whether there was one.
    #[inline]
    pub(super) fn skips_request(&mut self) -> bool {
        let is_paused = self.is_paused();
        self.paused_for = self.paused_for.saturating_sub(1);
        is_paused
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.hashes.is_full()
    }

    #[inline]
    pub(super) fn push(&mut self, hash: Hash) {
        self.hashes.push(hash);
    }

    #[inline]
    pub(super) fn load(&mut self, reader: &mut Reader, warming: Warming) {
        match self.hashes.len() {
            0 => return,
            1 => self.paused_for = PAUSE,
            _ => {
                reader.prefetch(&self.hashes, warming);
                if std::mem::take(&mut self.has_met_large_value) {
                    reader.prefetch_large_values();
                }
            }
        }
        self.hashes.clear();
    }
}
