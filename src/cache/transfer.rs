//! Items that come from or go to storage: flash reads, and the restart file.

use super::shard::{Shard, Stall};
use super::table::Draft;
use super::{
    Cache, DeletedPrefix, Expiry, FlashEntry, Hash, Item, Key, Meta, Now, PAGE, Prefix, Relocation, Shortage,
    Value, Wait,
};

/// An item as storage holds it.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub meta: Meta,
    pub value: Value<'a>,
}

impl Cache {
    /// Where a key's item is on flash, if it is there, so that it can be read ahead of need.
    pub fn flash_entry(&self, hash: Hash, now: Now) -> Option<FlashEntry> {
        let entry = self.lock_for(hash, now).flash_entry(hash);
        entry.filter(|entry| !entry.in_ram && !entry.expiry.has_passed(now))
    }

    /// The entry for a record found in the log, unless the record is dead, and the metadata of its copy
    /// in RAM if it has one.
    pub fn live_entry(&self, key: Key, position: u64, now: Now) -> Option<(FlashEntry, Option<Meta>)> {
        let mut shard = self.lock_for(key.hash, now);
        let entry = shard.entry_at(key, position, now)?;
        Some((entry, shard.table.find(key).map(|found| shard.table.item(found.handle).meta())))
    }

    /// Calls `decide` under the shard's lock, if the record at `position` is live.
    pub fn relocate(&self, key: Key, position: u64, now: Now, decide: impl FnOnce(FlashEntry) -> Relocation) {
        self.lock_for(key.hash, now).relocate(key, position, now, decide);
    }

    /// Finishes a read that [`Wait::Flash`] asked for, with no record if it failed. If two keys share a
    /// digest, the record's own comes into RAM. An item that can't is forgotten, unless waiting would help.
    pub fn restore(&self, entry: FlashEntry, record: Option<Record>, now: Now) -> Result<(), Wait> {
        let record = record.filter(|record| self.key(record.key).hash.digest() == entry.digest);
        let restore = |shard: &mut Shard, draft: Draft| shard.restore(entry.place.position, draft, now);
        match record.map(|record| self.admit(record, now, restore)) {
            Some(Ok(())) => {}
            Some(Err(Stall::NoRoom)) if self.is_held_up() => return Err(Wait::Memory(Shortage::Pages)),
            _ => self.lock_for(Hash::from_digest(entry.digest), now).forget_record(entry),
        }
        Ok(())
    }

    /// Adds an item from a restart file. Says whether it fits.
    pub fn import(&self, record: Record, now: Now) -> bool {
        self.admit(record, now, |shard, draft| shard.import(&draft, now)).is_ok()
    }

    fn admit(
        &self,
        record: Record,
        now: Now,
        put: impl Fn(&mut Shard, Draft) -> Result<(), Stall>,
    ) -> Result<(), Stall> {
        let Record { key, mut meta, value } = record;
        let prefix = || value.parts().next().and_then(Prefix::of).map(|prefix| prefix.plain_len);
        let plain_len = if meta.is_compressed { prefix() } else { Some(value.byte_len()) };
        if !plain_len.is_some_and(|len| len >= value.byte_len() && self.admits(key, meta.flags, len)) {
            return Err(Stall::Full);
        }
        let paged = (value.rest.len() >= PAGE).then(|| self.concatenate(&[value], now));
        let paged = paged.transpose().map_err(|_| Stall::NoRoom)?;
        // `-C` may have changed since the record was written.
        meta.cas = match meta.cas {
            _ if !self.shared.options.uses_cas => 0,
            0 => self.shared.options.first_cas.max(1),
            cas => cas,
        };
        let (key, value) = (self.key(key), paged.as_ref().map_or(value, |paged| paged.as_value()));
        self.with_room(key.hash, now, |shard| put(shard, Draft { key, meta, value }))
    }

    /// Adds a flash entry from a restart file. All of them come before the first item.
    pub fn import_entry(&self, entry: FlashEntry, now: Now) {
        self.lock_for(Hash::from_digest(entry.digest), now).import_entry(entry);
    }

    pub fn import_deleted_prefix(&self, deleted: DeletedPrefix) {
        self.shared.deleted.write().finish(deleted, 0);
    }

    pub fn deleted_prefixes(&self) -> Vec<DeletedPrefix> {
        self.shared.deleted.read().finished().to_vec()
    }

    pub fn pending_flush(&self, now: Now) -> Expiry {
        self.shared.flushes.generation(now);
        self.shared.flushes.pending()
    }

    /// No CAS that the cache has generated is above this.
    pub fn last_cas(&self) -> u64 {
        self.shared.last_cas.0.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Empties the flash index into `save`, but for the items that RAM has too. Nothing else may be using
    /// the cache, now or later.
    pub fn drain_flash_index<E>(
        &self,
        now: Now,
        mut save: impl FnMut(FlashEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        let pool = &self.shared.pool;
        for mut shard in self.each_shard(now) {
            let Some(mut index) = shard.table.flash.take() else { continue };
            let (mut position, mut result) = (Some(0), Ok(()));
            // After a failure it goes on, so that every page is given back.
            while let Some(at) = position {
                let mut live =
                    index.entries_at(at).filter(|entry| !entry.in_ram && !entry.expiry.has_passed(now));
                result = result.and_then(|()| live.try_for_each(&mut save));
                drop(live);
                position = index.directory.next_position(at);
                index
                    .directory
                    .segment_mut(index.directory.find(at))
                    .page
                    .take()
                    .into_iter()
                    .for_each(|page| pool.give_back(page));
            }
            result?;
        }
        Ok(())
    }

    /// Empties RAM into `save`, in the order that eviction would: the most valuable items come last.
    /// Nothing else may be using the cache.
    pub fn drain<E>(&self, now: Now, mut save: impl FnMut(Item) -> Result<(), E>) -> Result<(), E> {
        // Shards hold like shares of the keys, so taking turns keeps their orders in step.
        let mut has_more = true;
        while std::mem::take(&mut has_more) {
            for mut shard in self.each_shard(now) {
                has_more |= shard.drain(now, &mut save)?;
            }
        }
        Ok(())
    }

    /// Gives the pages that draining has freed back to the system. It takes no shard's lock.
    pub fn release_free_memory(&self) {
        self.shared.pool.release_free_pages();
    }
}
