//! Moving items between RAM and flash.
//!
//! An item that is read from flash comes into RAM as a *clean* copy, and its record stays valid. Evicting
//! it again writes nothing. These rules keep an old value from coming back:
//! - A key that is in RAM has a flash entry only while its item is clean. Any change but to the expiry,
//!   which the entry holds too, drops the entry under the same lock.
//! - A plain set or delete only drops the entry. All else brings the item into RAM first.
//! - A finished read or move counts only if the entry still names the position that it started from, and
//!   no deleted prefix covers that. Positions never repeat, and a flush replaces the whole index.

use super::{Blocked, Shard};
use crate::cache::flash_log::{Appended, Spill};
use crate::cache::key::{Hash, Key};
use crate::cache::origin::Origin;
use crate::cache::request::Stay;
use crate::cache::table::flash_entry::FlashEntry;
use crate::cache::table::handle::Handle;
use crate::cache::table::{NewItem, OwnedValue};
use crate::cache::time::Now;

/// The chance of a read is learned by size, so a flood's stands for all who share that. A write budget goes to
/// written items and protected families first, as if theirs were so many times higher.
const PROTECTED_WORTH: f32 = 16.0;

impl Shard {
    /// Sees to it that flash has an item that is about to leave RAM. Returns the bytes copied, if it has.
    pub(super) fn spill(&mut self, hash: Hash, handle: Handle, now: Now) -> Option<usize> {
        self.table.flash().filter(|index| index.is_ready())?;
        let header = *self.table.header(handle);
        self.table.header_mut(handle).set_clean(false);
        let index = self.table.flash_mut()?;
        if header.is_clean() && index.get(hash).is_some_and(|entry| entry.in_ram) {
            let was_read = header.marks().fetched;
            index.update(hash, |entry| (entry.in_ram, entry.was_read) = (false, entry.was_read || was_read));
            return Some(0);
        }
        let reads = header.reads();
        let age = header.accessed().age(now);
        let item = self.table.item(handle);
        let family = self.tally.families().of(&item.key());
        let is_protected =
            self.origin_of(handle) == Origin::Written || self.tracker.policy.protection.covers(family);
        let favour = if is_protected { PROTECTED_WORTH } else { 1.0 };
        let worth = self.tracker.policy.scores.of_writing(item.size(), reads, age) * favour;
        let Appended { location, copy } = self.context.flash.as_ref()?.append(Spill { item, worth }, now)?;
        self.flash_copies
            .extend(copy.map(|copy| self.context.flash_copies.begin(copy, OwnedValue::of(&item))));
        let expiry = item.meta().expiry;
        if let Some(compressed) = item.compressed_header() {
            self.table.usage_mut().note_on_flash(compressed.dictionary, location.position);
        }
        self.flash_entries().insert(FlashEntry {
            digest: hash.digest(),
            location,
            expiry,
            was_read: false,
            in_ram: false,
        });
        Some(location.len as usize)
    }

    /// Finishes a read of the record at `position`: its item comes into RAM. Nothing happens if the key was
    /// overwritten, deleted, flushed or moved in the meantime, or another read finished first.
    pub fn restore(
        &mut self,
        position: u64,
        mut new_item: NewItem,
        stay: Stay,
        now: Now,
    ) -> Result<(), Blocked> {
        let Some(entry) = self.flash_entries().entry_at(new_item.key, position, now) else { return Ok(()) };
        if self.table.find(new_item.key).is_some() {
            return Ok(());
        }
        new_item.meta.cas = self.context.options.cas_of_stored(new_item.meta.cas);
        new_item.meta.expiry = entry.expiry;
        // A record doesn't say, and a mark too many costs at most an early miss.
        new_item.meta.is_limited = true;
        new_item.meta.marks.fetched |= entry.was_read;
        let traffic = self.tracker.traffic;
        self.is_borrowing = stay == Stay::OneRequest;
        // Flash still has it, so RAM loses nothing by giving it up.
        let item = self.put(&new_item, None, Origin::Fill, now);
        self.is_borrowing = false;
        let item = item?;
        // Making room may have pushed the entry out of the index.
        if let Some(index) = self.table.flash_mut()
            && index.get(new_item.key.hash).is_some_and(|entry| entry.location.position == position)
        {
            index.update(new_item.key.hash, |entry| entry.in_ram = true);
            self.table.header_mut(item).set_clean(true);
        }
        self.evictor(now).hold(item);
        match stay {
            Stay::OneRequest => self.tracker.traffic = traffic,
            Stay::UntilEvicted => {
                self.tracker.traffic.misses += 1;
                self.tracker.traffic.from_flash += 1;
                self.flash_events.recache_from_extstore += 1;
            }
        }
        Ok(())
    }

    /// Ends a stay of [`Stay::OneRequest`], unless another request has used or changed the item meanwhile.
    pub fn end_stay(&mut self, key: Key, position: u64, now: Now) {
        let Some(found) = self.table.find(key) else { return };
        let header = *self.table.header(found.handle);
        let is_copy = |entry: FlashEntry| entry.in_ram && entry.location.position == position;
        if header.is_clean() && !header.was_used() && self.flash_entries().get(key.hash).is_some_and(is_copy)
        {
            self.spill(key.hash, found.handle, now);
            self.table.remove(key.hash, found);
        }
    }
}
