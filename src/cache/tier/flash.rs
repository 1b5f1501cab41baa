//! What the flash reader and the compactor ask of the cache.

use std::sync::Arc;

use super::record::ItemRecord;
use crate::cache::shard::{Blocked, Shard};
use crate::cache::shard_set::ShardSet;
use crate::cache::table::NewItem;
use crate::cache::{ClassId, Expiry, FlashEntry, Hash, Key, Metadata, NoMemory, Now, Relocation, Stay};

/// The sample of flash picks about `PICKS` entries out of `LOOKED_AT`. A family with a fifth of flash is then known
/// within a tenth.
const PICKS: usize = 2048;
const LOOKED_AT: usize = 16 * PICKS;

/// The items that are on flash, as the index knows them.
pub struct FlashItems {
    shards: Arc<ShardSet>,
}

impl FlashItems {
    pub(in crate::cache) fn new(shards: Arc<ShardSet>) -> Self {
        Self { shards }
    }

    /// Where a key's item is on flash, if it is there, so that it can be read ahead of need.
    pub fn flash_entry(&self, hash: Hash, now: Now) -> Option<FlashEntry> {
        let entry = self.shards.lock_for(hash, now).flash_entries().get(hash);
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
        let mut shard = self.shards.lock_key(key, now);
        let entry = shard.flash_entries().entry_at(key, position, now)?;
        let in_ram = shard.table.find(key).map(|found| shard.table.item(found.handle));
        Some((entry, in_ram.map(|item| (item.meta(), item.class()))))
    }

    /// It rises whenever a deleted prefix or a restart's limit may have hidden records.
    pub fn prefix_deletions(&self) -> u64 {
        self.shards.context.deleted.read().count() + self.shards.context.options.restart_limits.0.len() as u64
    }

    /// Drops the entry for a record found in the log, if a deleted prefix hides it, and holds it to any limit.
    pub fn forget_if_deleted(&self, key: &[u8], position: u64, now: Now) {
        let is_hidden = self.shards.context.deleted.read().covers(key, position);
        if is_hidden || self.shards.context.options.restart_limits.on_flash(key, position) != Expiry::NEVER {
            self.live_entry(self.shards.key(key), position, now);
        }
    }

    /// Calls `decide` under the shard's lock, if the record at `position` is live.
    pub fn relocate(&self, key: Key, position: u64, now: Now, decide: impl FnOnce(FlashEntry) -> Relocation) {
        self.shards.lock_key(key, now).flash_entries().relocate(key, position, now, decide);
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
        let record = record.filter(|record| self.shards.key(record.key).hash.digest() == entry.digest);
        let restore = |shard: &mut Shard, new_item: NewItem| {
            shard.restore(entry.location.position, new_item, stay, now)
        };
        match record.map(|record| record.admit(&self.shards, now, restore)) {
            Some(Ok(())) => {}
            Some(Err(Blocked::NeedsPages)) => return Err(NoMemory),
            _ => self.forget(entry, now),
        }
        Ok(())
    }

    /// Follows a [`Self::restore`] for [`Stay::OneRequest`], once that has run.
    pub fn end_stay(&self, key: Key, entry: FlashEntry, now: Now) {
        self.shards.lock_key(key, now).end_stay(key, entry.location.position, now);
    }

    /// Gives up an item that can't be had from flash.
    pub fn forget(&self, entry: FlashEntry, now: Now) {
        self.shards.lock_for(Hash::from_digest(entry.digest), now).flash_entries().forget_record(entry);
    }

    /// Lets a fetch miss an item that can't be had from flash just now. Says whether it is still there.
    pub fn pass_over(&self, entry: FlashEntry, touch: Option<Expiry>, now: Now) -> bool {
        self.shards.lock_for(Hash::from_digest(entry.digest), now).flash_entries().pass_over(entry, touch)
    }

    /// Some entries, each with how many it stands for. Half of the picks are spread over the items and half over their
    /// bytes, so that a few large items aren't missed.
    pub fn pick_on_flash(&self, now: Now) -> Vec<(FlashEntry, f64)> {
        let shards = self.shards.count();
        let mut picks = Vec::new();
        for shard in 0..shards {
            let (entries, total) = self.first_on_flash(shard, LOOKED_AT / shards, now);
            let count = entries.len() as f64;
            let bytes: f64 = entries.iter().map(|entry| f64::from(entry.location.len)).sum();
            for entry in entries.into_iter().filter(|entry| !entry.expiry.has_passed(now)) {
                let share = (1.0 / count + f64::from(entry.location.len) / bytes) / 2.0;
                let chance = (share * (PICKS / shards) as f64).min(1.0);
                let draw = f64::from(entry.digest as u16) / 65536.0;
                picks.extend((draw < chance).then_some((entry, total as f64 / count / chance)));
            }
        }
        picks
    }

    /// The entries on the first pages of a shard's index, which are as good as random, and how many it has in all.
    fn first_on_flash(&self, shard: usize, wanted: usize, now: Now) -> (Vec<FlashEntry>, u64) {
        let (mut entries, mut total, mut next) = (Vec::new(), 0, Some(0));
        while let Some(position) = next.filter(|_| entries.len() < wanted) {
            let shard = self.shards.lock(shard, now);
            let Some(index) = shard.table.flash() else { break };
            entries.extend(index.entries_at(position).filter(|entry| !entry.in_ram));
            (total, next) = (index.live.only_on_flash(), index.next_position(position));
        }
        (entries, total)
    }
}
