//! What the flash reader and the compactor ask of the cache.

use super::record::ItemRecord;
use crate::cache::shard::{Blocked, Shard};
use crate::cache::table::NewItem;
use crate::cache::{
    Cache, ClassId, Expiry, FlashEntry, Hash, Key, Metadata, NoMemory, Now, Relocation, Stay,
};

impl Cache {
    /// Where a key's item is on flash, if it is there, so that it can be read ahead of need.
    pub fn flash_entry(&self, hash: Hash, now: Now) -> Option<FlashEntry> {
        let entry = self.lock_for(hash, now).flash_entry(hash);
        entry.filter(|entry| !entry.in_ram && !entry.expiry.has_passed(now))
    }

    /// The entry for a record found in the log, unless the record is dead, and the metadata and class of its
    /// copy in RAM if it has one.
    pub fn live_entry(
        &self,
        key: Key,
        position: u64,
        now: Now,
    ) -> Option<(FlashEntry, Option<(Metadata, ClassId)>)> {
        let mut shard = self.lock_key(key, now);
        let entry = shard.entry_at(key, position, now)?;
        let in_ram = shard.table.find(key).map(|found| shard.table.item(found.handle));
        Some((entry, in_ram.map(|item| (item.meta(), item.class()))))
    }

    /// It rises whenever a deleted prefix or a restart's limit may have hidden records.
    pub fn prefix_deletions(&self) -> u64 {
        self.context.deleted.read().count() + self.options().restart_limits.0.len() as u64
    }

    /// Drops the entry for a record found in the log, if a deleted prefix hides it, and holds it to any limit.
    pub fn forget_if_deleted(&self, key: &[u8], position: u64, now: Now) {
        let is_hidden = self.context.deleted.read().covers(key, position);
        if is_hidden || self.options().restart_limits.on_flash(key, position) != Expiry::NEVER {
            self.live_entry(self.key(key), position, now);
        }
    }

    /// Calls `decide` under the shard's lock, if the record at `position` is live.
    pub fn relocate(&self, key: Key, position: u64, now: Now, decide: impl FnOnce(FlashEntry) -> Relocation) {
        self.lock_key(key, now).relocate(key, position, now, decide);
    }

    /// Finishes a read that [`Wait::Flash`](crate::cache::Wait) asked for. If two keys share a digest, the
    /// record's own comes into RAM. With no sound record the item is forgotten, and with no room it stays on flash.
    pub fn restore(
        &self,
        entry: FlashEntry,
        record: Option<ItemRecord>,
        stay: Stay,
        now: Now,
    ) -> Result<(), NoMemory> {
        let record = record.filter(|record| self.key(record.key).hash.digest() == entry.digest);
        let restore = |shard: &mut Shard, new_item: NewItem| {
            shard.restore(entry.location.position, new_item, stay, now)
        };
        match record.map(|record| self.admit(record, now, restore)) {
            Some(Ok(())) => {}
            Some(Err(Blocked::NeedsPages)) => return Err(NoMemory),
            _ => self.forget(entry, now),
        }
        Ok(())
    }

    /// Follows a [`Cache::restore`] for [`Stay::OneRequest`], once that has run.
    pub fn end_stay(&self, key: Key, entry: FlashEntry, now: Now) {
        self.lock_key(key, now).end_stay(key, entry.location.position, now);
    }

    /// Gives up an item that can't be had from flash.
    pub fn forget(&self, entry: FlashEntry, now: Now) {
        self.lock_for(Hash::from_digest(entry.digest), now).forget_record(entry);
    }

    /// Lets a fetch miss an item that can't be had from flash just now. Says whether it is still there.
    pub fn pass_over(&self, entry: FlashEntry, touch: Option<Expiry>, now: Now) -> bool {
        self.lock_for(Hash::from_digest(entry.digest), now).pass_over(entry, touch)
    }
}
