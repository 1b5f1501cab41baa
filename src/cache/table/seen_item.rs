//! An item as a reader without the lock sees it. [`super::view`] has the rules that make this safe.

use super::bucket::find_unlocked;
use super::handle::{CHUNK_PREFIX, Handle};
use super::layout::{ChunkedValue, HEADER, Header, Metadata, PIECES, Shape};
use super::subtable::IndexConfig;
use super::versions::Stamp;
use super::view::TableView;
use crate::cache::key::{Key, has_words};
use crate::cache::memory::{PAGE, RacyView};

/// An item that was its key's when it was found. Its value is still in the arena, and may change at any time.
pub struct SeenItem<'a> {
    pub handle: Handle,
    pub header: Header,
    pub meta: Metadata,
    pub shape: Shape,
    /// The arena offset of the value, or of its [`ChunkedValue`].
    body: usize,
    stamp: Stamp<'a>,
    view: &'a TableView,
    arena: RacyView<'a>,
}

impl<'a> SeenItem<'a> {
    /// Finds nothing in a table that has missed a flush, and nothing for certain.
    #[inline(always)]
    pub fn find(
        view: &'a TableView,
        arena: RacyView<'a>,
        key: Key,
        config: IndexConfig,
        generation: u32,
    ) -> Option<Self> {
        let stamp = view.versions.begin_read(key.hash.tag())?;
        let (handle, chunk, header) = find_unlocked(
            key.hash,
            view.index_page(key.hash, config)?,
            arena,
            #[inline(always)]
            |handle| {
                let chunk = view.chunk(handle)?;
                let header: Header = arena.read(chunk);
                let prefix_len = key.bytes.len().checked_sub(header.key_len())?;
                let rest_at = |at: usize| u64::from_le(arena.read(chunk + HEADER + at));
                let is_key = has_words(key.bytes, prefix_len..key.bytes.len(), rest_at)
                    && view.is_prefix(header.prefix, key.bytes, prefix_len);
                is_key.then_some((handle, chunk, header))
            },
        )?;
        let meta = header.meta(|at| arena.read(chunk + at));
        let body = chunk + header.body_offset();
        let len = header.short_len().unwrap_or_else(|| arena.read::<ChunkedValue>(body).value_len as usize);
        let item = Self { handle, header, meta, shape: header.shape(len), body, stamp, view, arena };
        (view.generation() == generation && item.is_current()).then_some(item)
    }

    /// Whether it is still its key's item, and all that has been copied from it is right.
    #[inline(always)]
    #[must_use]
    pub fn is_current(&self) -> bool {
        self.stamp.is_current()
    }

    /// The length of what follows its value's whole pages.
    #[inline(always)]
    pub fn rest_len(&self) -> usize {
        self.shape.value_len % PAGE
    }

    /// Fills a buffer of that length. It fails if the view has no room for a piece's page.
    #[inline(always)]
    pub fn copy_rest(&self, mut to: &mut [u8]) -> Option<()> {
        let mut tail = self.body;
        if self.shape.is_chunked() {
            to = copy_pieces(self.view, self.arena, self.body, self.shape, to)?;
            tail += size_of::<ChunkedValue>();
        }
        self.arena.copy(tail, to);
        Some(())
    }
}

/// Returns what is left of the buffer.
#[inline(never)]
fn copy_pieces<'a>(
    view: &TableView,
    arena: RacyView,
    body: usize,
    shape: Shape,
    mut to: &'a mut [u8],
) -> Option<&'a mut [u8]> {
    let pieces = arena.read::<ChunkedValue>(body).pieces;
    for ((piece, len), is_used) in pieces.into_iter().zip(PIECES).zip(shape.pieces().0) {
        if is_used {
            arena.copy(view.chunk(piece?)? + CHUNK_PREFIX, to.split_off_mut(..len)?);
        }
    }
    Some(to)
}
