//! An item as its readers see it.

use std::sync::Arc;

use super::compressed::CompressedHeader;
use super::contents::Table;
use super::flash_index::FlashIndex;
use super::handle::{CHUNK_PREFIX, Handle};
use super::layout::{ChunkedValue, HEADER, Header, Metadata, PIECES, Shape, nominal_size};
use super::prefixes::WholeKey;
use super::queues::Queue;
use crate::cache::class_id::ClassId;
use crate::cache::memory::Chain;
use crate::cache::memory::classes::SizeBand;

/// A stored item, borrowed from its locked shard.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    header: &'a Header,
    chunk: &'a [u8],
    table: &'a Table,
}

impl Table {
    #[inline(always)]
    pub fn item(&self, handle: Handle) -> Item<'_> {
        let chunk = self.slabs.chunk(handle);
        Item { header: bytemuck::from_bytes(&chunk[..HEADER]), chunk, table: self }
    }
}

impl<'a> Item<'a> {
    #[inline(always)]
    pub fn key(&self) -> WholeKey {
        self.table.prefixes.join(self.header.prefix, &self.chunk[HEADER..][..self.header.key_len()])
    }

    #[inline(always)]
    pub fn meta(&self) -> Metadata {
        self.header.meta(|at| bytemuck::pod_read_unaligned(&self.chunk[at..][..4]))
    }

    /// The start of its key that is stored as a number.
    pub(in crate::cache) fn prefix(&self) -> &'a [u8] {
        self.table.prefixes.bytes(self.header.prefix)
    }

    #[inline]
    pub fn is_compressed(&self) -> bool {
        self.header.is_compressed()
    }

    /// What its value starts with, if that is compressed.
    #[inline]
    pub fn compressed_header(&self) -> Option<CompressedHeader> {
        #[inline(never)]
        fn read(item: Item) -> CompressedHeader {
            let start = item.short_value().or_else(|| item.parts().next());
            start.and_then(CompressedHeader::of).expect("a value is checked before it is stored")
        }
        self.is_compressed().then(|| read(*self))
    }

    /// The length of the value that a client gets.
    #[inline]
    pub fn plain_len(&self) -> usize {
        self.compressed_header().map_or_else(|| self.value_len(), |compressed| compressed.plain_len)
    }

    /// The class and the size that clients are told of, which compression doesn't change.
    pub fn plain_class_and_size(&self) -> (ClassId, usize) {
        (self.class_with(self.plain_len()), self.plain_size())
    }

    pub fn plain_size(&self) -> usize {
        nominal_size(self.prefix().len() + self.header.key_len(), self.meta().flags, self.plain_len())
    }

    /// The class that it would be in with a value of this length.
    #[inline(always)]
    pub fn class_with(&self, value_len: usize) -> ClassId {
        self.table.class_id_for(self.shape().with_value_len(value_len))
    }

    /// The length of the value as it is stored.
    #[inline]
    pub fn value_len(&self) -> usize {
        self.header.short_len().unwrap_or_else(|| self.stored_chunked().value_len as usize)
    }

    /// The bytes that statistics charge to it.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.shape().size()
    }

    #[inline(always)]
    pub fn class(&self) -> ClassId {
        self.table.class_id_for(self.shape())
    }

    #[inline]
    pub(in crate::cache) fn band(&self) -> SizeBand {
        self.shape().band(&self.table.slabs.classes)
    }

    /// The bytes that it needs of its own chunk.
    pub fn chunk_len(&self) -> usize {
        self.shape().chunk_len()
    }

    #[inline]
    pub fn queue(&self) -> Queue {
        Queue::of(self.header)
    }

    #[inline]
    pub fn reads(&self) -> u8 {
        self.header.reads()
    }

    /// Whether flash has a record that stands for it too.
    pub fn is_on_flash(&self) -> bool {
        let entry = |flash: &FlashIndex| flash.get(self.table.hasher.hash(&self.key()));
        self.header.is_clean() && self.table.flash.as_ref().and_then(entry).is_some_and(|entry| entry.in_ram)
    }

    /// The whole value, if it is in one place.
    #[inline]
    pub fn short_value(&self) -> Option<&'a [u8]> {
        self.header.short_len().map(|len| &self.chunk[self.header.body_offset()..][..len])
    }

    /// The pages that the value starts with, if it fills any.
    #[inline]
    pub fn chain(&self) -> Option<&'a Arc<Chain>> {
        self.table.chains.get(self.chunked()?.chain).map(|chain| chain.stored.chain())
    }

    /// The value after its chain: less than a page.
    pub fn rest(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let slabs = &self.table.slabs;
        let pieces = self.chunked().map_or([None; 3], |chunked| chunked.pieces).into_iter().zip(PIECES);
        let pieces = pieces.filter_map(move |(piece, len)| Some(&slabs.chunk(piece?)[CHUNK_PREFIX..][..len]));
        let after_chunked = self.header.body_offset() + size_of::<ChunkedValue>();
        pieces.chain([self
            .short_value()
            .unwrap_or_else(|| &self.chunk[after_chunked..self.shape().chunk_len()])])
    }

    /// The whole value, in order.
    pub fn parts(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.chain().into_iter().flat_map(|chain| chain.parts()).chain(self.rest())
    }

    #[inline(always)]
    pub(super) fn shape(&self) -> Shape {
        self.header.shape(self.value_len())
    }

    #[inline]
    pub(super) fn chunked(&self) -> Option<ChunkedValue> {
        self.header.short_len().is_none().then(|| self.stored_chunked())
    }

    #[inline]
    fn stored_chunked(&self) -> ChunkedValue {
        *bytemuck::from_bytes(&self.chunk[self.header.body_offset()..][..size_of::<ChunkedValue>()])
    }
}
