//! Which shard has a key.

use super::key::{Hash, POSITIONS};

/// A number of shards, in units of one position, as an image stores it.
///
/// A cache's own is a power of two. Release 0.1.0 merged and split its shards a range of positions at a time, so its
/// images may have any number, with a fraction. That is linear hashing: the last shard has its keys only below the
/// fraction, and the shard that it is split from has the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardMap(pub u64);

impl ShardMap {
    pub fn of(shards: usize) -> Self {
        Self(shards as u64 * POSITIONS)
    }

    /// The shards that have any keys.
    pub fn count(self) -> usize {
        self.0.div_ceil(POSITIONS) as usize
    }

    pub fn shard(self, hash: Hash) -> usize {
        let is_below_fraction = u64::from(hash.position()) < self.0 % POSITIONS;
        let shards = (self.0 / POSITIONS) as usize + usize::from(is_below_fraction);
        let span = shards.next_power_of_two();
        let shard = hash.group(span);
        if shard < shards { shard } else { shard - span / 2 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_that_is_half_split_off_has_only_its_lower_positions() {
        let map = ShardMap(ShardMap::of(2).0 + POSITIONS / 2);
        let shards = |position| [0, 1, 2, 3].map(|group| map.shard(Hash::at(group, position)));
        assert_eq!([shards(0), shards(u32::MAX)], [[0, 1, 2, 1], [0, 1, 0, 1]]);
    }
}
