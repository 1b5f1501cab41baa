//! The ages up to which items are kept, whatever their scores.
//!
//! They follow from the *LRU age*, at which plain LRU would evict from the same memory.
//!
//! - The *floor*: every item is protected for a quarter of that age.
//! - The items of a protected family are for all of it. [`super::verdicts`] says which families those are.
//! - The *budget*: items that aren't in use hold at most 65% of the memory by these rules. Past that, they are
//!   protected for less long. Plain LRU would let one import push out everything.

use super::cells::Cell;
use super::grid;
use crate::cache::families::{FamilyId, FamilySet};

/// A little over a quarter, since the LRU age is an estimate and an epoch old. In a cache of 8 MiB it can be
/// an eighth too low.
const FLOOR: f32 = 0.3;

pub const BUDGET: f32 = 0.65;

/// Whether an item that has been read so often is *in use*.
#[inline]
pub fn is_in_use(reads: u8) -> bool {
    reads >= 2
}

/// The ages for one size of cache, in milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct ProtectedAges {
    pub lru: f32,
    /// What the budget leaves of that.
    budgeted: f32,
}

impl ProtectedAges {
    pub const NONE: Self = Self { lru: 0.0, budgeted: 0.0 };
    /// Until the sampled keys would fill the cache, the LRU age is longer than any that is known.
    pub const UNKNOWN: Self = Self { lru: f32::INFINITY, budgeted: f32::INFINITY };

    /// Takes the cells youngest first.
    pub fn new(cells: &[Cell], capacity: f32) -> Self {
        let lru = age_that_fills(cells, capacity, |cell| cell.bytes);
        if lru.is_infinite() {
            return Self::UNKNOWN;
        }
        let unlimited = Self { lru, budgeted: lru };
        let not_in_use =
            |cell: &Cell| if is_in_use(grid::reads(cell.group)) { 0.0 } else { unlimited.bytes_kept(cell) };
        Self { lru, budgeted: lru.min(age_that_fills(cells, capacity * BUDGET, not_in_use)) }
    }

    /// For an item of a protected family.
    #[inline]
    pub fn full(self, reads: u8) -> f32 {
        if is_in_use(reads) { self.lru } else { self.budgeted }
    }

    /// For any item.
    #[inline]
    pub fn floor(self, reads: u8) -> f32 {
        self.full(reads).min(self.lru * FLOOR)
    }

    pub fn bytes_under_floor(self, cell: &Cell) -> f32 {
        cell.bytes * cell.share_under(self.floor(grid::reads(cell.group)))
    }

    /// What protected families keep above the floor.
    pub fn bytes_for_families(self, cell: &Cell) -> f32 {
        let reads = grid::reads(cell.group);
        cell.protected_bytes * (cell.share_under(self.full(reads)) - cell.share_under(self.floor(reads)))
    }

    pub fn bytes_kept(self, cell: &Cell) -> f32 {
        self.bytes_under_floor(cell) + self.bytes_for_families(cell)
    }
}

/// The age up to which some bytes of each cell add up to `room`.
fn age_that_fills(youngest_first: &[Cell], mut room: f32, bytes: impl Fn(&Cell) -> f32) -> f32 {
    for column in youngest_first.chunk_by(|a, b| a.age == b.age) {
        let bytes: f32 = column.iter().map(&bytes).sum();
        if bytes > room {
            return grid::start(column[0].age) + grid::width(column[0].age) * room / bytes;
        }
        room -= bytes;
    }
    f32::INFINITY
}

/// What the shards need to know of all this. By default everything is protected, which is plain LRU.
#[derive(Clone, Copy)]
pub struct Protection {
    pub ages: ProtectedAges,
    pub unprotected: FamilySet,
    /// Ages lag behind a sudden flood. So a shard that has to evict protected items keeps the budget by itself,
    /// for those in use that were last used after this Unix millisecond.
    pub in_use_since: u64,
}

impl Default for Protection {
    fn default() -> Self {
        Self { ages: ProtectedAges::UNKNOWN, unprotected: FamilySet::default(), in_use_since: u64::MAX }
    }
}

impl Protection {
    #[inline]
    pub fn covers(&self, family: FamilyId) -> bool {
        !self.unprotected.contains(family)
    }
}
