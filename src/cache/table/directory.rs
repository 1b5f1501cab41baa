//! Extendible hashing: finds the page of an index that holds a position.
//!
//! An index is made of pool pages rather than one allocation, so it can grow when memory is full
//! and shrink again. Each page, or *segment*, owns a range of positions. A full one splits in two
//! and nothing else moves.

use std::ops::Range;
use std::sync::Arc;

use super::hints::Hints;
use super::slots::Slots;
use super::subtable::{Subtable, SubtableId, entry_for};
use crate::cache::memory::Page;

pub struct Directory {
    /// `roots << depth` entries, of which each segment has an aligned run.
    entries: Vec<SubtableId>,
    depth: u32,
    segments: Slots<Subtable>,
    roots: usize,
    /// Roots get their pages in order. This many have one.
    backed_roots: usize,
    hints: Option<Arc<Hints>>,
}

impl Directory {
    pub fn new(roots: usize, hints: Option<Arc<Hints>>) -> Self {
        let mut segments = Slots::default();
        let entries =
            (0..roots).map(|_| segments.insert(Subtable { page: None, len: 0, depth: 0 })).collect();
        Self { entries, depth: 0, segments, roots, backed_roots: 0, hints }
    }

    #[inline]
    pub fn find(&self, position: u32) -> SubtableId {
        self.entries[entry_for(position, self.entries.len())]
    }

    #[inline]
    pub fn segment(&self, id: SubtableId) -> &Subtable {
        &self.segments[id]
    }

    #[inline]
    pub fn segment_mut(&mut self, id: SubtableId) -> &mut Subtable {
        &mut self.segments[id]
    }

    pub fn roots(&self) -> usize {
        self.roots
    }

    pub fn pages(&self) -> usize {
        self.segments.len() + self.backed_roots - self.roots
    }

    #[inline]
    pub fn lacks_root(&self) -> bool {
        self.backed_roots < self.roots
    }

    pub fn missing_roots(&self) -> usize {
        self.roots - self.backed_roots
    }

    /// Gives a page to the next root. No segment may split until all have one.
    pub fn back_root(&mut self, mut page: Page) {
        page.fill(0);
        self.segments[self.entries[self.backed_roots]].page = Some(page);
        self.publish(self.backed_roots..self.backed_roots + 1);
        self.backed_roots += 1;
    }

    /// The entries of the segment that holds a position.
    fn run(&self, position: u32) -> Range<usize> {
        let len = 1 << (self.depth - self.segment(self.find(position)).depth);
        let start = entry_for(position, self.entries.len()) / len * len;
        start..start + len
    }

    /// The first position after the segment that holds this one.
    pub fn next_position(&self, position: u32) -> Option<u32> {
        (self.run(position).end << 32).div_ceil(self.entries.len()).try_into().ok()
    }

    /// Points the upper half of a segment's range at a new, empty one. Returns the old and the new.
    pub fn split(&mut self, position: u32, mut page: Page) -> (SubtableId, SubtableId) {
        let old = self.find(position);
        if self.segments[old].depth == self.depth {
            self.entries = self.entries.iter().flat_map(|&id| [id, id]).collect();
            self.depth += 1;
            self.publish(0..self.entries.len());
        }
        let run = self.run(position);
        page.fill(0);
        self.segments[old].depth += 1;
        let new =
            self.segments.insert(Subtable { page: Some(page), len: 0, depth: self.segments[old].depth });
        self.point(run.start + run.len() / 2..run.end, new);
        (old, new)
    }

    /// The segment that a position's could merge with.
    pub fn buddy(&self, position: u32) -> Option<SubtableId> {
        let run = self.run(position);
        let depth = self.segment(self.find(position)).depth;
        let buddy = (depth > 0).then(|| self.entries[run.start ^ run.len()])?;
        (self.segments[buddy].depth == depth).then_some(buddy)
    }

    /// Gives its buddy's range to a position's segment. The caller empties and removes the buddy.
    pub fn merge(&mut self, position: u32) {
        let id = self.find(position);
        self.segments[id].depth -= 1;
        self.point(self.run(position), id);
    }

    pub fn remove(&mut self, id: SubtableId) -> Option<Page> {
        self.segments.remove(id).page
    }

    /// Lets `change` put the contents of a position's page elsewhere in the arena.
    pub fn relocate(&mut self, position: u32, change: impl FnOnce(&mut Page) -> bool) {
        if self.segment_mut(self.find(position)).page.as_mut().is_some_and(change) {
            self.publish(self.run(position));
        }
    }

    /// Gives up any page at all. Only for a directory that is being thrown away.
    pub fn dismantle(&mut self) -> Option<Page> {
        let page = std::iter::from_fn(|| self.segments.pop()).find_map(|segment| segment.page);
        self.roots = self.backed_roots;
        page
    }

    fn point(&mut self, entries: Range<usize>, id: SubtableId) {
        self.entries[entries.clone()].fill(id);
        self.publish(entries);
    }

    fn publish(&self, entries: Range<usize>) {
        let Some(hints) = &self.hints else { return };
        hints.set_directory_len(self.entries.len());
        for entry in entries {
            hints.set_directory_entry(entry, self.entries[entry], &self.segments);
        }
    }
}
