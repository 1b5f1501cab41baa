//! What a cache is built with, and what can be changed while it serves.

use std::io;
use std::sync::Arc;

use super::key::Seed;
use super::memory::Pool;
use super::memory::classes::Classes;
use super::origin::Origin;
use super::reserves::Reserve;
use super::restart_limit::RestartLimits;
use super::table::layout::NOMINAL_HEADER;
use super::table::queues::Queue;

/// What is fixed when a cache is built. Sizes are in bytes.
#[derive(Clone, Debug)]
pub struct CacheOptions {
    /// Bytes for items and indexes.
    pub memory: usize,
    /// How far `memory` may later be raised.
    pub memory_ceiling: usize,
    /// Bytes of `memory` that stay unused, for a restart file whose tmpfs is no larger.
    pub left_to_file: usize,
    /// How many threads will use the cache at once.
    pub threads: usize,
    /// A power of two, in place of the number that suits `memory` and `threads`.
    pub shards: Option<usize>,
    /// The most bytes of header, key and value in one item.
    pub max_item_size: usize,
    /// The room for key, flags and value in the smallest chunk.
    pub min_chunk_room: usize,
    pub growth_factor: f64,
    /// The index starts with this power of two of slots.
    pub hash_power: Option<u32>,
    /// Buckets moved per step while an index page splits.
    pub buckets_per_step: usize,
    /// Items without expiry are never evicted.
    pub keeps_unexpiring: bool,
    /// Without this, every CAS reads as 0 and matches nothing.
    pub uses_cas: bool,
    /// Generated CAS values start above this.
    pub first_cas: u64,
    /// The most bytes for the flash index, in place of its usual share.
    pub flash_index_limit: Option<usize>,
    pub reserves: Vec<Reserve>,
    pub restart_limits: RestartLimits,
    /// A restart file is about to fill it. The eviction policy then takes its pages only afterwards.
    pub will_be_loaded: bool,
    /// New values are stored compressed, where that pays.
    pub compresses: bool,
    pub seed: Seed,
    pub tuning: Tuning,
}

impl Default for CacheOptions {
    fn default() -> Self {
        Self {
            memory: 64 << 20,
            memory_ceiling: 0,
            left_to_file: 0,
            threads: 4,
            shards: None,
            max_item_size: 1 << 20,
            min_chunk_room: 20,
            growth_factor: 1.08,
            hash_power: None,
            buckets_per_step: 8,
            keeps_unexpiring: false,
            uses_cas: true,
            first_cas: 0,
            flash_index_limit: None,
            reserves: Vec::new(),
            restart_limits: RestartLimits::default(),
            will_be_loaded: false,
            compresses: false,
            seed: Seed::default(),
            tuning: Tuning::default(),
        }
    }
}

impl CacheOptions {
    /// The address space for a cache. It is the one part of building one that can fail.
    pub fn map_pool(&self) -> io::Result<Arc<Pool>> {
        Pool::new(self.memory, self.memory_ceiling).map(Arc::new)
    }

    /// `-C` may have changed since an item was stored with this CAS.
    pub(super) fn cas_of_stored(&self, cas: u64) -> u64 {
        match cas {
            _ if !self.uses_cas => 0,
            0 => self.first_cas.max(1),
            cas => cas,
        }
    }

    pub(super) fn classes(&self) -> Classes {
        Classes::new(NOMINAL_HEADER + self.min_chunk_room, self.growth_factor)
    }

    /// Each shard strands part of a page for each class.
    fn affordable_shards(&self) -> usize {
        /// That is then no more than a sixteenth of a shard.
        const SMALLEST: usize = 16 << 20;
        (1 << (self.memory / SMALLEST).max(1).ilog2()).min(1024)
    }

    pub(super) fn most_shards(&self) -> usize {
        self.affordable_shards().max(self.shard_count())
    }

    /// More threads want more shards.
    pub(super) fn shard_count(&self) -> usize {
        /// A shard's handles have 32 bits, and this leaves them room for a limit that is raised.
        const LARGEST: usize = 4 << 30;
        // A lone worker waits only for background steps, and fewer shards stay in its CPU's cache.
        let for_size = self.memory.div_ceil(256 << 20).clamp(4, 16);
        let wanted = (self.threads.saturating_sub(1) * 16)
            .max(for_size)
            .next_power_of_two()
            .min(self.affordable_shards());
        self.shards.unwrap_or(wanted.max(self.memory.div_ceil(LARGEST).next_power_of_two()))
    }
}

/// What commands may change while it serves. Each shard has a copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tuning {
    /// Without this, a store that finds no room is refused.
    pub evicts: bool,
    /// Without this, each class has a single queue, and eviction is plain LRU.
    pub segmented: bool,
    /// Items that live for at most this many seconds go to the temp queue.
    pub temporary_ttl: Option<u32>,
    /// Without this, a class takes another's memory only when it has nothing of its own to evict.
    pub automove: bool,
    /// Without this, every item counts as a fill.
    pub protects_written: bool,
}

impl Tuning {
    /// That of the items in a queue.
    #[inline]
    pub(super) fn origin_of(self, queue: Queue) -> Origin {
        if self.protects_written { queue.origin() } else { Origin::Fill }
    }
}

impl Default for Tuning {
    fn default() -> Self {
        Self { evicts: true, segmented: true, temporary_ttl: None, automove: true, protects_written: true }
    }
}
