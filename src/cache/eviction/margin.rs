//! What it costs to take more room from a shard.

use super::rank::{Rank, Tier};
use crate::cache::time::Now;

/// A window ends when this share of the shard has been evicted in it.
const WINDOW_SHARE: usize = 64;

/// The highest rank that a shard has had to give up, in this window and the last.
///
/// The tails can't tell that. Worthless items pass the floor all the time, so there is often one at a tail, even in
/// a shard that has to evict good ones too.
#[derive(Default)]
pub struct Margin {
    current: Rank,
    previous: Rank,
    bytes: usize,
    began_at: u64,
}

impl Margin {
    pub fn rank(&self) -> Rank {
        self.current.max(self.previous)
    }

    pub fn note(&mut self, rank: Rank, bytes: usize) {
        // A shard that has had to evict its last resorts has ordinary items again as soon as any is stored.
        if rank.tier <= Tier::InUse {
            self.current = self.current.max(rank);
        }
        self.bytes += bytes;
    }

    /// Ends the window, if it is full or has lasted so long.
    pub fn advance(&mut self, shard_bytes: usize, longest_millis: u64, now: Now) {
        let elapsed = now.millis.saturating_sub(self.began_at);
        if self.bytes * WINDOW_SHARE >= shard_bytes || elapsed > longest_millis {
            let previous = if elapsed > 2 * longest_millis { Rank::EXPIRED } else { self.current };
            *self = Self { previous, began_at: now.millis, ..Self::default() };
        }
    }
}
