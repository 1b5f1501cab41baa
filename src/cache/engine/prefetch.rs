//! Overlapping the cache misses of a batch of lookups.
//!
//! A lookup is two misses in the arena, the second depending on the first. Misses overlap only when
//! they are issued close together, hence one tight loop for each stage. Spreading them among the requests
//! measures worse, since even a prefetch waits for its page's translation.

use arrayvec::ArrayVec;

use crate::cache::memory::{EXTENT_PAGES, PAGE};
use crate::cache::table::bucket::find_unlocked;
use crate::cache::{Cache, Hash, Now};

/// Enough keys to hide most of the wait for memory.
pub const BATCH: usize = 32;

/// The most keys in one call of [`Cache::prefetch`]. Each stage ends with a wait for its last miss, which a long
/// multiget thus pays less often.
pub const LONGEST_BATCH: usize = 128;

const LINE: usize = 64;

impl Cache {
    /// Faults in memory that stores are about to need. The kernel can take milliseconds to clear a
    /// huge page, which would otherwise pass under a shard's lock. Says whether it had to, which the maintainer would rather do.
    #[inline]
    pub fn prefault(&self) -> bool {
        self.shards.context.pool.back_ahead(EXTENT_PAGES / 4, self.shards.context.pool.limit())
    }

    /// Starts loading the scattered parts of large values, whose items have been [loaded](Cache::prefetch).
    /// It takes their shards' locks.
    pub fn prefetch_large_values(&self, hashes: &[Hash], now: Now) {
        for &hash in hashes {
            let shard = self.shards.lock_for(hash, now);
            if let Some(entry) = shard.table.index().find(hash, |_| true) {
                shard.table.item(entry.handle).prefetch_value();
            }
        }
    }

    /// Loads what looking these keys up will touch. It takes no lock.
    #[inline(never)]
    pub fn prefetch(&self, hashes: &[Hash]) {
        let arena = self.shards.context.pool.racy_view();
        let index_config = self.shards.context.index_config;
        let hashes = &hashes[..hashes.len().min(LONGEST_BATCH)];

        let mut buckets = ArrayVec::<_, LONGEST_BATCH>::new();
        for &hash in hashes {
            buckets.push(self.shards.view_for(hash).prepare_bucket(hash, index_config));
        }
        for &bucket in &buckets {
            arena.prefetch(bucket);
        }

        let mut handles = ArrayVec::<_, LONGEST_BATCH>::new();
        for (&bucket, &hash) in buckets.iter().zip(hashes) {
            if let Some(handle) = find_unlocked(hash, bucket / PAGE * PAGE, arena, Some) {
                handles.push((self.shards.view_for(hash), handle));
            }
        }
        let mut chunks = ArrayVec::<_, LONGEST_BATCH>::new();
        for &(view, handle) in &handles {
            chunks.push(view.prepare_chunk(handle));
        }
        // Beyond four lines, the copy of the value overlaps its own misses.
        for &(start, last) in &chunks {
            for offset in [0, LINE, 2 * LINE, 3 * LINE] {
                arena.prefetch(start + offset.min(last));
            }
        }
    }
}
