//! Adding, replacing and removing items, with the index, the queues and the totals kept in step.

use std::sync::Arc;

use super::compressed::{CompressedHeader, DictionaryId};
use super::contents::Table;
use super::handle::{CHUNK_PREFIX, Handle};
use super::index::IndexEntry;
use super::layout::{ChunkedValue, Field, HEADER, Header, Marks, Metadata, PIECES, Shape, rest_of_cas};
use super::new_item::{NewItem, QueuePlacement};
use super::owned_chain::OwnedChain;
use super::queues::Queue;
use super::usage::DictionaryUsage;
use crate::cache::key::Hash;
use crate::cache::memory::{Chain, PAGE, StoredChain};
use crate::cache::time::Expiry;

impl Table {
    /// Adds an item whose key isn't here. Its chunks and an index slot must be free.
    #[inline]
    pub fn insert(&mut self, new_item: &NewItem, shape: Shape, placement: QueuePlacement) -> Handle {
        debug_assert!(self.find(new_item.key).is_none(), "a key would have two items");
        let item = self.build(new_item, shape, placement);
        self.index.insert(new_item.key.hash, item);
        item
    }

    /// Puts a new item in an old one's entry. Its chunks must be free.
    pub fn replace(
        &mut self,
        old: IndexEntry,
        new_item: &NewItem,
        shape: Shape,
        placement: QueuePlacement,
    ) -> Handle {
        debug_assert!(*self.item(old.handle).key() == *new_item.key.bytes);
        self.mark_dirty(new_item.key.hash, old.handle);
        let item = self.build(new_item, shape, placement);
        self.index.repoint(old, item);
        self.destroy(old.handle);
        item
    }

    /// Comes before each change in place of what a reply is made from.
    #[inline(always)]
    fn assert_hidden(&self, hash: Hash) {
        assert!(self.index.view.versions.is_changing(hash.tag()), "a reader could see half of the change");
    }

    /// Says whether it could, which it can't if the item would need another shape.
    pub fn set_cas(&mut self, hash: Hash, item: Handle, cas: u64) -> bool {
        self.assert_hidden(hash);
        self.mark_dirty(hash, item);
        self.slabs.header_mut(item).set_short_cas(cas)
    }

    pub fn set_marks(&mut self, hash: Hash, item: Handle, marks: Marks) {
        self.assert_hidden(hash);
        self.mark_dirty(hash, item);
        self.slabs.header_mut(item).set_marks(marks);
    }

    /// Writes over an item with the same key, if the new one belongs in the same chunk. That spares
    /// the cache misses of unlinking it, which are most of an overwrite's cost. It stays where it is in its queue.
    #[inline(always)]
    pub fn overwrite(&mut self, item: Handle, new_item: &NewItem, queue: Queue) -> bool {
        let old = self.item(item);
        debug_assert!(*old.key() == *new_item.key.bytes);
        let new = self.shape_with(old.shape().prefix, new_item);
        let same_queue = old.queue().is_like(queue);
        let band = old.band();
        let old_size = old.size();
        if new.is_chunked() || band != new.band(&self.slabs.classes) || !same_queue {
            return false;
        }
        if new.size() > old_size && new.size() > self.slabs.chunk_size_of(item) {
            return false;
        }
        self.assert_hidden(new_item.key.hash);
        self.mark_dirty(new_item.key.hash, item);
        self.count_usage(item, DictionaryUsage::remove_item);
        let was = *self.slabs.header(item);
        let mut header = Header::new(new, &new_item.meta, was.reads());
        header.newer = was.newer;
        header.older = was.older;
        header.set(Field::QUEUE, was.get(Field::QUEUE));
        header.set_used(was.was_used());
        self.write(item, header, &new_item.meta, None, new_item.value.rest);
        if new.size() != old_size {
            self.totals.resize(band, old_size, new.size());
        }
        true
    }

    /// Ends the life of a clean item's record, since the item is about to change or to go for good.
    #[inline]
    pub(super) fn mark_dirty(&mut self, hash: Hash, item: Handle) {
        if let Some(flash) = &mut self.flash
            && self.slabs.header(item).is_clean()
        {
            self.slabs.header_mut(item).set_clean(false);
            flash.remove(hash);
        }
    }

    /// Removes an item, with its record if it is clean, and leaves its ghost.
    #[inline]
    pub fn remove(&mut self, hash: Hash, entry: IndexEntry) {
        debug_assert!(self.hash_of(entry.handle) == hash);
        self.mark_dirty(hash, entry.handle);
        self.index.replace_with_ghost(hash, entry, self.slabs.header(entry.handle).reads());
        self.destroy(entry.handle);
    }

    #[inline]
    fn build(&mut self, new_item: &NewItem, shape: Shape, placement: QueuePlacement) -> Handle {
        let mut rest = new_item.value.rest;
        let class = self.own_class(shape);
        let item = self.slabs.allocate(class);
        let chunked = shape.is_chunked().then(|| self.chunked(item, shape, new_item.value.chain, &mut rest));
        let key = new_item.key.bytes;
        debug_assert!(key[..key.len() - shape.key_len] == *self.prefixes.bytes(shape.prefix));
        debug_assert!(shape.chunk_len() <= self.slabs.chunk_size_of(item));
        self.slabs.chunk_mut(item)[HEADER..][..shape.key_len]
            .copy_from_slice(&key[key.len() - shape.key_len..]);
        self.prefixes.add_item(shape.prefix);
        self.write(item, Header::new(shape, &new_item.meta, placement.reads), &new_item.meta, chunked, rest);
        let band = shape.band(&self.slabs.classes);
        self.link(band, placement.queue, item);
        self.totals.add(band, shape.size(), self.slabs.classes.chunk_size(class) + shape.other_room());
        item
    }

    /// Stores the parts of a value that don't go in its item's chunk, and takes them off `rest`.
    fn chunked(
        &mut self,
        item: Handle,
        shape: Shape,
        chain: Option<&Arc<Chain>>,
        rest: &mut &[u8],
    ) -> ChunkedValue {
        let (used, _) = shape.pieces();
        let pieces = std::array::from_fn(|at| {
            let bytes = used[at].then(|| rest.split_off(..PIECES[at])).flatten()?;
            let piece = self.slabs.allocate(self.slabs.classes.of_piece(at));
            self.slabs.chunk_mut(piece)[CHUNK_PREFIX..][..bytes.len()].copy_from_slice(bytes);
            self.set_owner(piece, item);
            Some(piece)
        });
        let pages = shape.value_len / PAGE;
        self.chain_pages += pages;
        let owned = |chain| OwnedChain { stored: StoredChain::new(chain), owner: item, pages: pages as u32 };
        let chain = chain.map_or(0, |chain| self.chains.insert(owned(chain)));
        self.slabs.view.chains.follow(&self.chains);
        ChunkedValue { value_len: shape.value_len as u32, chain, pieces }
    }

    /// Writes all of an item's chunk but its key.
    #[inline(always)]
    fn write(
        &mut self,
        item: Handle,
        header: Header,
        meta: &Metadata,
        chunked: Option<ChunkedValue>,
        tail: &[u8],
    ) {
        let chunk = self.slabs.chunk_mut(item);
        chunk[..HEADER].copy_from_slice(bytemuck::bytes_of(&header));
        let mut at = HEADER + header.key_len();
        let mut put = |bytes: &[u8]| {
            chunk[at..][..bytes.len()].copy_from_slice(bytes);
            at += bytes.len();
        };
        if header.has_flags() {
            put(&meta.flags.to_ne_bytes());
        }
        if header.has_long_cas() {
            put(&rest_of_cas(meta.cas).to_ne_bytes());
        }
        if let Some(chunked) = chunked {
            put(bytemuck::bytes_of(&chunked));
        }
        put(tail);
        self.slabs.note_expiry(item.page_id(), header.expiry());
        self.count_usage(item, DictionaryUsage::add_item);
    }

    #[inline(always)]
    fn count_usage(&mut self, item: Handle, count: fn(&mut DictionaryUsage, DictionaryId, usize, usize)) {
        if let Some(CompressedHeader { dictionary, plain_len }) = self.item(item).compressed_header() {
            let stored_len = self.item(item).value_len();
            count(&mut self.usage, dictionary, plain_len, stored_len);
        }
    }

    /// Frees an item that the index no longer names.
    #[inline]
    pub(super) fn destroy(&mut self, handle: Handle) {
        self.count_usage(handle, DictionaryUsage::remove_item);
        let item = self.item(handle);
        let band = item.band();
        let shape = item.shape();
        let chunked = item.chunked();
        self.unlink(band, handle);
        self.totals.remove(band, shape.size(), self.slabs.chunk_size_of(handle) + shape.other_room());
        self.prefixes.remove_item(shape.prefix);
        self.slabs.free(handle);
        if let Some(ChunkedValue { value_len, chain, pieces }) = chunked {
            for piece in pieces.into_iter().flatten() {
                self.slabs.free(piece);
            }
            self.chain_pages -= value_len as usize / PAGE;
            if chain != 0 {
                self.chains.remove(chain);
            }
        }
    }

    pub fn set_expiry(&mut self, hash: Hash, item: Handle, expiry: Expiry) {
        self.assert_hidden(hash);
        if let Some(flash) = &mut self.flash
            && self.slabs.header(item).is_clean()
        {
            // An entry that doesn't know of a copy in RAM is another key's, with the same digest.
            flash.update(hash, |entry| entry.expiry = if entry.in_ram { expiry } else { entry.expiry });
        }
        self.slabs.header_mut(item).set_expiry(expiry);
        self.slabs.note_expiry(item.page_id(), expiry);
    }
}
