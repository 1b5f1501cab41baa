//! The allocator's classes: the sizes of chunk that pages are cut into. Clients see [`ClassId`]s instead.
//!
//! They are numbered from 1 to at most 63. First come the classes that hold items, then three that hold the
//! pieces of larger values, and last the class of whole pages, whose queues order every item that
//! is too large for one chunk.

use super::arena::PAGE;
use crate::cache::class_id::ClassId;

/// A class's number. 0 stands for none.
pub type Class = u8;

/// One more than the highest number.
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
    shown_as: [ClassId; CLASSES],
    large: Class,
}

impl Classes {
    /// A factor too small to span the sizes with the numbers there are is raised until it does.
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
        let sizes = std::array::from_fn(size_of);
        Self {
            sizes,
            by_size,
            shown_as: sizes.map(|size| ClassId::of_size(size.into())),
            large: all.len() as Class,
        }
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

    /// The id that statistics show a class's chunks under.
    #[inline]
    pub fn id_of(&self, class: Class) -> ClassId {
        self.shown_as[usize::from(class) % CLASSES]
    }

    /// The id that they show a band's items under.
    #[inline]
    pub fn id_of_band(&self, band: SizeBand) -> ClassId {
        band.class().map_or_else(|| band.large_id(), |class| self.id_of(class))
    }

    /// The bands whose items free this class's chunks.
    pub fn bands(&self, class: Class) -> BandSet {
        if class == self.large { BandSet::LARGE } else { BandSet::of(SizeBand(class)) }
    }

    /// About the size of a band's items.
    pub fn typical_size(&self, band: SizeBand) -> usize {
        band.class().map_or_else(|| band.large_id().largest_size() / 12 * 11, |class| self.chunk_size(class))
    }

    pub fn all(&self) -> impl Iterator<Item = Class> + use<> {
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

/// The items that share a set of queues: those of one class, or the large items of one [`ClassId`]. Eviction looks
/// only at the tails of queues, so each must hold items of like size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizeBand(u8);

impl SizeBand {
    /// Every large item has more than 2 KiB.
    const FIRST_LARGE_ID: usize = ClassId::of_size((2 << 10) + 1).index();
    pub const COUNT: usize = CLASSES + ClassId::COUNT - Self::FIRST_LARGE_ID;

    pub fn of_class(class: Class) -> Self {
        Self(class)
    }

    pub fn of_large(size: usize) -> Self {
        Self((CLASSES + ClassId::of_size(size).index().saturating_sub(Self::FIRST_LARGE_ID)) as u8)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn is_large(self) -> bool {
        self.index() >= CLASSES
    }

    /// The class of its items' chunks, unless they are large.
    pub fn class(self) -> Option<Class> {
        (!self.is_large()).then_some(self.0)
    }

    fn large_id(self) -> ClassId {
        ClassId::new(self.index() - CLASSES + Self::FIRST_LARGE_ID).expect("the bands end with the ids")
    }
}

/// A set of bands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BandSet(u128);

impl BandSet {
    pub const LARGE: Self = Self((1 << SizeBand::COUNT) - (1 << CLASSES));

    pub fn of(band: SizeBand) -> Self {
        Self(1 << band.0)
    }

    #[inline]
    pub fn insert(&mut self, band: SizeBand) {
        self.0 |= Self::of(band).0;
    }

    #[inline]
    pub fn contains(self, band: SizeBand) -> bool {
        self.0 >> band.0 & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn among(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Iterator for BandSet {
    type Item = SizeBand;

    #[inline]
    fn next(&mut self) -> Option<SizeBand> {
        let lowest = (self.0 != 0).then(|| SizeBand(self.0.trailing_zeros() as u8))?;
        self.0 &= self.0 - 1;
        Some(lowest)
    }
}

/// A set of classes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassSet(u64);

impl ClassSet {
    pub const ALL: Self = Self(!0);

    pub fn of(class: Class) -> Self {
        Self(1 << class)
    }

    #[inline]
    pub fn set(&mut self, class: Class, member: bool) {
        self.0 = self.0 & !(1 << class) | u64::from(member) << class;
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
