//! How files of fixed size are cut into places for the log's regions.
//!
//! The log is written a *segment* at a time and reclaimed a *region* at a time. A region is one segment,
//! or several on a large disk, so that the totals kept for each region stay few.

use anyhow::{Result, ensure};

use super::device::BLOCK;
use crate::cache::MAX_LOG_SPAN;

/// An entry of the flash index can name positions over no more than [`MAX_LOG_SPAN`], and the gaps
/// that compaction leaves need part of that.
const MAX_CAPACITY: u64 = 4 << 40;
/// Every shard keeps totals for every region, so a larger disk gets larger regions instead of more.
const MAX_REGIONS: u64 = 4096;
/// Tiny files get small segments, but not so small that each write holds only a few records.
const SMALLEST_SEGMENT: u64 = 64 << 10;

/// The sizes of the log's units. A log can go on after a restart only if they are the same.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub segment_len: u64,
    pub region_len: u64,
    /// The segments in each file.
    pub segments: Vec<u64>,
}

impl Geometry {
    /// Segments are made smaller than asked for if the files couldn't hold four.
    pub fn new(file_sizes: &[u64], mut segment_len: u64, region_len: Option<u64>) -> Result<Self> {
        let fitting = |len: u64| file_sizes.iter().map(move |size| size.saturating_sub(BLOCK as u64) / len);
        while fitting(segment_len).sum::<u64>() < 4 && segment_len > SMALLEST_SEGMENT {
            segment_len = (segment_len / 2).next_multiple_of(BLOCK as u64);
        }
        let total: u64 = fitting(segment_len).sum();
        ensure!(total >= 4, "ext_path is too small; give it at least 1m");
        ensure!(
            total * segment_len <= MAX_CAPACITY,
            "the ext_path sizes add up to more than 4t; make them smaller"
        );
        let per_region =
            (region_len.unwrap_or(0) / segment_len).min(total / 4).max(total.div_ceil(MAX_REGIONS));
        Ok(Self {
            segment_len,
            region_len: per_region * segment_len,
            segments: fitting(segment_len).collect(),
        })
    }

    /// The most bytes that the log keeps: a whole number of regions.
    pub fn capacity(&self) -> u64 {
        self.segments.iter().sum::<u64>() * self.segment_len / self.region_len * self.region_len
    }

    pub fn places(&self) -> u64 {
        self.capacity() / self.region_len
    }

    /// How far the head may get from the floor. The totals have a place for every region between the two,
    /// and deleted prefixes are kept until the floor has passed them.
    pub fn max_span(&self) -> u64 {
        (4 * self.capacity()).min(MAX_LOG_SPAN - self.region_len)
    }

    /// The file and the offset in it, for a position whose region is in this place.
    pub fn locate(&self, place: u32, position: u64) -> (usize, u64) {
        let mut file = 0;
        let mut offset = u64::from(place) * self.region_len + position % self.region_len;
        while offset >= self.segments[file] * self.segment_len {
            (file, offset) = (file + 1, offset - self.segments[file] * self.segment_len);
        }
        (file, BLOCK as u64 + offset)
    }

    pub fn segment_end(&self, position: u64) -> u64 {
        (position / self.segment_len + 1) * self.segment_len
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_places_run_through_each_file() {
        const MIB: u64 = 1 << 20;
        let geometry = Geometry::new(&[3 * MIB, MIB / 2, 4 * MIB], MIB, None).unwrap();
        let locations = [0, 1, 2, 4].map(|place| geometry.locate(place, 7 * MIB + 32));
        assert_eq!(locations, [(0, 4128), (0, MIB + 4128), (2, 4128), (2, 2 * MIB + 4128)]);
    }

    #[test]
    fn sizes_have_limits() {
        assert_eq!(Geometry::new(&[1 << 20], 4 << 20, None).unwrap().segment_len, 128 << 10);
        assert!(Geometry::new(&[256 << 10], 4 << 20, None).is_err());
        assert_eq!(Geometry::new(&[4 << 40], 4 << 20, None).unwrap().region_len, 1 << 30);
        assert!(Geometry::new(&[4 << 40, 16 << 20], 4 << 20, None).is_err());
    }
}
