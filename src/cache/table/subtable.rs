//! The pages that an index is made of, and how a hash picks one.

use crate::cache::key::{Hash, POSITIONS};
use crate::cache::memory::Page;

pub type SubtableId = u32;

/// One page of an index, which holds the keys of one range of positions.
pub struct Subtable {
    /// A root starts without one.
    pub page: Option<Page>,
    /// Occupied slots.
    pub len: u32,
    /// How many times its root was split to make it.
    pub depth: u32,
}

#[inline]
pub fn entry_for(position: u32, entries: usize) -> usize {
    (position as usize * entries) >> 32
}

/// How an index is sized.
#[derive(Clone, Copy, PartialEq)]
pub struct IndexConfig {
    pub roots: usize,
}

impl IndexConfig {
    /// A uniform hash would fill every subtable at the same time, so the index would double in one
    /// burst. This makes the first positions twice as dense as the last: splits then come at an
    /// even rate, and the bytes per item don't depend on the number of items.
    #[inline]
    pub fn position(self, hash: Hash) -> u32 {
        let x = u64::from(hash.position());
        ((((x * x) >> 32) + 2 * x) / 3) as u32
    }

    /// The lowest position of the hash that comes to this one or a later one.
    pub fn first_at(self, position: u32) -> u64 {
        let (mut low, mut high) = (0u64, POSITIONS);
        while low < high {
            let middle = low.midpoint(high);
            if self.position(Hash::at(0, middle as u32)) < position {
                low = middle + 1
            } else {
                high = middle
            }
        }
        low
    }
}
