//! Moving items between RAM and flash.
//!
//! These rules keep an old value from coming back:
//! - A key is in RAM or in the flash index, never both, and a digest has one entry.
//! - A plain set or delete only drops the entry. All else brings the item into RAM first.
//! - A finished read counts only if the entry still names its position, and positions never repeat.

use super::{Shard, Stall};
use crate::cache::key::{Hash, Key};
use crate::cache::request::Miss;
use crate::cache::table::Draft;
use crate::cache::table::flash_index::{FlashEntry, Tally};
use crate::cache::table::queues::Queue;
use crate::cache::table::slabs::Handle;
use crate::cache::time::Now;

impl Shard {
    pub(super) fn follow_log(&mut self) {
        let (Some(index), Some(log)) = (&mut self.table.flash, &self.shared.flash) else { return };
        index.raise_floor(log.floor());
        let Tally { items, bytes } = std::mem::take(&mut index.lost);
        self.flash_events.extstore_objects_evicted += items;
        self.flash_events.extstore_bytes_evicted += bytes;
    }

    pub fn flash_entry(&self, hash: Hash) -> Option<FlashEntry> {
        self.table.flash.as_ref()?.get(hash)
    }

    pub(super) fn look_on_flash(&mut self, key: Key, miss: Miss, now: Now) -> Result<Miss, FlashEntry> {
        match self.flash_entry(key.hash) {
            Some(entry) if entry.expiry.has_passed(now) => {
                self.forget_on_flash(key.hash);
                Ok(Miss::Expired)
            }
            Some(entry) if self.shared.deleted.read().covers(key.bytes, entry.place.position) => {
                self.forget_on_flash(key.hash);
                Ok(miss)
            }
            Some(entry) => Err(entry),
            None => Ok(miss),
        }
    }

    #[inline]
    pub fn forget_on_flash(&mut self, hash: Hash) {
        if let Some(index) = &mut self.table.flash {
            index.remove(hash);
        }
    }

    /// Copies an item that is about to leave RAM to the log. Returns its length, if it was taken.
    pub(super) fn spill(&mut self, hash: Hash, item: Handle, now: Now) -> Option<usize> {
        self.table.flash.as_ref().filter(|index| index.is_ready())?;
        let item = self.table.item(item);
        let (place, expiry) = (self.shared.flash.as_ref()?.append(&item, now)?, item.meta().expiry);
        self.index_on_flash(FlashEntry { digest: hash.digest(), place, expiry });
        Some(place.len as usize)
    }

    fn index_on_flash(&mut self, entry: FlashEntry) {
        let (Some(index), Some(log)) = (&mut self.table.flash, &self.shared.flash) else { return };
        let floor = log.floor();
        index.raise_floor(floor);
        if index.is_full() {
            log.drop_page(floor);
            index.raise_floor(log.floor());
        }
        index.insert(entry);
    }

    /// Finishes a read of `entry`: its item comes into RAM, or is forgotten if there is none to
    /// trust. Nothing happens if the key was overwritten, deleted or flushed in the meantime.
    pub fn restore(&mut self, entry: FlashEntry, record: Option<&Draft>, now: Now) -> Result<(), Stall> {
        let hash = Hash::from_digest(entry.digest);
        if self.flash_entry(hash).is_none_or(|current| current.place.position != entry.place.position) {
            return Ok(());
        }
        match record.filter(|draft| !self.shared.deleted.read().covers(draft.key.bytes, entry.place.position))
        {
            Some(draft) => {
                self.put(draft, None, now)?;
                self.observer.traffic.misses += 1;
                self.flash_events.recache_from_extstore += 1;
            }
            None => {
                self.forget_on_flash(hash);
                self.flash_events.miss_from_extstore += 1;
            }
        }
        Ok(())
    }

    /// Adds an item from a restart file. They come coldest first, so the cold queue keeps their order.
    pub fn import(&mut self, draft: &Draft, now: Now) -> Result<(), Stall> {
        let handle = self.put(draft, self.table.find(draft.key), now)?;
        let item = self.table.item(handle);
        if item.queue().is_evictable() {
            self.table.requeue(item.lane(), handle, Queue::Cold);
        }
        Ok(())
    }

    /// Adds a flash entry from a restart file or from another shard. Its key isn't in RAM.
    pub fn import_entry(&mut self, entry: FlashEntry) {
        let Some(index) = &mut self.table.flash else { return };
        while index.wants_page()
            && let Some(page) = self.table.slabs.spare.pop().or_else(|| self.shared.pool.take())
        {
            index.add_page(page);
        }
        if index.is_ready() {
            self.index_on_flash(entry);
        }
    }
}
