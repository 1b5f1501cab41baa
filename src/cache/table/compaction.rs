//! Emptying a page by moving its chunks to others of their class.

use super::contents::Table;
use super::handle::Handle;
use super::layout::ChunkedValue;
use crate::cache::memory::classes::{Class, ClassSet};

impl Table {
    /// Makes a page spare by moving its chunks to others of its class, if one of these classes has
    /// the room. Returns the class and how many chunks moved.
    pub fn compact(&mut self, among: ClassSet) -> Option<(Class, usize)> {
        let page_id = self.slabs.close_loose_page(among)?;
        let class = self.slabs.class_of(page_id);
        let chunks = self.slabs.chunks_on(page_id).collect::<Vec<_>>();
        for &from in &chunks {
            let to = self.slabs.duplicate(from);
            if self.slabs.classes.holds_items(class) {
                self.item_moved(from, to)
            } else {
                self.piece_moved(from, to)
            }
        }
        self.slabs.retire(page_id);
        Some((class, chunks.len()))
    }

    fn item_moved(&mut self, from: Handle, to: Handle) {
        let item = self.item(to);
        let band = item.band();
        let expiry = item.meta().expiry;
        let chunked = item.chunked();
        self.index.repoint(self.index.entry_of(self.hash_of(to), from), to);
        self.relink(band, to);
        self.slabs.note_expiry(to.page_id(), expiry);
        for piece in chunked.into_iter().flat_map(|chunked| chunked.pieces).flatten() {
            self.set_owner(piece, to);
        }
        if let Some(chain) = chunked.and_then(|chunked| self.chains.get_mut(chunked.chain)) {
            chain.owner = to;
        }
    }

    fn piece_moved(&mut self, from: Handle, to: Handle) {
        let owner = self.owner(to);
        let _change = self.index.view.versions.change(self.hash_of(owner).tag());
        let at = self.slabs.header(owner).body_offset();
        let chunked: &mut ChunkedValue =
            bytemuck::from_bytes_mut(&mut self.slabs.chunk_mut(owner)[at..][..size_of::<ChunkedValue>()]);
        chunked.pieces = { chunked.pieces }.map(|piece| if piece == Some(from) { Some(to) } else { piece });
    }
}
