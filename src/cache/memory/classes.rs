//! Slab classes: the sizes of chunk that pages are cut into.
//!
//! Ids run from 1 to at most 63. First come the classes that hold items, then three that hold the
//! pieces of larger values, and last the class of whole pages, whose queues order every item that
//! is too large for one chunk.

use super::arena::PAGE;

/// A slab class's id, as `stats slabs` shows it. 0 stands for none.
pub type Class = u8;

/// One more than the highest id.
pub const CLASSES: usize = 64;

/// The chunks that pieces are kept in. Their sizes are binary, so that a value fills them exactly.
pub const PIECE_CHUNKS: [usize; 3] = [PAGE / 2, PAGE / 4, PAGE / 8];

/// Chunks start at multiples of this.
pub const ALIGN: usize = 8;

/// The largest chunk that an item's header, key and last bytes can need.
pub const LARGEST_ITEM_CHUNK: usize = PAGE / 6 / ALIGN * ALIGN;

/// Up to here sizes are [`ALIGN`] apart: most items are small, and a few bytes are much of one.
const FINE_UP_TO: usize = 256;

/// The size of each class's chunks, and the class for each size.
#[derive(Clone)]
pub struct Classes {
    sizes: [u16; CLASSES],
    by_size: [Class; LARGEST_ITEM_CHUNK / ALIGN + 1],
    large: Class,
}

impl Classes {
    /// A factor too small to span the sizes with the ids there are is raised until it does.
    pub fn new(smallest: usize, mut factor: f64) -> Self {
        let mut all = item_sizes(smallest, factor);
        while all.len() + PIECE_CHUNKS.len() + 1 >= CLASSES {
            factor += 0.005;
            all = item_sizes(smallest, factor);
        }
        let by_size =
            std::array::from_fn(|units| all.partition_point(|&size| size < units * ALIGN) as Class + 1);
        all.extend(PIECE_CHUNKS.iter().rev().chain([&PAGE]));
        let size_of =
            |class: usize| class.checked_sub(1).and_then(|at| all.get(at)).map_or(0, |&size| size as u16);
        Self { sizes: std::array::from_fn(size_of), by_size, large: all.len() as Class }
    }

    #[inline]
    pub fn fitting(&self, chunk_len: usize) -> Class {
        self.by_size[chunk_len.div_ceil(ALIGN)]
    }

    /// The class of the chunks of `PIECE_CHUNKS[piece]` bytes.
    pub fn of_piece(&self, piece: usize) -> Class {
        self.large - 1 - piece as Class
    }

    pub fn holds_items(&self, class: Class) -> bool {
        class < self.of_piece(PIECE_CHUNKS.len() - 1)
    }

    pub fn large(&self) -> Class {
        self.large
    }

    /// The class that statistics show a band's items under.
    pub fn of_band(&self, band: SizeBand) -> Class {
        band.0.min(self.large)
    }

    pub fn bands(&self, class: Class) -> impl Iterator<Item = SizeBand> + use<> {
        (if class == self.large { CLASSES as u8..SizeBand::COUNT as u8 } else { class..class + 1 })
            .map(SizeBand)
    }

    /// About the size of a band's items.
    pub fn typical_size(&self, band: SizeBand) -> usize {
        band.index()
            .checked_sub(CLASSES)
            .map_or_else(|| self.chunk_size(band.0), |doublings| 3072 << doublings)
    }

    pub fn ids(&self) -> impl Iterator<Item = Class> + use<> {
        1..=self.large
    }

    #[inline]
    pub fn chunk_size(&self, class: Class) -> usize {
        usize::from(self.sizes[usize::from(class)])
    }

    pub fn per_page(&self, class: Class) -> usize {
        PAGE / self.chunk_size(class)
    }
}

fn item_sizes(smallest: usize, factor: f64) -> Vec<usize> {
    // What a page would have left over is shared among its chunks.
    let widened =
        |size: usize| PAGE / (PAGE / size.next_multiple_of(ALIGN).min(LARGEST_ITEM_CHUNK)) / ALIGN * ALIGN;
    let next = |&size: &usize| match size {
        ..FINE_UP_TO => Some(size + ALIGN),
        LARGEST_ITEM_CHUNK => None,
        _ => Some(widened(((size as f64 * factor).min(PAGE as f64) as usize).max(size + ALIGN))),
    };
    std::iter::successors(Some(widened(smallest)), next).collect()
}

/// The items that share a set of queues: those of one class, or the large items within a factor of two
/// in size. Eviction looks only at the tails of queues, so each must hold items of like size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizeBand(u8);

impl SizeBand {
    /// From 2 KiB to 1 MiB and more.
    const LARGE: usize = 10;
    pub const COUNT: usize = CLASSES + Self::LARGE;

    pub fn of_class(class: Class) -> Self {
        Self(class)
    }

    pub fn of_large(size: usize) -> Self {
        Self((CLASSES + ((size >> 11).max(1).ilog2() as usize).min(Self::LARGE - 1)) as u8)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn is_large(self) -> bool {
        self.index() >= CLASSES
    }
}

/// A set of class ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassSet(pub u64);

impl ClassSet {
    pub const ALL: Self = Self(!0);

    pub fn of(class: Class) -> Self {
        Self(1 << class)
    }

    #[inline]
    pub fn set(&mut self, class: Class, member: bool) {
        self.0 = self.0 & !(1 << class) | u64::from(member) << class;
    }

    pub fn contains(self, class: Class) -> bool {
        self.0 >> class & 1 == 1
    }

    pub fn complement(self) -> Self {
        Self(!self.0)
    }

    /// The lowest class that is in both sets.
    pub fn find_in(self, other: Self) -> Option<Class> {
        Self(self.0 & other.0).next()
    }
}

impl Iterator for ClassSet {
    type Item = Class;

    #[inline]
    fn next(&mut self) -> Option<Class> {
        let lowest = (self.0 != 0).then(|| self.0.trailing_zeros() as Class)?;
        self.0 &= self.0 - 1;
        Some(lowest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_class_that_fits() {
        for (smallest, factor) in
            [(29, 1.001), (44, 1.08), (76, 1.25), (76, 2.0), (500, 1e30), (1 << 20, 1.1)]
        {
            let classes = Classes::new(smallest, factor);
            assert!(usize::from(classes.large()) < CLASSES);
            for len in 29..=LARGEST_ITEM_CHUNK {
                let class = classes.fitting(len);
                assert!(classes.holds_items(class));
                assert!(classes.chunk_size(class) >= len && classes.chunk_size(class - 1) < len);
            }
            assert_eq!([0, 1, 2].map(|piece| classes.chunk_size(classes.of_piece(piece))), PIECE_CHUNKS);
        }
    }
}
