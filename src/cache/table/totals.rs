//! What the items of each band add up to.

use super::layout::Shape;
use crate::cache::memory::classes::{BandSet, Classes, SizeBand};

pub struct BandTotals {
    bytes: [u64; SizeBand::COUNT],
    /// Only for large items. The others take one chunk of their class each.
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
    pub(super) fn add(&mut self, band: SizeBand, shape: Shape, classes: &Classes) {
        if self.bytes[band.index()] == 0 {
            self.used.insert(band);
        }
        self.bytes[band.index()] += shape.size() as u64;
        if band.is_large() {
            self.room[band.index()] += shape.room(classes) as u64;
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, band: SizeBand, shape: Shape, classes: &Classes) {
        self.bytes[band.index()] -= shape.size() as u64;
        if band.is_large() {
            self.room[band.index()] -= shape.room(classes) as u64;
        }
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

    /// The chunks and pages of a band of large items, in bytes.
    pub fn large_room(&self, band: SizeBand) -> u64 {
        self.room[band.index()]
    }
}
