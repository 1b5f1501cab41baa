//! One order for all items: the lowest rank is evicted first.
//!
//! ```text
//! expired < unprotected, by score < protected, oldest first < favoured, oldest first < held
//! ```

/// An item's place in that order. Ranks can be compared between classes and shards, and their ratio means
/// something within each part of the order.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Rank(f32);

/// Over any age in milliseconds, each of these stays above all that comes before it.
const HIGHEST_SCORE: f32 = 1e3;
const PROTECTED: f32 = 1e16;
const FAVOURED: f32 = 1e30;

impl Rank {
    pub const EXPIRED: Self = Self(0.0);
    /// A command is about to change the item.
    pub const HELD: Self = Self(f32::MAX);
    /// Stands for a band or a shard with nothing to evict.
    pub const NO_VICTIM: Self = Self(f32::INFINITY);

    #[inline]
    pub fn by_score(score: f32) -> Self {
        Self(score.min(HIGHEST_SCORE))
    }

    /// Within one millisecond, the item that was read is taken to be the younger.
    #[inline]
    pub fn protected(age: u64, reads: u8) -> Self {
        Self(PROTECTED / (age as f32 + if reads > 0 { 0.5 } else { 1.0 }))
    }

    /// For the few items that must outlast older and younger ones alike.
    #[inline]
    pub fn favoured(age: u64) -> Self {
        Self(FAVOURED / (age as f32 + 1.0))
    }

    #[inline]
    pub fn is_protected(self) -> bool {
        self.0 > HIGHEST_SCORE
    }

    /// Whether it is more than `factor` times the other.
    #[inline]
    pub fn exceeds(self, other: Self, factor: f32) -> bool {
        self.0 > other.0 * factor
    }

    #[inline]
    pub fn min(self, other: Self) -> Self {
        if other < self { other } else { self }
    }

    #[inline]
    pub fn max(self, other: Self) -> Self {
        if other > self { other } else { self }
    }

    /// No rank is negative, so their bits are in the same order.
    pub fn to_bits(self) -> u32 {
        self.0.to_bits()
    }

    pub fn from_bits(bits: u32) -> Self {
        Self(f32::from_bits(bits))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_the_order_never_overlap() {
        let four_years = 4 * 366 * 24 * 3600 * 1000;
        let ranks = [
            Rank::EXPIRED,
            Rank::by_score(f32::MAX),
            Rank::protected(four_years, 0),
            Rank::protected(0, 1),
            Rank::favoured(four_years),
            Rank::favoured(0),
            Rank::HELD,
        ];
        assert!(ranks.is_sorted_by(|lower, higher| higher.exceeds(*lower, 2.0)));
        assert_eq!(ranks.iter().position(|rank| rank.is_protected()), Some(2));
    }
}
