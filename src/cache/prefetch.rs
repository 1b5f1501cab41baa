//! Overlapping the cache misses of a batch of lookups.
//!
//! A lookup is two misses in the arena, the second depending on the first. Misses overlap only when
//! they are issued close together, hence one tight loop for each stage. They are real loads, since
//! a burst of prefetch instructions measures twice as slow: the CPU is free to drop them.

use super::table::bucket::guess_item;
use super::{Cache, Hash};

/// The most keys in one call of [`Cache::prefetch`].
pub const BATCH: usize = 32;

const LINE: usize = 64;

impl Cache {
    /// Faults in memory that stores are about to need. The kernel can take milliseconds to clear a
    /// huge page, which would otherwise pass under a shard's lock.
    #[inline]
    pub fn prefault(&self) {
        self.context.pool.back_ahead(self.context.pool.limit());
    }

    /// Starts loading the scattered parts of large values, whose items have been [loaded](Cache::prefetch).
    /// Nothing hints at where they are, so it takes their shards' locks.
    pub fn prefetch_large_values(&self, hashes: &[Hash]) {
        for &hash in hashes {
            let shard = self.shards[self.context.shard_map().shard(hash)].lock();
            if let Some(entry) = shard.table.index().find(hash, |_| true) {
                shard.table.item(entry.handle).prefetch_value();
            }
        }
    }

    /// Loads what looking these keys up will touch. It takes no lock.
    #[inline(never)]
    pub fn prefetch(&self, hashes: &[Hash]) {
        let arena = self.context.pool.racy_view();
        let index_config = self.context.index_config;
        let hashes = &hashes[..hashes.len().min(BATCH)];
        let map = self.context.shard_map();
        let hints = |hash: Hash| &*self.hints[map.shard(hash)];

        let buckets = &mut [0; BATCH][..hashes.len()];
        for (bucket, &hash) in buckets.iter_mut().zip(hashes) {
            *bucket = hints(hash).bucket(hash, index_config);
        }
        for &bucket in buckets.iter() {
            arena.load(bucket);
        }

        let handles = &mut [None; BATCH][..hashes.len()];
        for ((handle, &bucket), &hash) in handles.iter_mut().zip(&*buckets).zip(hashes) {
            *handle = guess_item(hash, bucket, arena);
        }
        let chunks = &mut [(0, 0); BATCH][..hashes.len()];
        for ((chunk, handle), &hash) in chunks.iter_mut().zip(handles).zip(hashes) {
            *chunk = handle.map_or((0, 0), |handle| hints(hash).chunk(handle));
        }
        // The first line brings in the item's TLB entry, which is the longer wait.
        for &(start, _) in chunks.iter() {
            arena.load(start);
        }
        // Beyond four lines, the copy of the value overlaps its own misses.
        for &mut (start, last) in chunks {
            for offset in [LINE, 2 * LINE, 3 * LINE] {
                arena.load(start + offset.min(last));
            }
        }
    }
}
