//! A shard's entries for records on flash. [`super::flash`] has the rules that keep an old value from coming back.

use super::context::ShardContext;
use crate::cache::events::FlashEvents;
use crate::cache::flash_log::Relocation;
use crate::cache::key::{Hash, Key};
use crate::cache::request::Miss;
use crate::cache::table::Table;
use crate::cache::table::flash_entry::FlashEntry;
use crate::cache::table::flash_entry::FlashTotals;
use crate::cache::table::index::IndexEntry;
use crate::cache::time::{Expiry, Now};

/// Where a key's item is.
pub enum Lookup {
    InRam(IndexEntry),
    OnFlash(FlashEntry),
    Missing(Miss),
}

/// Borrows a locked shard's flash index. Without a flash tier it is always empty. It changes no item in RAM.
pub struct FlashEntries<'a> {
    table: &'a mut Table,
    events: &'a mut FlashEvents,
    context: &'a ShardContext,
}

impl<'a> FlashEntries<'a> {
    #[inline]
    pub(super) fn new(table: &'a mut Table, events: &'a mut FlashEvents, context: &'a ShardContext) -> Self {
        Self { table, events, context }
    }

    /// Forgets the entries of the regions that the log has dropped.
    pub fn catch_up(&mut self) {
        let (Some(index), Some(log)) = (self.table.flash_mut(), &self.context.flash) else { return };
        index.raise_floor(log.floor());
        let lost = std::mem::take(&mut index.lost);
        self.count_lost(lost);
    }

    pub fn count_lost(&mut self, lost: FlashTotals) {
        self.events.extstore_objects_evicted += lost.only_on_flash();
        self.events.extstore_bytes_evicted += lost.bytes;
    }

    pub fn get(&self, hash: Hash) -> Option<FlashEntry> {
        self.table.flash()?.get(hash)
    }

    /// The entry for a record, unless the record is dead. An entry that turns out to be is dropped.
    pub fn entry_at(&mut self, key: Key, position: u64, now: Now) -> Option<FlashEntry> {
        let mut entry = self.get(key.hash).filter(|entry| entry.location.position == position)?;
        let latest = self.context.options.restart_limits.on_flash(key.bytes, position);
        if latest < entry.expiry {
            entry.expiry = latest;
            self.table.flash_mut()?.update(key.hash, |entry| entry.expiry = latest);
        }
        if entry.expiry.has_passed(now) || self.context.deleted.read().covers(key.bytes, position) {
            self.remove(key.hash);
            return None;
        }
        Some(entry)
    }

    /// For a key that RAM doesn't have.
    pub fn look_up(&mut self, key: Key, miss: Miss, now: Now) -> Lookup {
        // An entry whose item is in RAM is another key's, with the same digest.
        let Some(entry) = self.get(key.hash).filter(|entry| !entry.in_ram) else {
            return Lookup::Missing(miss);
        };
        match self.entry_at(key, entry.location.position, now) {
            Some(entry) => Lookup::OnFlash(entry),
            None if entry.expiry.has_passed(now) => Lookup::Missing(Miss::Expired),
            None => Lookup::Missing(miss),
        }
    }

    #[inline]
    pub fn remove(&mut self, hash: Hash) {
        if let Some(index) = self.table.flash_mut() {
            index.remove(hash);
        }
    }

    pub fn insert(&mut self, entry: FlashEntry) {
        let (Some(index), Some(log)) = (self.table.flash_mut(), &self.context.flash) else { return };
        let floor = log.floor();
        index.raise_floor(floor);
        if index.is_full() {
            log.drop_region(floor);
            index.raise_floor(log.floor());
        }
        index.insert(entry);
    }

    /// Finishes a read that brought nothing to trust.
    pub fn forget_record(&mut self, entry: FlashEntry) {
        let hash = Hash::from_digest(entry.digest);
        if self.get(hash).is_some_and(|current| current.location.position == entry.location.position) {
            self.remove(hash);
            self.events.miss_from_extstore += 1;
        }
    }

    /// Lets a fetch miss an item that can't be read now, and says whether its entry is still there. A touch is answered as a
    /// miss, so the item gets the earlier of its old and new expiry.
    pub fn pass_over(&mut self, entry: FlashEntry, touch: Option<Expiry>) -> bool {
        let hash = Hash::from_digest(entry.digest);
        let Some(index) = self.table.flash_mut().filter(|index| index.get(hash) == Some(entry)) else {
            return false;
        };
        index.update(hash, |entry| entry.expiry = entry.expiry.min(touch.unwrap_or(Expiry::NEVER)));
        true
    }

    /// Lets the compactor decide about a record, if it is live. The check and the move are one step.
    pub fn relocate(
        &mut self,
        key: Key,
        position: u64,
        now: Now,
        decide: impl FnOnce(FlashEntry) -> Relocation,
    ) {
        let Some(entry) = self.entry_at(key, position, now) else { return };
        let relocation = decide(entry);
        // The move may have made the log drop its oldest region, which needn't count this entry as lost.
        self.remove(key.hash);
        match relocation {
            Relocation::Moved { location, was_read, compressed } => {
                if let Some(compressed) = compressed {
                    self.table.usage_mut().note_on_flash(compressed.dictionary, location.position);
                }
                self.insert(FlashEntry { location, was_read, ..entry })
            }
            Relocation::Dropped if entry.in_ram => {}
            Relocation::Dropped => {
                self.events.extstore_objects_evicted += 1;
                self.events.extstore_bytes_evicted += u64::from(entry.location.len);
            }
        }
    }
}
