//! Bringing an item from either file into RAM.

use crate::cache::shard::{Blocked, Shard};
use crate::cache::shard_set::ShardSet;
use crate::cache::table::NewItem;
use crate::cache::upload;
use crate::cache::{CompressedHeader, Metadata, Now, Value};

/// An item as storage holds it.
#[derive(Clone, Copy)]
pub struct ItemRecord<'a> {
    pub key: &'a [u8],
    pub meta: Metadata,
    pub value: Value<'a>,
}

/// `-I` limits only what clients store. An item that is here already stays if it takes at most half of the memory.
pub fn has_room_for(shards: &ShardSet, value_len: usize) -> bool {
    value_len <= shards.memory_limit() / 2
}

impl ItemRecord<'_> {
    /// Has `put` store it in its shard, unless it is damaged or too large.
    pub(super) fn admit(
        self,
        shards: &ShardSet,
        now: Now,
        put: impl Fn(&mut Shard, NewItem) -> Result<(), Blocked>,
    ) -> Result<(), Blocked> {
        let ItemRecord { key, meta, value } = self;
        let compressed =
            || value.parts().next().and_then(CompressedHeader::of).map(|compressed| compressed.plain_len);
        let plain_len = if meta.is_compressed { compressed() } else { Some(value.byte_len()) };
        if !plain_len.is_some_and(|len| len >= value.byte_len() && has_room_for(shards, len)) {
            return Err(Blocked::BadRecord);
        }
        let paged = upload::in_pages(shards, value, now).map_err(|_| Blocked::NeedsPages)?;
        let key = shards.key(key);
        let value = paged.as_ref().map_or(value, |paged| paged.as_value());
        shards.with_room(key, now, |shard| put(shard, NewItem { key, meta, value }))
    }
}
