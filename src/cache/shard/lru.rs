//! What counts as a use of an item, and which queue it then belongs in.
//!
//! ```text
//!  new ---> HOT ----read----> WARM: read once -> twice -> more
//!            |                 |   ^
//!            | lowest          |   | read
//!            | in rank         v   |
//!            '---------------> PROTECTED, if its family is ---> COLD ---> evicted
//! ```
//!
//! A use moves nothing. It is noted in the item's header, and the item moves when it reaches the tail of
//! its queue. A key keeps its read count when it is overwritten, and for a while after it has gone.

use super::Shard;
use crate::cache::key::Key;
use crate::cache::learning::Access;
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::Queue;
use crate::cache::time::{Expiry, Now};

impl Shard {
    /// The queue for a new item.
    #[inline]
    pub(super) fn queue_for(&self, key: &[u8], expiry: Expiry, reads: u8, now: Now) -> Queue {
        match (expiry.remaining(now), self.tuning.temporary_ttl) {
            (None, _) if self.context.options.keeps_unexpiring => Queue::Kept,
            _ if self.table.reserved().reserves.of(key).is_some() => Queue::RESERVED[usize::from(reads > 0)],
            (Some(lifetime), Some(limit)) if lifetime <= limit => Queue::Temp,
            _ if self.tuning.segmented => Queue::for_reads(reads),
            _ => Queue::Cold,
        }
    }

    /// Changes an item's expiry, which may take it to another kind of queue.
    pub(super) fn touch(&mut self, key: Key, item: Handle, expiry: Expiry, now: Now) {
        self.table.set_expiry(key.hash, item, expiry);
        let old = self.table.item(item).queue();
        let new = self.queue_for(key.bytes, expiry, self.table.header(item).reads(), now);
        if !old.is_like(new) {
            self.table.requeue(item, new);
        }
    }

    #[inline(always)]
    fn access(&self, item: Handle) -> Access {
        let header = self.table.header(item);
        Access { size: self.table.item(item).size(), reads: header.reads(), expiry: header.expiry() }
    }

    /// Counts a command that needed a key's item. `is_get` says that it was a fetch.
    #[inline(always)]
    pub(super) fn note_hit(&mut self, key: Key, item: Handle, is_get: bool, now: Now) {
        self.table.header_mut(item).note_read(is_get, self.tracker.policy.scores.burst_millis, now);
        self.tracker.note_read(key, Some(self.access(item)), is_get, self.tally.families(), now);
        if !self.tuning.segmented {
            self.move_to_front(item);
        }
    }

    #[inline]
    pub(super) fn note_miss(&mut self, key: Key, is_get: bool, now: Now) {
        self.table.note_miss(key.hash);
        self.tracker.note_read(key, None, is_get, self.tally.families(), now);
    }

    /// Counts an item that a client has stored.
    #[inline]
    pub(super) fn note_store(&mut self, key: Key, item: Handle, now: Now) {
        self.tally.note_set(key.bytes, now);
        self.tracker.note_write(key, Some(self.access(item)), self.tally.families(), now);
        if !self.tuning.segmented {
            self.move_to_front(item);
        }
    }

    /// In flat mode a use moves its item at once, which makes each queue an exact LRU list.
    #[cold]
    fn move_to_front(&mut self, handle: Handle) {
        if self.table.item(handle).queue().is_evictable() {
            self.table.requeue(handle, Queue::Cold);
            self.table.header_mut(handle).set_used(false);
        }
    }
}
