//! What the shards tell the learner in each epoch.

use bytemuck::{Pod, Zeroable};

use crate::stats::counters;

counters! {
    /// What all of a shard's keys have done.
    Traffic {
        requests,
        /// Fetches, and those that RAM could not serve.
        gets,
        misses,
        /// Those of the misses that flash has served.
        from_flash,
        /// The sizes of the items that took new memory, added up.
        stored_bytes,
    }
}

/// What the learner gathers from every shard in one epoch.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct CellCounts {
    /// Since the last epoch.
    pub reads: f32,
    pub endings: f32,
    /// The sampled keys that are at this age now, and the bytes and items that they stand for.
    pub waiting: f32,
    pub bytes: f32,
    pub items: f32,
    /// The part of those bytes in protected families, and the part in written items of the other families.
    pub protected_bytes: f32,
    pub written_bytes: f32,
}

/// What one family's sampled keys show in one epoch.
#[derive(Clone, Copy, Default)]
pub struct FamilyEvidence {
    /// The memory that the keys stand for: those under the LRU age, those over it, and those that have expired
    /// since the last epoch.
    pub young: f32,
    pub old: f32,
    pub expired: f32,
    /// Since the last epoch: all its gets, and the reads of its sampled keys.
    pub gets: f32,
    pub sampled_reads: f32,
    /// An estimate of the reads that LRU would have served, less those that the floor and the scores would.
    pub lost: f32,
}

impl std::ops::AddAssign for FamilyEvidence {
    fn add_assign(&mut self, other: Self) {
        self.young += other.young;
        self.old += other.old;
        self.expired += other.expired;
        self.sampled_reads += other.sampled_reads;
        self.gets += other.gets;
        self.lost += other.lost;
    }
}
