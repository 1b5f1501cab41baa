//! An item that has yet to be given its chunks.

use super::compressed::CompressedHeader;
use super::layout::Metadata;
use super::queues::Queue;
use super::value::Value;
use crate::cache::key::Key;

/// An item that is about to be stored. Its value's `rest` is less than a page.
pub struct NewItem<'a> {
    pub key: Key<'a>,
    pub meta: Metadata,
    pub value: Value<'a>,
}

/// Where a new item starts in the order of eviction.
#[derive(Clone, Copy)]
pub struct QueuePlacement {
    pub queue: Queue,
    /// How often its key has been read.
    pub reads: u8,
}

impl NewItem<'_> {
    /// The length of the value that a client gets.
    #[inline]
    pub fn plain_len(&self) -> usize {
        let compressed = self
            .meta
            .is_compressed
            .then(|| self.value.parts().next().and_then(CompressedHeader::of))
            .flatten();
        compressed.map_or(self.value.byte_len(), |compressed| compressed.plain_len)
    }
}
