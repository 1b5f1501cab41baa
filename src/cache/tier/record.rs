//! Bringing an item from either file into RAM.

use crate::cache::shard::{Blocked, Shard};
use crate::cache::table::NewItem;
use crate::cache::{Cache, CompressedHeader, Metadata, Now, PAGE, Value};

/// An item as storage holds it.
#[derive(Clone, Copy)]
pub struct ItemRecord<'a> {
    pub key: &'a [u8],
    pub meta: Metadata,
    pub value: Value<'a>,
}

impl Cache {
    /// `-I` limits only what clients store. An item that is here already stays if it takes at most half of the memory.
    pub fn has_room_for(&self, value_len: usize) -> bool {
        value_len <= self.memory_limit() / 2
    }

    pub(super) fn admit(
        &self,
        record: ItemRecord,
        now: Now,
        put: impl Fn(&mut Shard, NewItem) -> Result<(), Blocked>,
    ) -> Result<(), Blocked> {
        let ItemRecord { key, meta, value } = record;
        let compressed =
            || value.parts().next().and_then(CompressedHeader::of).map(|compressed| compressed.plain_len);
        let plain_len = if meta.is_compressed { compressed() } else { Some(value.byte_len()) };
        if !plain_len.is_some_and(|len| len >= value.byte_len() && self.has_room_for(len)) {
            return Err(Blocked::BadRecord);
        }
        let paged = (value.rest.len() >= PAGE).then(|| self.concatenate(&[value], now));
        let paged = paged.transpose().map_err(|_| Blocked::NeedsPages)?;
        let key = self.key(key);
        let value = paged.as_ref().map_or(value, |paged| paged.as_value());
        self.with_room(key, now, |shard| put(shard, NewItem { key, meta, value }))
    }
}
