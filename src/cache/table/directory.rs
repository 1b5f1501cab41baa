//! Extendible hashing: finds the page of an index that holds a position.
//!
//! An index is made of pool pages rather than one allocation, so it can grow when memory is full
//! and shrink again. Each page, or *subtable*, owns a range of positions. A full one splits in two
//! and nothing else moves.

use std::ops::Range;
use std::sync::Arc;

use super::id_vec::IdVec;
use super::subtable::{Subtable, SubtableId, entry_for};
use super::view::TableView;
use crate::cache::memory::{ImageReader, ImageWriter, Page};

/// Maps each position to the [`Subtable`] that owns it. The hash index and the flash index each
/// have one.
pub struct Directory {
    /// `roots << depth` entries, of which each subtable has an aligned run.
    entries: Vec<SubtableId>,
    depth: u32,
    subtables: IdVec<Subtable>,
    roots: usize,
    /// Roots get their pages in order. This many have one.
    backed_roots: usize,
    pages: usize,
    pub(super) view: Option<Arc<TableView>>,
}

impl Directory {
    pub fn new(roots: usize, view: Option<Arc<TableView>>) -> Self {
        let mut subtables = IdVec::default();
        let entries =
            (0..roots).map(|_| subtables.insert(Subtable { page: None, len: 0, depth: 0 })).collect();
        let directory = Self { entries, depth: 0, subtables, roots, backed_roots: 0, pages: 0, view };
        // The view has followed another table until now.
        directory.publish(0..roots);
        directory
    }

    #[inline]
    pub fn find(&self, position: u32) -> SubtableId {
        self.entries[entry_for(position, self.entries.len())]
    }

    #[inline]
    pub fn subtable(&self, id: SubtableId) -> &Subtable {
        &self.subtables[id]
    }

    #[inline]
    pub fn subtable_mut(&mut self, id: SubtableId) -> &mut Subtable {
        &mut self.subtables[id]
    }

    pub fn roots(&self) -> usize {
        self.roots
    }

    pub fn pages(&self) -> usize {
        self.pages
    }

    /// Its bytes on the heap, with their copies in the view.
    pub fn overhead(&self) -> usize {
        self.subtables.overhead() + self.entries.len() * size_of::<[u32; 3]>()
    }

    #[inline]
    pub fn missing_roots(&self) -> usize {
        self.roots - self.backed_roots
    }

    /// Gives a page to the next root. No subtable may split until all have one.
    pub fn back_root(&mut self, mut page: Page) {
        page.clear();
        self.subtables[self.entries[self.backed_roots]].page = Some(page);
        self.publish(self.backed_roots..self.backed_roots + 1);
        self.backed_roots += 1;
        self.pages += 1;
    }

    /// The entries of the subtable that holds a position.
    fn run(&self, position: u32) -> Range<usize> {
        let len = 1 << (self.depth - self.subtable(self.find(position)).depth);
        let start = entry_for(position, self.entries.len()) / len * len;
        start..start + len
    }

    /// The first position after the subtable that holds this one.
    pub fn next_position(&self, position: u32) -> Option<u32> {
        (self.run(position).end << 32).div_ceil(self.entries.len()).try_into().ok()
    }

    /// Points the upper half of a subtable's range at a new, empty one. Returns the old and the new.
    pub fn split(&mut self, position: u32, mut page: Page) -> (SubtableId, SubtableId) {
        let old = self.find(position);
        if self.subtables[old].depth == self.depth {
            self.entries = self.entries.iter().flat_map(|&id| [id, id]).collect();
            self.depth += 1;
            self.publish(0..self.entries.len());
        }
        let run = self.run(position);
        page.clear();
        self.pages += 1;
        self.subtables[old].depth += 1;
        let new =
            self.subtables.insert(Subtable { page: Some(page), len: 0, depth: self.subtables[old].depth });
        self.point(run.start + run.len() / 2..run.end, new);
        (old, new)
    }

    /// The subtable that a position's could merge with.
    pub fn buddy(&self, position: u32) -> Option<SubtableId> {
        let run = self.run(position);
        let depth = self.subtable(self.find(position)).depth;
        let buddy = (depth > 0).then(|| self.entries[run.start ^ run.len()])?;
        (self.subtables[buddy].depth == depth).then_some(buddy)
    }

    /// Gives its buddy's range to a position's subtable. The caller empties and removes the buddy.
    pub fn merge(&mut self, position: u32) {
        let id = self.find(position);
        self.subtables[id].depth -= 1;
        self.point(self.run(position), id);
    }

    pub fn remove(&mut self, id: SubtableId) -> Option<Page> {
        self.subtables.remove(id).page.inspect(|_| self.pages -= 1)
    }

    /// Takes a position's page for good. Only for a directory that is being emptied in order.
    pub fn take_page(&mut self, position: u32) -> Option<Page> {
        self.subtable_mut(self.find(position)).page.take().inspect(|_| self.pages -= 1)
    }

    /// Lets `change` put the contents of a position's page elsewhere in the arena.
    pub fn relocate(&mut self, position: u32, change: impl FnOnce(&mut Page) -> bool) {
        if self.subtable_mut(self.find(position)).page.as_mut().is_some_and(change) {
            self.publish(self.run(position));
        }
    }

    /// Gives up any page at all. Only for a directory that is being thrown away.
    pub fn dismantle(&mut self) -> Option<Page> {
        let page = std::iter::from_fn(|| self.subtables.pop()).find_map(|subtable| subtable.page);
        page.inspect(|_| self.pages -= 1)
    }

    /// The occupied slots of all subtables.
    pub fn len(&self) -> usize {
        self.subtables
            .ids()
            .filter_map(|id| self.subtables.get(id))
            .map(|subtable| subtable.len as usize)
            .sum()
    }

    pub fn save(&self, image: &mut ImageWriter) {
        image.numbers([self.roots, self.backed_roots, self.depth as usize]);
        image.list(&self.entries, |image, &id| image.number(id));
        self.subtables.save(image, |image, _, subtable| {
            image.numbers([subtable.len, subtable.depth, subtable.page.is_some().into()]);
            subtable.page.iter().for_each(|page| image.page(page));
        });
    }

    /// It must have no pages.
    pub fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        [self.roots, self.backed_roots] = image.numbers()?;
        self.depth = image.number()?;
        self.entries = image.list(ImageReader::number)?;
        self.subtables = IdVec::default();
        self.subtables.restore(image, |image, _| {
            let [len, depth] = image.numbers()?;
            let page = if image.flag()? { Some(image.page()?) } else { None };
            self.pages += usize::from(page.is_some());
            Some(Subtable { page, len, depth })
        })?;
        self.entries
            .iter()
            .all(|&id| self.subtables.get(id).is_some())
            .then(|| self.publish(0..self.entries.len()))
    }

    fn point(&mut self, entries: Range<usize>, id: SubtableId) {
        self.entries[entries.clone()].fill(id);
        self.publish(entries);
    }

    fn publish(&self, entries: Range<usize>) {
        if let Some(view) = &self.view {
            view.set_directory(&self.entries, entries, &self.subtables);
        }
    }
}
