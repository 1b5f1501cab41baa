//! The allocator's classes: the sizes of chunk that pages are cut into. Clients see [`ClassId`]s instead.
//!
//! The *fixed* classes are numbered from 1 to at most 63. First come those that hold items, then three that hold the
//! pieces of larger values, and last the class of whole pages, whose queues order every item that is too large for one
//! chunk.
//!
//! Each class strands part of a page in each shard, so there can't be one for every size. Instead a table cuts an *exact-fit*
//! class, numbered from 64, where a fixed one has so many items that closer chunks save more than that.

use super::image::{ImageReader, ImageWriter};
use super::units::PAGE;
use crate::cache::class_id::ClassId;

/// A class's number. 0 stands for none.
pub type Class = u8;

/// One more than the highest number of a fixed class, and of any.
pub const FIXED_CLASSES: usize = 64;
pub const CLASSES: usize = 128;

/// The chunks that pieces are kept in. Their sizes are binary, so that a value fills them exactly.
pub const PIECE_CHUNKS: [usize; 3] = [PAGE / 2, PAGE / 4, PAGE / 8];

/// Chunks start at multiples of this.
pub const ALIGN: usize = 2;

/// And those of a fixed class at multiples of this.
const STEP: usize = 8;

/// The largest chunk that an item's header, key and last bytes can need.
pub const LARGEST_ITEM_CHUNK: usize = PAGE / 6 / STEP * STEP;

/// Up to here sizes are [`STEP`] apart: most items are small, and a few bytes are much of one.
const FINE_UP_TO: usize = 256;

/// The size of each class's chunks, and the class for each size.
#[derive(Clone, PartialEq)]
pub struct Classes {
    sizes: [u16; CLASSES],
    by_size: [Class; LARGEST_ITEM_CHUNK / STEP + 1],
    /// For each fixed class, the exact-fit one that its new items go to if they fit, or 0.
    exact: [Class; FIXED_CLASSES],
    shown_as: [ClassId; CLASSES],
    large: Class,
}

impl Classes {
    /// A factor too small to span the sizes with the numbers there are is raised until it does.
    pub fn new(smallest: usize, mut factor: f64) -> Self {
        let mut all = item_sizes(smallest, factor);
        while all.len() + PIECE_CHUNKS.len() + 1 >= FIXED_CLASSES {
            factor += 0.005;
            all = item_sizes(smallest, factor);
        }
        Self::of_sizes(all)
    }

    /// `all` is the sizes of the fixed classes that hold items.
    fn of_sizes(mut all: Vec<usize>) -> Self {
        let by_size =
            std::array::from_fn(|units| all.partition_point(|&size| size < units * STEP) as Class + 1);
        all.extend(PIECE_CHUNKS.iter().rev().chain([&PAGE]));
        let size_of =
            |class: usize| class.checked_sub(1).and_then(|at| all.get(at)).map_or(0, |&size| size as u16);
        let sizes = std::array::from_fn(size_of);
        Self {
            sizes,
            by_size,
            exact: [0; FIXED_CLASSES],
            shown_as: sizes.map(|size| ClassId::of_size(size.into())),
            large: all.len() as Class,
        }
    }

    pub fn save(&self, image: &mut ImageWriter) {
        let (fixed, exact): (Vec<_>, Vec<_>) = (self.all().filter(|&class| self.holds_items(class)))
            .partition(|&class| usize::from(class) < FIXED_CLASSES);
        image.list(fixed, |image, class| image.number(self.chunk_size(class)));
        image.list(exact, |image, class| {
            image.numbers([class.into(), self.chunk_size(class), self.is_current(class).into()])
        });
    }

    pub fn restore(image: &mut ImageReader) -> Option<Self> {
        let is_size = |size: &usize| (STEP..=LARGEST_ITEM_CHUNK).contains(size);
        let fixed: Vec<_> = image.list(|image| image.number().filter(is_size))?;
        let is_ladder =
            fixed.last() == Some(&LARGEST_ITEM_CHUNK) && fixed.len() + PIECE_CHUNKS.len() + 1 < FIXED_CLASSES;
        let mut classes = is_ladder.then(|| Self::of_sizes(fixed))?;
        image.list::<(), ()>(|image| {
            let class = image.number().filter(|class| (FIXED_CLASSES..CLASSES).contains(class))?;
            let current = classes.exact;
            classes.set_exact(class as Class, image.number().filter(is_size)?);
            if !image.flag()? {
                classes.exact = current;
            }
            Some(())
        })?;
        Some(classes)
    }

    /// The fixed class for a chunk.
    #[inline]
    pub fn fitting(&self, chunk_len: usize) -> Class {
        self.by_size[chunk_len.div_ceil(STEP)]
    }

    /// That, or its exact-fit class.
    #[inline]
    pub fn best_fit(&self, chunk_len: usize) -> Class {
        let fixed = self.fitting(chunk_len);
        let exact = self.exact_of(fixed);
        if chunk_len <= self.chunk_size(exact) { exact } else { fixed }
    }

    #[inline]
    pub fn exact_of(&self, fixed: Class) -> Class {
        self.exact[usize::from(fixed) % FIXED_CLASSES]
    }

    /// Makes a class the exact-fit one for chunks of this size. It must have no pages, unless that is its size already.
    pub fn set_exact(&mut self, class: Class, chunk_size: usize) {
        let fixed = self.fitting(chunk_size);
        self.sizes[usize::from(class)] = chunk_size as u16;
        self.shown_as[usize::from(class)] = self.id_of(fixed);
        self.exact[usize::from(fixed)] = class;
    }

    /// Whether new items go to an exact-fit class.
    pub fn is_current(&self, exact: Class) -> bool {
        self.exact.contains(&exact)
    }

    /// The class of the chunks of `PIECE_CHUNKS[piece]` bytes.
    pub fn of_piece(&self, piece: usize) -> Class {
        self.large - 1 - piece as Class
    }

    pub fn holds_items(&self, class: Class) -> bool {
        class < self.of_piece(PIECE_CHUNKS.len() - 1) || usize::from(class) >= FIXED_CLASSES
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

    /// The band of the small items in a class's chunks.
    pub fn band_of(&self, class: Class) -> SizeBand {
        SizeBand(if usize::from(class) < FIXED_CLASSES {
            class
        } else {
            self.fitting(self.chunk_size(class))
        })
    }

    /// The fixed class of a band of small items, and its exact-fit ones.
    pub fn of_band(&self, band: SizeBand) -> ClassSet {
        let mut classes = ClassSet::default();
        self.all().for_each(|class| classes.set(class, self.band_of(class) == band));
        classes
    }

    /// The bands whose items free a fixed class's chunks.
    pub fn bands(&self, class: Class) -> BandSet {
        if class == self.large { BandSet::LARGE } else { BandSet::of(SizeBand(class)) }
    }

    /// About the size of a band's items.
    pub fn typical_size(&self, band: SizeBand) -> usize {
        band.class().map_or_else(|| band.large_id().largest_size() / 12 * 11, |class| self.chunk_size(class))
    }

    pub fn all(&self) -> impl Iterator<Item = Class> {
        (1..CLASSES as Class).filter(|&class| self.chunk_size(class) > 0)
    }

    #[inline]
    pub fn chunk_size(&self, class: Class) -> usize {
        usize::from(self.sizes[usize::from(class) % CLASSES])
    }

    pub fn per_page(&self, class: Class) -> usize {
        PAGE / self.chunk_size(class)
    }
}

/// The largest multiple of `unit` of which a page holds as many as of `size`. So what the page would have left over is
/// shared among its chunks.
pub fn widened(size: usize, unit: usize) -> usize {
    PAGE / (PAGE / size.next_multiple_of(unit).min(LARGEST_ITEM_CHUNK)) / unit * unit
}

fn item_sizes(smallest: usize, factor: f64) -> Vec<usize> {
    let widened = |size| widened(size, STEP);
    let next = |&size: &usize| match size {
        ..FINE_UP_TO => Some(size + STEP),
        LARGEST_ITEM_CHUNK => None,
        _ => Some(widened(((size as f64 * factor).min(PAGE as f64) as usize).max(size + STEP))),
    };
    std::iter::successors(Some(widened(smallest)), next).collect()
}

/// The items that share a set of queues: those that fit one fixed class, or the large items of one [`ClassId`]. Eviction looks
/// only at the tails of queues, so each must hold items of like size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizeBand(u8);

impl SizeBand {
    /// Every large item has more than 2 KiB.
    const FIRST_LARGE_ID: usize = ClassId::of_size((2 << 10) + 1).index();
    pub const COUNT: usize = FIXED_CLASSES + ClassId::COUNT - Self::FIRST_LARGE_ID;

    pub fn of_class(class: Class) -> Self {
        Self(class)
    }

    pub fn of_large(size: usize) -> Self {
        Self((FIXED_CLASSES + ClassId::of_size(size).index().saturating_sub(Self::FIRST_LARGE_ID)) as u8)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn is_large(self) -> bool {
        self.index() >= FIXED_CLASSES
    }

    /// The fixed class of its items, unless they are large.
    pub fn class(self) -> Option<Class> {
        (!self.is_large()).then_some(self.0)
    }

    fn large_id(self) -> ClassId {
        ClassId::new(self.index() - FIXED_CLASSES + Self::FIRST_LARGE_ID).expect("the bands end with the ids")
    }
}

/// A set of bands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BandSet(u128);

impl BandSet {
    pub const ALL: Self = Self((1 << SizeBand::COUNT) - 1);
    pub const LARGE: Self = Self((1 << SizeBand::COUNT) - (1 << FIXED_CLASSES));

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

    pub fn among(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl FromIterator<SizeBand> for BandSet {
    fn from_iter<I: IntoIterator<Item = SizeBand>>(bands: I) -> Self {
        Self(bands.into_iter().fold(0, |bits, band| bits | Self::of(band).0))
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
pub struct ClassSet(u128);

impl ClassSet {
    pub const ALL: Self = Self(!0);

    pub fn of(class: Class) -> Self {
        Self(1 << class)
    }

    #[inline]
    pub fn set(&mut self, class: Class, member: bool) {
        self.0 = self.0 & !(1 << class) | u128::from(member) << class;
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
            assert!(usize::from(classes.large()) < FIXED_CLASSES);
            for len in 29..=LARGEST_ITEM_CHUNK {
                let class = classes.fitting(len);
                assert!(classes.holds_items(class));
                assert!(classes.chunk_size(class) >= len && classes.chunk_size(class - 1) < len);
            }
            assert_eq!([0, 1, 2].map(|piece| classes.chunk_size(classes.of_piece(piece))), PIECE_CHUNKS);
        }
    }
}
