//! The pages of a flash index, in a shape that suits its allowance.
//!
//! Entries are spread evenly, so the index is full when its shallowest subtable is. It therefore has 8 to 15 roots,
//! which all split equally often, and little of the allowance goes unused. Another allowance may call for another
//! number of roots. The entries then move to a new directory, in the order of their positions.

use super::directory::Directory;
use crate::cache::memory::{ImageReader, ImageWriter, Page};

pub const MAX_ROOTS: usize = 15;

/// A number of roots, and how often each may split.
#[derive(Clone, Copy)]
struct Shape {
    roots: usize,
    depth: u32,
}

impl Shape {
    fn within(pages: usize) -> Self {
        let depth = (pages / MAX_ROOTS.div_ceil(2)).max(1).ilog2();
        Self { roots: (pages >> depth).max(1), depth }
    }
}

/// One directory, or two while the shape changes.
pub struct FlashDirectory {
    wanted: Shape,
    current: Directory,
    /// While the shape changes: the old directory, and the first position that it still holds.
    old: Option<(Directory, u32)>,
}

impl FlashDirectory {
    pub fn new(max_pages: usize) -> Self {
        let wanted = Shape::within(max_pages);
        Self { wanted, current: Directory::new(wanted.roots, None), old: None }
    }

    pub fn set_max_pages(&mut self, pages: usize) {
        self.wanted = Shape::within(pages);
    }

    /// The pages that it has when it is full.
    pub fn max_pages(&self) -> usize {
        self.wanted.roots << self.wanted.depth
    }

    /// How often the roots for a position may split. Roots of an old shape may split until they too could hold all entries.
    pub fn max_depth(&self, position: u32) -> u32 {
        self.max_pages().div_ceil(self.at(position).roots()).next_power_of_two().ilog2()
    }

    #[inline]
    pub fn at(&self, position: u32) -> &Directory {
        self.old.as_ref().filter(|(_, from)| position >= *from).map_or(&self.current, |(old, _)| old)
    }

    #[inline]
    pub fn at_mut(&mut self, position: u32) -> &mut Directory {
        self.old.as_mut().filter(|(_, from)| position >= *from).map_or(&mut self.current, |(old, _)| old)
    }

    /// The first position that another subtable has.
    pub fn next_position(&self, position: u32) -> Option<u32> {
        let old_start = self.old.as_ref().map(|&(_, from)| from).filter(|&from| position < from);
        self.at(position).next_position(position).into_iter().chain(old_start).min()
    }

    pub fn pages(&self) -> usize {
        self.current.pages() + self.old.as_ref().map_or(0, |(old, _)| old.pages())
    }

    pub fn overhead(&self) -> usize {
        self.current.overhead()
    }

    pub fn missing_roots(&self) -> usize {
        self.current.missing_roots()
    }

    pub fn back_root(&mut self, page: Page) {
        self.current.back_root(page);
    }

    pub fn has_its_shape(&self) -> bool {
        self.old.is_none() && self.current.roots() == self.wanted.roots
    }

    /// Gives up the next subtable of the old shape, whose entries the caller puts back. It needs [`MAX_ROOTS`]
    /// spare pages, and takes some to begin with.
    pub fn take_old_page(&mut self, spare: &mut Vec<Page>) -> Option<Page> {
        let (mut old, from) = self.old.take().unwrap_or_else(|| {
            let mut new = Directory::new(self.wanted.roots, None);
            for page in spare.drain(..new.roots()) {
                new.back_root(page);
            }
            (std::mem::replace(&mut self.current, new), 0)
        });
        let page = old.take_page(from);
        self.old = old.next_position(from).map(|next| (old, next));
        page
    }

    pub fn save(&self, image: &mut ImageWriter) {
        self.current.save(image);
        image.list(&self.old, |image, (old, from)| {
            image.number(*from);
            old.save(image);
        });
    }

    /// It must have no pages.
    pub fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        self.current.restore(image)?;
        if image.flag()? {
            self.old.insert((Directory::new(0, None), image.number()?)).0.restore(image)?;
        }
        Some(())
    }

    /// Gives up any page at all. Only for an index that is being thrown away.
    pub fn dismantle(&mut self) -> Option<Page> {
        self.old.as_mut().and_then(|(old, _)| old.dismantle()).or_else(|| self.current.dismantle())
    }
}
