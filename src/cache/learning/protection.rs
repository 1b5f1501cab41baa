//! The ages up to which items are kept, whatever their scores.
//!
//! - A written item is protected for over four fifths of the time that memcached would keep an unread one, which the [shadow](super::shadow) says.
//! - The *floor*: every item is protected for a little over a quarter of the *LRU age*, at which plain LRU would evict from the same memory.
//! - The items of a protected family are protected for the LRU age or memcached's, whichever is longer.
//!   [`super::verdicts`] says which families those are.
//! - The *budget*: items that aren't in use hold at most 65% of the memory by the last two rules. Past that, they are
//!   protected for less long, but no less than under memcached. Plain LRU would let one crawler push out everything.

use super::cells::Cell;
use super::grid;
use crate::cache::families::{FamilyId, FamilySet};
use crate::cache::origin::Origin;

/// A little over a quarter, since the LRU age is an estimate and an epoch old. In a cache of 8 MiB it can be
/// an eighth too low.
const FLOOR: f32 = 0.3;

/// The share of memcached's age for which a written item is protected. It is under 1 so that popular items gain room
/// during a flood of unread writes.
const WRITTEN_SHARE: f32 = 0.83;

const BUDGET: f32 = 0.65;

/// Whether an item that has been read so often is *in use*.
#[inline]
pub fn is_in_use(reads: u8) -> bool {
    reads >= 2
}

/// What protects an item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Floor,
    Written,
    Family,
}

impl Claim {
    #[inline]
    pub fn of(origin: Origin, has_protected_family: bool) -> Self {
        match origin {
            _ if has_protected_family => Self::Family,
            Origin::Written => Self::Written,
            Origin::Fill => Self::Floor,
        }
    }
}

/// The ages for one size of cache, in milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct ProtectedAges {
    pub lru: f32,
    /// The LRU age for items that aren't in use, which the budget may have shortened.
    budgeted: f32,
    /// The age at which memcached would evict an unread item.
    pub written: f32,
}

impl ProtectedAges {
    pub const NONE: Self = Self { lru: 0.0, budgeted: 0.0, written: 0.0 };
    /// Until the sampled keys would fill the cache, the LRU age is longer than any that is known.
    pub const UNKNOWN: Self = Self { lru: f32::INFINITY, budgeted: f32::INFINITY, written: f32::INFINITY };

    /// Takes the cells youngest first. `written` is given the LRU age, and returns memcached's.
    pub fn new(cells: &[Cell], capacity: f32, written: impl Fn(f32) -> f32) -> Self {
        let lru = age_that_fills(cells, capacity, |cell| cell.bytes);
        if lru.is_infinite() {
            return Self::UNKNOWN;
        }
        let unlimited = Self { lru, budgeted: lru, written: written(lru) };
        let not_in_use =
            |cell: &Cell| if is_in_use(grid::reads(cell.group)) { 0.0 } else { unlimited.bytes_kept(cell) };
        Self { budgeted: lru.min(age_that_fills(cells, capacity * BUDGET, not_in_use)), ..unlimited }
    }

    #[inline]
    pub fn of(self, claim: Claim, is_in_use: bool) -> f32 {
        let full = longer(if is_in_use { self.lru } else { self.budgeted }, self.written);
        let floor = if full < self.lru * FLOOR { full } else { self.lru * FLOOR };
        match claim {
            Claim::Floor => floor,
            Claim::Written if !is_in_use => longer(floor, self.written * WRITTEN_SHARE),
            Claim::Written | Claim::Family => full,
        }
    }

    #[inline]
    pub fn longest(self) -> f32 {
        self.lru.max(self.written)
    }

    pub fn floor(self, reads: u8) -> f32 {
        self.of(Claim::Floor, is_in_use(reads))
    }

    /// The share of a cell's items that a claim keeps and the floor doesn't.
    fn share_over_floor(self, cell: &Cell, claim: Claim) -> f32 {
        let share = |claim| cell.share_under(self.of(claim, is_in_use(grid::reads(cell.group))));
        share(claim) - share(Claim::Floor)
    }

    /// The bytes of a cell that the floor and the rule for written items keep.
    pub fn bytes_granted(self, cell: &Cell) -> f32 {
        cell.bytes * cell.share_under(self.floor(grid::reads(cell.group)))
            + cell.written_bytes * self.share_over_floor(cell, Claim::Written)
    }

    pub fn bytes_for_families(self, cell: &Cell) -> f32 {
        cell.protected_bytes * self.share_over_floor(cell, Claim::Family)
    }

    pub fn bytes_kept(self, cell: &Cell) -> f32 {
        self.bytes_granted(cell) + self.bytes_for_families(cell)
    }
}

/// Like `f32::max` without its check for NaN, which an age never is. This runs at every eviction.
#[inline]
fn longer(first: f32, second: f32) -> f32 {
    if first > second { first } else { second }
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
    /// The ages lag behind a sudden flood, so a shard may have to evict protected items. It then still keeps the items
    /// in use that were last used after this Unix millisecond, up to memcached's warm share.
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
