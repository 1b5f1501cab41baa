//! What a restart carries beside the tables, and the records of a restart file that is a stream.

use super::record::ItemRecord;
use crate::cache::{Cache, DeletedPrefix, Expiry, FlashEntry, Hash, Now};

impl Cache {
    /// Adds an item from a restart file. Says whether it fits.
    pub fn import(&self, record: ItemRecord, now: Now) -> bool {
        self.admit(record, now, |shard, new_item| shard.import(new_item, None, now).map(drop)).is_ok()
    }

    /// Adds a flash entry from a restart file. All of them come before the first item.
    pub fn import_entry(&self, entry: FlashEntry, now: Now) {
        self.lock_for(Hash::from_digest(entry.digest), now).import_entry(entry, false);
    }

    pub fn import_deleted_prefix(&self, deleted: DeletedPrefix) {
        self.context.deleted.write().finish(deleted, 0);
    }

    pub fn deleted_prefixes(&self) -> Vec<DeletedPrefix> {
        self.context.deleted.read().finished().to_vec()
    }

    /// Whether clients have deleted or changed any item.
    pub fn has_changes(&self, now: Now) -> bool {
        self.each_shard(now).any(|shard| shard.tally.has_changes || shard.generation() > 0)
    }

    pub fn note_changes(&self, now: Now) {
        self.lock(0, now).tally.has_changes = true;
    }

    pub fn pending_flush(&self, now: Now) -> Expiry {
        self.context.flushes.generation(now);
        self.context.flushes.pending()
    }

    /// No CAS that the cache has generated is above this.
    pub fn last_cas(&self) -> u64 {
        self.context.last_cas.load(std::sync::atomic::Ordering::Relaxed)
    }
}
