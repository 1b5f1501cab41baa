//! The cells that the policy counts in: a row for each group of like items, and a column for each age.

use crate::cache::memory::{PAGE, Page};
use crate::cache::table::layout::MAX_READS;

/// More steps would leave too few sampled keys in each.
const SIZES: usize = 8;
const READ_COUNTS: usize = MAX_READS as usize + 1;
pub const GROUPS: usize = SIZES * READ_COUNTS;

/// Four to a doubling, from a millisecond to half a year.
pub const AGES: usize = 128;

/// One cell for each group and age. A grid of four-byte cells is exactly a page.
pub type Grid<T> = [[T; AGES]; GROUPS];

const _: () = assert!(size_of::<Grid<f32>>() == PAGE);

pub fn grid<T: bytemuck::Pod>(page: &Page) -> &Grid<T> {
    bytemuck::cast_ref(&**page)
}

pub fn grid_mut<T: bytemuck::Pod>(page: &mut Page) -> &mut Grid<T> {
    bytemuck::cast_mut(&mut **page)
}

/// Items are expected to behave alike if their read counts are the same and their sizes are in the same
/// step: under 128 bytes, 512, 2 KiB and so on.
#[inline]
pub fn group(size: usize, reads: u8) -> usize {
    let step = (size >> 5).max(1).ilog2() as usize / 2;
    step.min(SIZES - 1) * READ_COUNTS + usize::from(reads) % READ_COUNTS
}

pub fn reads(group: usize) -> u8 {
    (group % READ_COUNTS) as u8
}

/// The size in the middle of a group's step.
pub fn typical_size(group: usize) -> f32 {
    (64 << (group / READ_COUNTS * 2)) as f32
}

/// The column for an age in milliseconds.
#[inline]
pub fn column(age: u64) -> usize {
    let doublings = (age + 4).ilog2() - 2;
    (4 * doublings as usize + ((age + 4) >> doublings) as usize % 4).min(AGES - 1)
}

/// The youngest age in a column.
pub fn start(column: usize) -> f32 {
    (((4 + column as u64 % 4) << (column / 4)) - 4) as f32
}

pub fn middle(column: usize) -> f32 {
    start(column) + width(column) / 2.0
}

pub fn width(column: usize) -> f32 {
    (1u64 << (column / 4)) as f32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_cover_every_age_once() {
        for age in (0..100_000).chain([1 << 23]) {
            let column = column(age);
            assert!((start(column)..start(column) + width(column)).contains(&(age as f32)));
        }
        assert_eq!(column(u64::MAX / 2), AGES - 1);
    }
}
