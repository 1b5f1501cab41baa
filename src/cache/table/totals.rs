//! What the items of each band add up to.

use crate::cache::memory::classes::{BandSet, SizeBand};

pub struct BandTotals {
    bytes: [u64; SizeBand::COUNT],
    room: [u64; SizeBand::COUNT],
    used: BandSet,
}

impl Default for BandTotals {
    fn default() -> Self {
        Self { bytes: [0; SizeBand::COUNT], room: [0; SizeBand::COUNT], used: BandSet::default() }
    }
}

impl BandTotals {
    #[inline]
    pub(super) fn add(&mut self, band: SizeBand, size: usize, room: usize) {
        if self.bytes[band.index()] == 0 {
            self.used.insert(band);
        }
        self.bytes[band.index()] += size as u64;
        self.room[band.index()] += room as u64;
    }

    #[inline]
    pub(super) fn remove(&mut self, band: SizeBand, size: usize, room: usize) {
        self.bytes[band.index()] -= size as u64;
        self.room[band.index()] -= room as u64;
    }

    /// A small item has been overwritten where it lies.
    #[inline]
    pub(super) fn resize(&mut self, band: SizeBand, old_size: usize, new_size: usize) {
        self.bytes[band.index()] += new_size as u64;
        self.bytes[band.index()] -= old_size as u64;
    }

    /// The bands that have ever had an item. Most workloads use few, and a search need look at no others.
    #[inline]
    pub fn bands(&self) -> BandSet {
        self.used
    }

    /// The sizes of a band's items.
    pub fn bytes(&self, band: SizeBand) -> u64 {
        self.bytes[band.index()]
    }

    pub fn all_bytes(&self) -> u64 {
        self.bytes.iter().sum()
    }

    /// The chunks and pages that they take, in bytes.
    pub fn room(&self, band: SizeBand) -> u64 {
        self.room[band.index()]
    }
}
