//! What the items of each band add up to.

use crate::cache::memory::classes::{BandSet, SizeBand};
use crate::cache::memory::{ImageReader, ImageWriter};

#[derive(Clone, Copy, Default)]
struct Total {
    bytes: u64,
    room: u64,
}

/// The totals of one table.
pub struct BandTotals {
    by_band: Box<[Total; SizeBand::COUNT]>,
    used: BandSet,
}

impl Default for BandTotals {
    fn default() -> Self {
        Self { by_band: Box::new([Total::default(); SizeBand::COUNT]), used: BandSet::default() }
    }
}

impl BandTotals {
    #[inline]
    pub(super) fn add(&mut self, band: SizeBand, size: usize, room: usize) {
        if self.by_band[band.index()].bytes == 0 {
            self.used.insert(band);
        }
        self.by_band[band.index()].bytes += size as u64;
        self.by_band[band.index()].room += room as u64;
    }

    #[inline]
    pub(super) fn remove(&mut self, band: SizeBand, size: usize, room: usize) {
        self.by_band[band.index()].bytes -= size as u64;
        self.by_band[band.index()].room -= room as u64;
    }

    /// A small item has been overwritten where it lies.
    #[inline]
    pub(super) fn resize(&mut self, band: SizeBand, old_size: usize, new_size: usize) {
        self.by_band[band.index()].bytes += new_size as u64;
        self.by_band[band.index()].bytes -= old_size as u64;
    }

    /// The bands that have ever had an item. Most workloads use few, and a search need look at no others.
    #[inline]
    pub fn bands(&self) -> BandSet {
        self.used
    }

    /// The sizes of a band's items.
    pub fn bytes(&self, band: SizeBand) -> u64 {
        self.by_band[band.index()].bytes
    }

    pub fn all_bytes(&self) -> u64 {
        self.by_band.iter().map(|total| total.bytes).sum()
    }

    /// The chunks and pages that they take, in bytes.
    pub fn room(&self, band: SizeBand) -> u64 {
        self.by_band[band.index()].room
    }

    pub(super) fn save(&self, image: &mut ImageWriter) {
        self.by_band.iter().for_each(|total| image.numbers([total.bytes, total.room]));
    }

    pub(super) fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        for band in BandSet::ALL {
            let [bytes, room] = image.numbers()?;
            if bytes > 0 {
                self.add(band, bytes, room);
            }
        }
        Some(())
    }
}
