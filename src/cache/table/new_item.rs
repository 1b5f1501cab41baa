//! An item that has yet to be given its chunks.

use super::compressed::CompressedHeader;
use super::layout::{Metadata, Shape};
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
    #[inline]
    pub fn shape(&self) -> Shape {
        Shape::of(self.key.bytes, self.meta.flags, self.value.byte_len())
    }

    /// The shape that it would have if it weren't compressed, which is what clients are told of.
    #[inline]
    pub fn plain_shape(&self) -> Shape {
        let compressed = self
            .meta
            .is_compressed
            .then(|| self.value.parts().next().and_then(CompressedHeader::of))
            .flatten();
        compressed
            .map_or(self.shape(), |compressed| Shape { value_len: compressed.plain_len, ..self.shape() })
    }
}
