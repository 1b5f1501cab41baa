//! How files of fixed size are cut into places for the log's regions.
//!
//! The log is written a *segment* at a time and reclaimed a *region* at a time. A region is one segment,
//! or several on a large disk, so that the totals kept for each region stay few. The places are cut from a list of
//! *runs* of segments. A file that grows or is added gives further runs, so no region has to move.

use anyhow::{Result, ensure};

use super::device::BLOCK;
use crate::cache::MAX_LOG_SPAN;

/// An entry of the flash index can name positions over no more than [`MAX_LOG_SPAN`], and the gaps
/// that compaction leaves need part of that.
const MAX_CAPACITY: u64 = 4 << 40;
/// Every shard keeps totals for every region, so a larger disk gets larger regions instead of more.
const MAX_REGIONS: u64 = 4096;
/// A log that goes on in larger files keeps the length of its regions, and may have this many.
const MAX_GROWN_REGIONS: u64 = 4 * MAX_REGIONS;
/// Tiny files get small segments, but not so small that each write holds only a few records.
const SMALLEST_SEGMENT: u64 = 64 << 10;

/// Consecutive segments of one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run {
    pub file: usize,
    pub first: u64,
    pub count: u64,
}

/// For each file, which of an earlier log's files it was.
pub type Origins = [Option<usize>];

/// The sizes of the log's units, and where its places are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub segment_len: u64,
    pub region_len: u64,
    /// The segments in each file.
    pub segments: Vec<u64>,
    /// All of those, in the order of the places.
    pub runs: Vec<Run>,
    /// Whether `ext_page_size` has asked for `region_len`, which otherwise follows from the files' sizes.
    is_region_len_asked: bool,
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
        let geometry = Self::in_order(segment_len, per_region * segment_len, fitting(segment_len).collect());
        Ok(Self { is_region_len_asked: region_len.is_some(), ..geometry })
    }

    /// Its places run through one file after the other.
    pub fn in_order(segment_len: u64, region_len: u64, segments: Vec<u64>) -> Self {
        let runs = segments.iter().enumerate().map(|(file, &count)| Run { file, first: 0, count }).collect();
        Self { segment_len, region_len, segments, runs, is_region_len_asked: false }
    }

    /// Lays the places out again in the files of `wanted`, and gives the new number of each place that those still have.
    /// Gives nothing if the log can't go on in them with its units, or isn't sound.
    pub fn refit(&self, wanted: &Self, origins: &Origins) -> Option<(Self, Vec<Option<u32>>)> {
        let per_region = self.region_len.checked_div(self.segment_len).filter(|&count| count > 0)?;
        let places = |segments: &[u64]| {
            segments.iter().fold(0, |sum: u64, &more| sum.saturating_add(more)) / per_region
        };
        let counts: Vec<_> = self.runs.iter().map(|run| run.count).collect();
        let keeps_units = self.segment_len == wanted.segment_len
            && self.region_len == per_region * self.segment_len
            && (self.region_len == wanted.region_len || !wanted.is_region_len_asked)
            && [&counts, &wanted.segments].iter().all(|all| (4..=MAX_GROWN_REGIONS).contains(&places(all)));
        if !keeps_units {
            return None;
        }
        let moved = |run: Run| {
            let file = origins.iter().position(|&origin| origin == Some(run.file))?;
            (run.first.checked_add(run.count)? <= wanted.segments[file]).then_some(Run { file, ..run })
        };
        let (mut runs, mut numbers, mut kept) = (Vec::new(), Vec::new(), 0..);
        for place in 0..places(&counts) {
            let parts: Option<Vec<_>> = self.runs_within(place * per_region, per_region).map(moved).collect();
            numbers.push(parts.as_ref().and_then(|_| kept.next()));
            parts.into_iter().flatten().for_each(|run| append(&mut runs, run));
        }
        unused(&runs, &wanted.segments)?.into_iter().for_each(|run| append(&mut runs, run));
        Some((Self { region_len: self.region_len, runs, ..wanted.clone() }, numbers))
    }

    /// Whether `wanted` lacks one of its files, or has it shorter.
    pub fn is_cut_by(&self, wanted: &Self, origins: &Origins) -> bool {
        let len_of = |file| Some(wanted.segments[origins.iter().position(|&origin| origin == Some(file))?]);
        let is_whole = |(file, &count): (usize, &u64)| {
            len_of(file).is_some_and(|len| (len + 1) * wanted.segment_len > count * self.segment_len)
        };
        !self.segments.iter().enumerate().all(is_whole)
    }

    /// The parts of the runs that make up so many segments, from the one with this number in their order.
    fn runs_within(&self, mut skipped: u64, mut wanted: u64) -> impl Iterator<Item = Run> {
        self.runs.iter().filter_map(move |run| {
            let before = skipped.min(run.count);
            let count = wanted.min(run.count - before);
            (skipped, wanted) = (skipped - before, wanted - count);
            (count > 0).then_some(Run { file: run.file, first: run.first.saturating_add(before), count })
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
        let offset = u64::from(place) * self.region_len + position % self.region_len;
        let run = self.runs_within(offset / self.segment_len, 1).next().expect("each place is in the files");
        (run.file, BLOCK as u64 + run.first * self.segment_len + offset % self.segment_len)
    }

    pub fn segment_end(&self, position: u64) -> u64 {
        (position / self.segment_len + 1) * self.segment_len
    }
}

fn append(runs: &mut Vec<Run>, next: Run) {
    match runs.last_mut() {
        Some(last) if (last.file, last.first + last.count) == (next.file, next.first) => {
            last.count += next.count
        }
        _ => runs.push(next),
    }
}

/// What some runs leave of files with so many segments, unless they overlap.
fn unused(runs: &[Run], segments: &[u64]) -> Option<Vec<Run>> {
    let ends = segments.iter().enumerate().map(|(file, &first)| Run { file, first, count: 0 });
    let mut used: Vec<_> = runs.iter().copied().chain(ends).collect();
    used.sort_unstable();
    let (mut gaps, mut first) = (Vec::new(), 0);
    for run in used {
        gaps.extend(
            Some(Run { first, count: run.first.checked_sub(first)?, ..run }).filter(|gap| gap.count > 0),
        );
        first = if run.count == 0 { 0 } else { run.first + run.count };
    }
    Some(gaps)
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
    fn whatever_the_files_become_no_place_moves_and_none_overlaps_another() {
        const SEGMENT: u64 = 64 << 10;
        let mut rng = fastrand::Rng::with_seed(1);
        let draw = |rng: &mut fastrand::Rng| {
            let sizes: Vec<_> = (0..rng.u8(1..4)).map(|_| rng.u64(13..40) * SEGMENT).collect();
            Geometry::new(&sizes, SEGMENT, Some(3 * SEGMENT)).unwrap()
        };
        let segments_of =
            |geometry: &Geometry, place| [0, 1, 2].map(|at| geometry.locate(place, at * SEGMENT));
        let mut old = draw(&mut rng);
        for _ in 0..200 {
            let wanted = draw(&mut rng);
            let mut origins = [Some(0), Some(1), Some(2), None];
            rng.shuffle(&mut origins);
            let origins = &origins[..wanted.segments.len()];
            let (new, numbers) = old.refit(&wanted, origins).unwrap();
            assert!(old.is_cut_by(&wanted, origins) || numbers.iter().all(Option::is_some));
            for (place, number) in (0..).zip(numbers).filter_map(|(place, number)| Some((place, number?))) {
                let now = segments_of(&new, number).map(|(file, offset)| (origins[file].unwrap(), offset));
                assert_eq!(now, segments_of(&old, place));
            }
            let all = (0..new.places() as u32).flat_map(|place| segments_of(&new, place));
            let all: std::collections::BTreeSet<_> = all.collect();
            assert_eq!(all.len() as u64, wanted.places() * 3);
            assert!(all.iter().all(|&(file, offset)| offset / SEGMENT < wanted.segments[file]));
            old = new;
        }
    }

    #[test]
    fn sizes_have_limits() {
        assert_eq!(Geometry::new(&[1 << 20], 4 << 20, None).unwrap().segment_len, 128 << 10);
        assert!(Geometry::new(&[256 << 10], 4 << 20, None).is_err());
        assert_eq!(Geometry::new(&[4 << 40], 4 << 20, None).unwrap().region_len, 1 << 30);
        assert!(Geometry::new(&[4 << 40, 16 << 20], 4 << 20, None).is_err());
    }
}
