//! What room would cost in each shard, for those who don't hold its lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::rank::Rank;

/// The rank of what each shard would evict next. It is only a hint: a shard looks again before it evicts.
pub struct RankBoard(Box<[AtomicU64]>);

impl RankBoard {
    pub fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| AtomicU64::new(Rank::NO_VICTIM.to_bits())).collect())
    }

    pub(super) fn of(&self, shard: usize) -> Rank {
        Rank::from_bits(self.0[shard].load(Relaxed))
    }

    pub(super) fn publish(&self, shard: usize, rank: Rank) {
        // A needless write would take the cache line from the other cores.
        if self.of(shard) != rank {
            self.0[shard].store(rank.to_bits(), Relaxed);
        }
    }

    fn cheapest_shard(&self) -> usize {
        (0..self.0.len()).min_by_key(|&shard| self.0[shard].load(Relaxed)).unwrap_or(0)
    }

    /// The cheapest of the shards that are `free`, unless another is clearly cheaper still.
    pub fn cheapest_among(&self, is_free: impl Fn(usize) -> bool) -> usize {
        let cheapest = self.cheapest_shard();
        if is_free(cheapest) {
            return cheapest;
        }
        let alike = (0..self.0.len()).filter(|&shard| !self.of(shard).exceeds_elsewhere(self.of(cheapest)));
        alike.filter(|&shard| is_free(shard)).min_by_key(|&shard| self.of(shard)).unwrap_or(cheapest)
    }

    pub(super) fn lowest_elsewhere(&self, shard: usize) -> Rank {
        let others = (0..self.0.len()).filter(|&other| other != shard);
        others.map(|other| self.0[other].load(Relaxed)).min().map_or(Rank::NO_VICTIM, Rank::from_bits)
    }
}
