//! An item as its readers see it.

use std::sync::Arc;

use super::Table;
use super::flash_index::FlashIndex;
use super::layout::{HEADER, Header, Meta, PIECES, Shape, Spread};
use super::queues::Queue;
use super::slabs::{CHUNK_PREFIX, Handle};
use crate::cache::classes::{Class, Lane};
use crate::cache::memory::{Chain, StoredChain};

/// A stored item, borrowed from its locked shard.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    header: &'a Header,
    chunk: &'a [u8],
    table: &'a Table,
}

impl<'a> Item<'a> {
    #[inline]
    pub(super) fn new(table: &'a Table, handle: Handle) -> Self {
        let chunk = table.slabs.chunk(handle);
        Self { header: bytemuck::from_bytes(&chunk[..HEADER]), chunk, table }
    }

    #[inline]
    pub fn key(&self) -> &'a [u8] {
        &self.chunk[HEADER..][..self.header.key_len()]
    }

    #[inline]
    pub fn meta(&self) -> Meta {
        let header = self.header;
        let stored_flags = || bytemuck::pod_read_unaligned(&self.chunk[HEADER + header.key_len()..][..4]);
        Meta {
            flags: if header.has_flags() { stored_flags() } else { 0 },
            cas: header.cas,
            expiry: header.expiry(),
            accessed: header.accessed(),
            marks: header.marks(),
        }
    }

    #[inline]
    pub fn value_len(&self) -> usize {
        self.header.short_len().unwrap_or_else(|| self.stored_spread().value_len as usize)
    }

    /// The bytes that statistics charge to it.
    pub fn size(&self) -> usize {
        self.shape().size()
    }

    #[inline]
    pub fn class(&self) -> Class {
        self.table.class_for(self.shape())
    }

    #[inline]
    pub(in crate::cache) fn lane(&self) -> Lane {
        self.shape().lane(&self.table.slabs.classes)
    }

    #[inline]
    pub fn queue(&self) -> Queue {
        Queue::of(self.header)
    }

    /// Whether flash has a record that stands for it too.
    pub fn is_on_flash(&self) -> bool {
        let entry = |flash: &FlashIndex| flash.get(self.table.hasher.hash(self.key()));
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
        self.table.chains.get(self.spread()?.chain).map(StoredChain::chain)
    }

    /// The value after its chain: less than a page.
    pub fn rest(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let slabs = &self.table.slabs;
        let pieces = self.spread().map_or([None; 3], |spread| spread.pieces).into_iter().zip(PIECES);
        let pieces = pieces.filter_map(move |(piece, len)| Some(&slabs.chunk(piece?)[CHUNK_PREFIX..][..len]));
        let after_spread = self.header.body_offset() + size_of::<Spread>();
        pieces.chain([self
            .short_value()
            .unwrap_or_else(|| &self.chunk[after_spread..self.shape().chunk_len()])])
    }

    /// The whole value, in order.
    pub fn parts(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.chain().into_iter().flat_map(|chain| chain.parts()).chain(self.rest())
    }

    #[inline]
    pub(super) fn shape(&self) -> Shape {
        Shape {
            key_len: self.header.key_len(),
            has_flags: self.header.has_flags(),
            value_len: self.value_len(),
        }
    }

    #[inline]
    pub(super) fn spread(&self) -> Option<Spread> {
        self.header.short_len().is_none().then(|| self.stored_spread())
    }

    #[inline]
    fn stored_spread(&self) -> Spread {
        *bytemuck::from_bytes(&self.chunk[self.header.body_offset()..][..size_of::<Spread>()])
    }
}

/// A value on its way in: whole pages, then the rest.
#[derive(Clone, Copy, Default)]
pub struct Value<'a> {
    pub chain: Option<&'a Arc<Chain>>,
    pub rest: &'a [u8],
}

impl<'a> Value<'a> {
    #[inline]
    pub fn byte_len(&self) -> usize {
        self.chain.map_or(0, |chain| chain.byte_len()) + self.rest.len()
    }

    pub fn parts(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.chain.into_iter().flat_map(|chain| chain.parts()).chain([self.rest])
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    #[inline]
    fn from(rest: &'a [u8]) -> Self {
        Self { chain: None, rest }
    }
}
