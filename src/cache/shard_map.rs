//! Which shard has a key.
//!
//! This is linear hashing: one shard more takes half of the keys of one other, its *parent*, and no more move. The
//! number of shards has a fraction, so that those keys can move a few at a time, in the order of their positions.

use std::ops::Range;

use super::key::{Hash, POSITIONS};

/// A number of shards, in units of one position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardMap(pub u64);

impl ShardMap {
    pub fn of(shards: usize) -> Self {
        Self(shards as u64 * POSITIONS)
    }

    /// The shards that have all of their keys.
    #[inline]
    fn whole(self) -> usize {
        (self.0 / POSITIONS) as usize
    }

    /// The shard after those has its keys below this position. Its parent has the rest.
    #[inline]
    pub fn boundary(self) -> u64 {
        self.0 % POSITIONS
    }

    /// The shards that have any keys.
    pub fn count(self) -> usize {
        self.0.div_ceil(POSITIONS) as usize
    }

    #[inline]
    pub fn shard(self, hash: Hash) -> usize {
        // As it is unless a limit has just changed.
        if self.0.is_power_of_two() { hash.group(self.whole()) } else { self.shard_among_uneven(hash) }
    }

    #[cold]
    fn shard_among_uneven(self, hash: Hash) -> usize {
        hash.shard(self.whole() + usize::from(u64::from(hash.position()) < self.boundary()))
    }

    /// Where a shard has the most keys, it has one in so many of all.
    pub fn keys_per_own(self, shard: usize) -> usize {
        let count = self.whole().max(shard + 1);
        let span = count.next_power_of_two();
        let has_been_split = shard >= span / 2 || shard + span / 2 < count;
        if has_been_split { span } else { span / 2 }
    }

    /// All that is left of the next split or merge on the way to `target`.
    pub fn next_move(self, target: Self) -> Option<Move> {
        let is_split = target > self;
        let child = if is_split { self.whole() } else { self.count() - 1 };
        let at = self.0 - Self::of(child).0;
        (target != self).then(|| Move {
            parent: child - (1 << child.ilog2()),
            child,
            is_split,
            positions: if is_split { at..POSITIONS } else { 0..at },
        })
    }
}

/// The keys of a child that lie in a range of positions, on their way from its parent or to it.
#[derive(Clone)]
pub struct Move {
    pub parent: usize,
    pub child: usize,
    pub is_split: bool,
    pub positions: Range<u64>,
}

impl Move {
    /// Its first part, of at most so many positions.
    pub fn first(&self, width: u64) -> Self {
        let Range { start, end } = self.positions;
        let positions = if self.is_split {
            start..end.min(start + width)
        } else {
            start.max(end.saturating_sub(width))..end
        };
        Self { positions, ..*self }
    }

    pub fn contains(&self, hash: Hash) -> bool {
        self.positions.contains(&hash.position().into()) && hash.shard(self.child + 1) == self.child
    }

    /// The map once it has been made.
    pub fn result(&self) -> ShardMap {
        ShardMap(
            ShardMap::of(self.child).0
                + if self.is_split { self.positions.end } else { self.positions.start },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_step_moves_exactly_the_keys_that_it_names() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut map = ShardMap::of(8);
        for target in [1, 7, 2, 8].map(ShardMap::of) {
            while let Some(step) = map.next_move(target).map(|all| all.first(rng.u64(1..POSITIONS))) {
                let (from, to) =
                    if step.is_split { (step.parent, step.child) } else { (step.child, step.parent) };
                for hash in (0..500).map(|_| Hash(rng.u64(..))) {
                    let shards = (map.shard(hash), step.result().shard(hash));
                    assert_eq!(shards, if step.contains(hash) { (from, to) } else { (shards.0, shards.0) });
                }
                map = step.result();
            }
        }
    }

    #[test]
    fn a_parent_counts_as_having_its_childs_keys_as_soon_as_it_has_some() {
        let shares = |map: ShardMap| [0, 1, 2, 3].map(|shard| map.keys_per_own(shard));
        assert_eq!(shares(ShardMap::of(4)), [4; 4]);
        assert_eq!(shares(ShardMap(ShardMap::of(4).0 - 1)), [4, 2, 4, 4]);
        assert_eq!(shares(ShardMap::of(1))[0], 1);
    }
}
