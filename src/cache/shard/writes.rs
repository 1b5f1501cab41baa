//! Putting a new item, or another form of an old one, in a key's place.

use super::lru::Standing;
use super::{Blocked, Shard};
use crate::cache::key::Key;
use crate::cache::memory::PAGE;
use crate::cache::origin::Origin;
use crate::cache::request::{Outcome, Status};
use crate::cache::table::handle::Handle;
use crate::cache::table::index::IndexEntry;
use crate::cache::table::layout::{Metadata, Shape};
use crate::cache::table::queues::Queue;
use crate::cache::table::{Item, NewItem, OwnedValue, QueuePlacement, Value};
use crate::cache::time::Now;

impl Shard {
    /// A live item in RAM. Looking at it has no effect.
    pub fn item(&self, key: Key, now: Now) -> Option<Item<'_>> {
        let item = self.table.item(self.table.find(key)?.handle);
        Some(item).filter(|item| !item.meta().expiry.has_passed(now))
    }

    fn entry_with(&mut self, key: Key, value: &OwnedValue, now: Now) -> Option<IndexEntry> {
        self.find(key, now).ok().filter(|entry| value.is_value_of(&self.table.item(entry.handle)))
    }

    /// Stores the same value in another form, if the item still has the old one. Says whether it did.
    pub fn replace_form(
        &mut self,
        key: Key,
        old: &OwnedValue,
        value: Value,
        is_compressed: bool,
        now: Now,
    ) -> Result<bool, Blocked> {
        let Some(entry) = self.entry_with(key, old, now) else { return Ok(false) };
        let meta = Metadata { is_compressed, ..self.table.item(entry.handle).meta() };
        self.evictor(now).hold(entry.handle);
        let item =
            self.put_new(&NewItem { key, meta, value }, Some(entry), self.origin_of(entry.handle), now)?;
        self.evictor(now).hold(item);
        Ok(true)
    }

    /// Removes an item, if it still has this value.
    pub fn discard(&mut self, key: Key, value: &OwnedValue, now: Now) {
        if let Some(entry) = self.entry_with(key, value, now) {
            self.note_gone(key.hash);
            self.table.remove(key.hash, entry);
        }
    }

    /// Stores a client's item under a new CAS.
    #[inline(always)]
    pub(super) fn write(
        &mut self,
        mut new_item: NewItem,
        old: Option<IndexEntry>,
        origin: Origin,
        chosen_cas: Option<u64>,
        now: Now,
    ) -> Result<Outcome, Blocked> {
        new_item.meta.cas = self.next_cas(chosen_cas);
        let Metadata { cas, expiry, .. } = new_item.meta;
        debug_assert!(new_item.value.rest.len() < PAGE);
        let plain_len = new_item.plain_len();
        let was_there = match old {
            Some(old) => !self.table.header(old.handle).expiry().has_passed(now),
            None => {
                self.flash_entries().get(new_item.key.hash).is_some_and(|entry| !entry.expiry.has_passed(now))
            }
        };
        let item = self.put_new(&new_item, old, origin, now)?;
        if was_there {
            self.tally.note_change(new_item.key.bytes, now);
        }
        debug_assert!(self.flash_entries().get(new_item.key.hash).is_none(), "the old value would come back");
        self.note_store(new_item.key, item, now);
        self.events.total_items += 1;
        let class = self.table.item(item).class_with(plain_len);
        Ok(Outcome { cas, expiry, value_len: plain_len as u32, ..Outcome::new(Status::Done, class) })
    }

    /// Makes a new item the one item with its key, in RAM or on flash.
    #[inline(always)]
    pub(super) fn put_new(
        &mut self,
        new_item: &NewItem,
        old: Option<IndexEntry>,
        origin: Origin,
        now: Now,
    ) -> Result<Handle, Blocked> {
        let item = self.put(new_item, old, origin, now)?;
        // Making room may have sent the old item to flash, even if it was in RAM a moment ago.
        self.flash_entries().remove(new_item.key.hash);
        Ok(item)
    }

    /// Makes a new item the one item with its key in RAM. `old` is the key's entry.
    #[inline(always)]
    pub(super) fn put(
        &mut self,
        new_item: &NewItem,
        old: Option<IndexEntry>,
        origin: Origin,
        now: Now,
    ) -> Result<Handle, Blocked> {
        match old {
            Some(old) if self.overwrite(old.handle, new_item, origin, now) => Ok(old.handle),
            _ => self.put_in_new_chunk(new_item, self.table.shape_for(new_item), old, origin, now),
        }
    }

    /// Writes the new item into the old one's chunk, if it belongs there. Says whether it did.
    #[inline(always)]
    fn overwrite(&mut self, item: Handle, new_item: &NewItem, origin: Origin, now: Now) -> bool {
        let old = *self.table.header(item);
        let queue =
            self.queue_for(new_item.key.bytes, new_item.meta.expiry, self.standing_of(item, origin), now);
        if !self.table.overwrite(item, new_item, queue) {
            return false;
        }
        if self.may_stay(Queue::of(&old), queue) {
            self.note_renewal(item, &old, queue == Queue::Hot, now);
        } else {
            self.table.requeue(item, queue);
        }
        true
    }

    #[inline(never)]
    pub(super) fn put_in_new_chunk(
        &mut self,
        new_item: &NewItem,
        shape: Shape,
        mut old: Option<IndexEntry>,
        origin: Origin,
        now: Now,
    ) -> Result<Handle, Blocked> {
        let key = new_item.key;
        if self.make_room(key.hash, shape, now)? && old.is_some() {
            old = self.table.find(key);
        }
        if old.is_none() && !self.table.index().has_room(key.hash) {
            self.split_full_page(key.hash)?;
        }
        let standing = match old {
            Some(old) => self.standing_of(old.handle, origin),
            None => {
                // Even with no ghost, a fill counts as read once, and so does a loaded item that is marked as fetched.
                let was_read = origin == Origin::Fill || new_item.meta.marks.fetched;
                let reads = self.table.index().ghost_reads(key.hash).unwrap_or(0).max(was_read.into());
                Standing { origin, reads, is_in_use: false }
            }
        };
        let queue = self.queue_for(key.bytes, new_item.meta.expiry, standing, now);
        let placement = QueuePlacement { queue, reads: standing.reads };
        let item = match old {
            Some(old) => self.table.replace(old, new_item, shape, placement),
            None => {
                self.note_new_key(key, shape.size(), now);
                self.table.insert(new_item, shape, placement)
            }
        };
        let partition = self.table.partition_of(item);
        if self.search.is_news(&self.table, partition, placement.queue) {
            self.evictor(now).announce(partition);
        }
        if self.table.index().is_moving() {
            self.table.advance_index(self.context.options.buckets_per_step);
        }
        Ok(item)
    }
}
