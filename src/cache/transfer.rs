//! Items that come from or go to storage: flash reads, and the restart file.

use super::shard::{Shard, Stall};
use super::table::Draft;
use super::{Cache, DeletedPrefix, Expiry, FlashEntry, Hash, Item, Key, Meta, Now, PAGE, Value};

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
        self.lock_for(hash, now).flash_entry(hash).filter(|entry| !entry.expiry.has_passed(now))
    }

    /// The entry for a record found in the log, unless the record is dead.
    pub fn live_entry(&self, key: Key, position: u64, now: Now) -> Option<FlashEntry> {
        let entry = self.flash_entry(key.hash, now).filter(|entry| entry.place.position == position);
        entry.filter(|_| !self.shared.deleted.read().covers(key.bytes, position))
    }

    /// Finishes a read that [`super::Wait::Flash`] asked for, with no record if it failed. Either way
    /// the entry is gone afterwards. If two keys share a digest, the record's own comes into RAM.
    pub fn restore(&self, entry: FlashEntry, record: Option<Record>, now: Now) {
        // The entry's expiry is the one that a restart adjusts.
        let restored = record
            .filter(|record| self.key(record.key).hash.digest() == entry.digest)
            .map(|record| Record { meta: Meta { expiry: entry.expiry, ..record.meta }, ..record })
            .is_some_and(|record| {
                self.admit(record, now, |shard, draft| shard.restore(entry, Some(draft), now))
            });
        if !restored {
            // Forgetting never stalls.
            let _ = self.lock_for(Hash::from_digest(entry.digest), now).restore(entry, None, now);
        }
    }

    /// Adds an item from a restart file. Says whether it fits.
    pub fn import(&self, record: Record, now: Now) -> bool {
        self.admit(record, now, |shard, draft| shard.import(draft, now))
    }

    fn admit(&self, record: Record, now: Now, put: impl Fn(&mut Shard, &Draft) -> Result<(), Stall>) -> bool {
        let Record { key, mut meta, value } = record;
        if !self.admits(key, meta.flags, value.byte_len()) {
            return false;
        }
        let Ok(paged) = (value.rest.len() >= PAGE).then(|| self.concatenate(&[value], now)).transpose()
        else {
            return false;
        };
        // `-C` may have changed since the record was written.
        meta.cas = match meta.cas {
            _ if !self.shared.options.uses_cas => 0,
            0 => self.shared.options.first_cas.max(1),
            cas => cas,
        };
        let draft =
            Draft { key: self.key(key), meta, value: paged.as_ref().map_or(value, |paged| paged.as_value()) };
        self.with_room(draft.key.hash, now, |shard| put(shard, &draft)).is_ok()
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

    /// Empties the flash index into `save`. Nothing else may be using the cache, now or later.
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
                let mut live = index.entries_at(at).filter(|entry| !entry.expiry.has_passed(now));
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
