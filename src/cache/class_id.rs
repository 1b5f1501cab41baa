//! The slab classes that clients are shown.
//!
//! They are a fixed ladder of sizes, apart from the allocator's finer [classes](super::memory::classes). Tools ask for
//! ids 1 to 63 and get at most 2 MiB of keys from each, so no step is wider than memcached's factor of 1.25:
//!
//! ```text
//! id       1   2   3   4    5    6    7   ...  21     ...  57     ...  62       63
//! up to    64  80  96  112  128  160  192      2 KiB       1 MiB       2.5 MiB  any size
//! ```

use std::fmt::{self, Display};

/// The steps in each doubling of size.
const STEPS: usize = 4;
const SMALLEST: usize = 64;

/// A slab class, as `stats`, dumps and `watch` name it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClassId(u8);

impl ClassId {
    /// For what concerns no item.
    pub const NONE: Self = Self(0);
    /// How many ids there are, including [`Self::NONE`].
    pub const COUNT: usize = 64;

    pub const fn new(number: usize) -> Option<Self> {
        if number < Self::COUNT { Some(Self(number as u8)) } else { None }
    }

    #[inline]
    pub const fn of_size(size: usize) -> Self {
        if size <= SMALLEST {
            return Self(1);
        }
        let doublings = ((size - 1) / SMALLEST).ilog2() as usize;
        let step = ((size - 1) >> doublings) / (SMALLEST / STEPS) - STEPS;
        match Self::new(2 + doublings * STEPS + step) {
            Some(id) => id,
            None => Self(Self::COUNT as u8 - 1),
        }
    }

    /// The size of its largest item. The last class also takes any larger one.
    pub fn largest_size(self) -> usize {
        let steps = self.index().saturating_sub(1);
        (SMALLEST + steps % STEPS * (SMALLEST / STEPS)) << (steps / STEPS)
    }

    /// Every id except [`Self::NONE`].
    pub fn all() -> impl Iterator<Item = Self> {
        (1..Self::COUNT as u8).map(Self)
    }

    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize % Self::COUNT
    }
}

impl From<ClassId> for usize {
    fn from(id: ClassId) -> Self {
        id.index()
    }
}

impl Display for ClassId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A set of ids, with a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassIds(pub u64);

impl ClassIds {
    pub const ALL: Self = Self(!0);

    pub fn of(id: ClassId) -> Self {
        Self(1 << id.0)
    }

    pub fn insert(&mut self, id: ClassId) {
        self.0 |= Self::of(id).0;
    }

    pub fn contains(self, id: ClassId) -> bool {
        self.overlaps(Self::of(id))
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ladder_has_no_gap_and_no_step_wider_than_memcacheds() {
        let mut smallest = 1;
        for id in ClassId::all() {
            let largest = id.largest_size();
            assert_eq!([smallest, largest].map(ClassId::of_size), [id; 2]);
            assert!(smallest == 1 || largest * 4 <= smallest * 5, "{id}");
            smallest = largest + 1;
        }
        assert_eq!([2 << 10, 1 << 20, 1 << 30].map(|size| ClassId::of_size(size).index()), [21, 57, 63]);
    }
}
