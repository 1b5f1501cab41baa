//! Handles: the four-byte names of chunks, which the index and the queues hold in place of pointers.

use std::num::NonZeroU32;

use bytemuck::{PodInOption, ZeroableInOption};

use crate::cache::memory::PAGE;
use crate::cache::memory::classes::ALIGN;

/// Every chunk starts with two words. In a free chunk they are 0 and the next free offset; in a
/// piece, 1 and its item's handle; in an item, the start of its header.
pub const CHUNK_PREFIX: usize = 8;

const OFFSET_BITS: u32 = (PAGE / ALIGN).ilog2();

/// The most pages that handles can name: 8 GiB per shard.
pub const MAX_PAGES: usize = 1 << (u32::BITS - OFFSET_BITS);

/// A chunk's place: an id in the shard's own list of pages, and an offset in that page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Handle(NonZeroU32);

#[allow(unsafe_code)]
// SAFETY: `Handle` is a transparent `NonZeroU32`, so `None` is all zeros.
unsafe impl ZeroableInOption for Handle {}
#[allow(unsafe_code)]
// SAFETY: and every other four bytes are a valid `Some`.
unsafe impl PodInOption for Handle {}

impl Handle {
    pub(super) fn new(page_id: u32, offset: usize) -> Self {
        Self(NonZeroU32::new(page_id << OFFSET_BITS | (offset / ALIGN) as u32).expect("id 0 is never used"))
    }

    /// As an image has it, where 0 is none.
    pub(super) fn from_number(number: u32) -> Option<Self> {
        NonZeroU32::new(number).map(Self)
    }

    pub(super) fn number(handle: Option<Self>) -> u32 {
        handle.map_or(0, |handle| handle.0.get())
    }

    #[inline]
    pub fn page_id(self) -> u32 {
        self.0.get() >> OFFSET_BITS
    }

    #[inline]
    pub fn offset(self) -> usize {
        self.0.get() as usize * ALIGN % PAGE
    }
}
