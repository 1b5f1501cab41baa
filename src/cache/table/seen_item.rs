//! An item as a reader without the lock sees it. [`super::view`] has the rules that make this safe.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::bucket::find_unlocked;
use super::handle::{CHUNK_PREFIX, Handle};
use super::layout::{ChunkedValue, HEADER, Header, Metadata, PIECES, Shape};
use super::subtable::IndexConfig;
use super::versions::Stamp;
use super::view::TableView;
use crate::cache::key::{Key, has_words};
use crate::cache::memory::{PAGE, RacyView};

/// Where the index has said that an item with some key's tag is. It may be another key's, or out of date.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub handle: Handle,
    /// Its arena offset.
    pub chunk: usize,
    /// From before the index was read.
    pub stamp: Stamp,
}

/// An item whose key and header have been validated. Its value hasn't been copied yet, and may still change.
pub struct SeenItem<'a> {
    pub sighting: Sighting,
    pub header: Header,
    pub meta: Metadata,
    pub shape: Shape,
    view: &'a TableView,
    arena: RacyView<'a>,
}

impl Sighting {
    /// Looks at each entry with a key's tag.
    #[inline(never)]
    pub fn search(view: &TableView, arena: RacyView, key: Key, config: IndexConfig) -> Option<Self> {
        let stamp = view.versions.begin_read(key.hash.tag())?;
        find_unlocked(key.hash, view.index_page(key.hash, config)?, arena, |handle| {
            let sighting = Self { handle, chunk: view.chunk(handle)?, stamp };
            sighting.has_key(&sighting.header(arena), key.bytes, view, arena).then_some(sighting)
        })
    }

    /// It may be any bytes.
    #[inline(always)]
    pub fn header(self, arena: RacyView) -> Header {
        Header::read(|at| arena.read(self.chunk + at))
    }

    /// The arena offset of what follows its key and metadata.
    #[inline(always)]
    fn body(self, header: &Header) -> usize {
        self.chunk + header.body_offset()
    }

    #[inline(always)]
    fn has_key(self, header: &Header, key: &[u8], view: &TableView, arena: RacyView) -> bool {
        let Some(prefix_len) = key.len().checked_sub(header.key_len()) else { return false };
        has_words(key, prefix_len..key.len(), |at| u64::from_le(arena.word(self.chunk + HEADER + at)))
            && view.is_prefix(header.prefix, key, prefix_len)
    }

    /// Starts loading the parts of a large value that a get copies.
    pub fn prefetch_value(self, view: &TableView, arena: RacyView) {
        let header = self.header(arena);
        if header.short_len().is_some() {
            return;
        }
        view.chains.prefetch(arena.read::<ChunkedValue>(self.body(&header)).chain);
        for part in chunked_parts(view, arena, self.body(&header)).into_iter().flatten() {
            part.step_by(64).for_each(|offset| arena.prefetch(offset));
        }
    }

    /// The item, if it is this key's and its table has caught up with this flush. `view` is the one that it was sighted in.
    #[inline(always)]
    pub fn item<'a>(
        self,
        key: &[u8],
        view: &'a TableView,
        arena: RacyView<'a>,
        generation: u32,
    ) -> Option<SeenItem<'a>> {
        let header = self.header(arena);
        if !self.has_key(&header, key, view, arena) {
            return None;
        }
        let meta = header.meta(|at| arena.read(self.chunk + at));
        let chunked_len = || arena.read::<ChunkedValue>(self.body(&header)).value_len as usize;
        let shape = header.shape(header.short_len().unwrap_or_else(chunked_len));
        let item = SeenItem { sighting: self, header, meta, shape, view, arena };
        (view.generation() == generation && item.is_current()).then_some(item)
    }
}

impl SeenItem<'_> {
    /// Whether it is still its key's item, and all that has been copied from it is right.
    #[inline(always)]
    #[must_use]
    pub fn is_current(&self) -> bool {
        self.view.versions.is_current(self.sighting.stamp)
    }

    /// The length of what follows its value's whole pages.
    #[inline(always)]
    pub fn rest_len(&self) -> usize {
        self.shape.value_len % PAGE
    }

    /// Where the parts of a value that is chunked are.
    #[cfg(test)]
    pub fn parts(&self) -> Option<ArrayVec<Range<usize>, 4>> {
        let body = self.sighting.body(&self.header);
        self.shape.is_chunked().then(|| chunked_parts(self.view, self.arena, body))?
    }

    /// Copies that many bytes. It fails if a piece's page isn't in the view, or a write has garbled the lengths.
    #[inline(always)]
    pub fn copy_rest(&self, to: &mut [u8]) -> Option<()> {
        let body = self.sighting.body(&self.header);
        if self.shape.is_chunked() {
            return copy_chunked(self.view, self.arena, body, to);
        }
        self.arena.copy(body, to);
        Some(())
    }
}

/// Where the pieces and the tail of a value are, given the arena offset of its [`ChunkedValue`]. They add up to less than a page.
fn chunked_parts(view: &TableView, arena: RacyView, body: usize) -> Option<ArrayVec<Range<usize>, 4>> {
    let ChunkedValue { value_len, pieces, .. } = arena.read(body);
    let mut left = value_len as usize % PAGE;
    let mut parts = ArrayVec::new();
    for (piece, len) in pieces.into_iter().zip(PIECES) {
        if let Some(piece) = piece {
            let start = view.chunk(piece)? + CHUNK_PREFIX;
            parts.push(start..start + len);
            left = left.checked_sub(len)?;
        }
    }
    let tail = body + size_of::<ChunkedValue>();
    parts.push(tail..tail + left);
    Some(parts)
}

#[inline(never)]
fn copy_chunked(view: &TableView, arena: RacyView, body: usize, mut to: &mut [u8]) -> Option<()> {
    for part in chunked_parts(view, arena, body)? {
        arena.copy(part.start, to.split_off_mut(..part.len())?);
    }
    Some(())
}
