//! Emptying the cache into a restart file, and filling it from one.

use super::record::ItemRecord;
use crate::cache::{Cache, DeletedPrefix, Expiry, FlashEntry, Hash, Item, Now};

impl Cache {
    /// Adds an item from a restart file. Says whether it fits.
    pub fn import(&self, record: ItemRecord, now: Now) -> bool {
        self.admit(record, now, |shard, new_item| shard.import(&new_item, now)).is_ok()
    }

    /// Adds a flash entry from a restart file. All of them come before the first item.
    pub fn import_entry(&self, entry: FlashEntry, now: Now) {
        self.lock_for(Hash::from_digest(entry.digest), now).import_entry(entry);
    }

    pub fn import_deleted_prefix(&self, deleted: DeletedPrefix) {
        self.context.deleted.write().finish(deleted, 0);
    }

    pub fn deleted_prefixes(&self) -> Vec<DeletedPrefix> {
        self.context.deleted.read().finished().to_vec()
    }

    pub fn pending_flush(&self, now: Now) -> Expiry {
        self.context.flushes.generation(now);
        self.context.flushes.pending()
    }

    /// No CAS that the cache has generated is above this.
    pub fn last_cas(&self) -> u64 {
        self.context.last_cas.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Empties the flash index into `save`, but for the items that RAM has too. Nothing else may be using
    /// the cache, now or later.
    pub fn drain_flash_index<E>(
        &self,
        now: Now,
        mut save: impl FnMut(FlashEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        let pool = &self.context.pool;
        for mut shard in self.each_shard(now) {
            let Some(mut index) = shard.table.replace_flash(None) else { continue };
            let mut position = Some(0);
            let mut result = Ok(());
            // After a failure it goes on, so that every page is given back.
            while let Some(at) = position {
                let mut live =
                    index.entries_at(at).filter(|entry| !entry.in_ram && !entry.expiry.has_passed(now));
                result = result.and_then(|()| live.try_for_each(&mut save));
                drop(live);
                position = index.next_position(at);
                if let Some(page) = index.take_page(at) {
                    pool.give_back(page);
                }
            }
            std::iter::from_fn(|| index.dismantle()).for_each(|page| pool.give_back(page));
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
        self.context.pool.release_free_pages();
    }
}
