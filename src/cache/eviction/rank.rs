//! An item's place in the order of eviction.

/// The ranks of two shards are as good as equal within these factors. That for ages is tighter, since the guarantees are about those.
const SHARD_SCORE_TOLERANCE: f32 = 1.5;
pub(super) const SHARD_AGE_TOLERANCE: f32 = 1.2;

/// The parts of the order. Every item of one tier goes before any of the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    #[default]
    Expired,
    /// Nothing protects it, and the lowest score goes first. In all later tiers the oldest does.
    Scored,
    Protected,
    /// It is in the share of memory that items in use keep under a flood.
    InUse,
    /// A command is about to change it.
    Held,
    /// See `temporary_ttl`.
    Temporary,
    /// Its reserve isn't overdrawn.
    Reserved,
    /// Stands for a queue or a shard with nothing to evict.
    NoVictim,
}

impl Tier {
    const ALL: [Self; 8] = [
        Self::Expired,
        Self::Scored,
        Self::Protected,
        Self::InUse,
        Self::Held,
        Self::Temporary,
        Self::Reserved,
        Self::NoVictim,
    ];
}

/// The lowest is evicted first. Ranks can be compared between classes and shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub tier: Tier,
    /// The bits of an `f32` that isn't negative, which are in the same order as the numbers.
    worth: u32,
}

impl Rank {
    pub const EXPIRED: Self = Self { tier: Tier::Expired, worth: 0 };
    pub const NO_VICTIM: Self = Self { tier: Tier::NoVictim, worth: 0 };

    #[inline]
    pub fn new(tier: Tier, worth: f32) -> Self {
        debug_assert!(worth >= 0.0);
        Self { tier, worth: worth.to_bits() }
    }

    /// Whether it is in a later tier than the other, or worth more than `factor` times as much.
    #[inline]
    pub fn exceeds(self, other: Self, factor: f32) -> bool {
        self > Self::new(other.tier, f32::from_bits(other.worth) * factor)
    }

    /// Whether it is so far above another shard's rank that evicting there is worth a second lock.
    #[inline]
    pub fn exceeds_elsewhere(self, other: Self) -> bool {
        self.exceeds(
            other,
            if self.tier > Tier::Scored { SHARD_AGE_TOLERANCE } else { SHARD_SCORE_TOLERANCE },
        )
    }

    /// The bits of two ranks are in the same order as they are.
    pub fn to_bits(self) -> u64 {
        (self.tier as u64) << 32 | u64::from(self.worth)
    }

    pub fn from_bits(bits: u64) -> Self {
        Self { tier: Tier::ALL[(bits >> 32) as usize], worth: bits as u32 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_and_their_bits_go_by_tier_and_then_by_worth() {
        let ranks = Tier::ALL.map(|tier| [0.0, 1e-20, 1e20].map(|worth| Rank::new(tier, worth))).concat();
        assert!(ranks.is_sorted_by(|lower, higher| higher.exceeds(*lower, 2.0)));
        assert!(ranks.is_sorted_by_key(|rank| rank.to_bits()));
        assert!(ranks.iter().all(|&rank| Rank::from_bits(rank.to_bits()) == rank));
    }
}
