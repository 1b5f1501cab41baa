//! What counts as a use of an item, and which queue it then belongs in.
//!
//! ```text
//!  written ---> HOT ---in use---> WARM WRITTEN ---> COLD, if its family is protected ---> evicted
//!                ^
//!                | changed or touched
//!                |
//!  fill ------> WARM: read once -> twice -> more ---> PROTECTED, if its family is ---> evicted
//! ```
//!
//! A read seldom moves anything. It is noted in the item's header, and the item moves when it reaches the tail of
//! its queue. A key keeps its read count when it is overwritten, and for a while after it has gone.

use super::Shard;
use crate::cache::key::Key;
use crate::cache::learning::{AccessKind, is_in_use};
use crate::cache::origin::Origin;
use crate::cache::table::handle::Handle;
use crate::cache::table::index::IndexEntry;
use crate::cache::table::layout::Header;
use crate::cache::table::queues::Queue;
use crate::cache::time::{AccessTime, Expiry, Now};

/// What decides an item's queue, besides its key and its expiry.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub origin: Origin,
    pub reads: u8,
    pub is_in_use: bool,
}

impl Shard {
    #[inline]
    pub(super) fn origin_of(&self, item: Handle) -> Origin {
        self.tuning.origin_of(Queue::of(self.table.header(item)))
    }

    /// The origin of a plain store. It is a fill if it answers a miss, or replaces the stub that a fetch left for its miss.
    #[inline]
    pub(super) fn origin_of_store(&self, key: Key, old: Option<IndexEntry>) -> Origin {
        match old.map(|old| (old.handle, self.table.header(old.handle))) {
            None if self.misses.contains(key.hash) => Origin::Fill,
            Some((stub, header))
                if header.marks().won && !header.marks().stale && header.short_len() == Some(0) =>
            {
                self.origin_of(stub)
            }
            _ => Origin::Written,
        }
    }

    /// The standing that a stored item would have with this origin.
    #[inline]
    pub(super) fn standing_of(&self, item: Handle, origin: Origin) -> Standing {
        let header = self.table.header(item);
        Standing { origin, reads: header.reads(), is_in_use: Queue::IN_USE.contains(&Queue::of(header)) }
    }

    #[inline]
    pub(super) fn queue_for(&self, key: &[u8], expiry: Expiry, standing: Standing, now: Now) -> Queue {
        let origin = if self.tuning.protects_written { standing.origin } else { Origin::Fill };
        match (expiry.remaining(now), self.tuning.temporary_ttl) {
            (None, _) if self.context.options.keeps_unexpiring => Queue::Kept,
            _ if self.table.reserved().reserves.of(key).is_some() => {
                Queue::RESERVED[usize::from(origin == Origin::Fill && standing.reads > 0)]
            }
            (Some(lifetime), Some(limit)) if lifetime <= limit => Queue::Temp,
            _ if self.tuning.segmented => Queue::for_item(origin, standing.reads, standing.is_in_use),
            _ => Queue::Cold,
        }
    }

    /// Whether an item that belongs in the second queue may stay in the first.
    #[inline]
    pub(super) fn may_stay(&self, old: Queue, new: Queue) -> bool {
        old.is_like(new) && self.tuning.origin_of(old) == self.tuning.origin_of(new)
    }

    /// Changes an item's expiry, which makes it written, and may take it to another kind of queue.
    pub(super) fn touch(&mut self, key: Key, item: Handle, expiry: Expiry, now: Now) {
        self.table.set_expiry(key.hash, item, expiry);
        let new = self.queue_for(key.bytes, expiry, self.standing_of(item, Origin::Written), now);
        if !self.may_stay(self.table.item(item).queue(), new) {
            self.table.requeue(item, new);
        }
    }

    #[inline(always)]
    pub(super) fn track(&mut self, key: Key, kind: AccessKind, item: Option<Handle>, now: Now) {
        let item =
            item.map(|item| self.table.item(item)).map(|item| (item, self.tuning.origin_of(item.queue())));
        self.tracker.note(key, kind, item, self.tally.families(), now);
    }

    /// Starts an item's age again. `old` is its header before this use.
    ///
    /// Moving it costs cache misses, so mostly it is only marked. But in a full cache, one that stays in the hot queue has to be
    /// in order of age there, to within a period, or it would pass through twice.
    #[inline(always)]
    pub(super) fn renew(&mut self, item: Handle, old: &Header, now: Now) {
        let period = self.tracker.policy.scores.burst_millis;
        let header = self.table.header_mut(item);
        header.set_accessed(AccessTime::at(now));
        let stays_hot = Queue::of(header) == Queue::Hot
            && !(is_in_use(header.reads()) && old.marks().fetched)
            && self.tuning.protects_written;
        if !stays_hot || period == 0 {
            header.set_used(true);
        } else if old.is_from_earlier_period(period, now) {
            self.table.requeue(item, Queue::Hot);
        }
    }

    /// Counts a command that needed a key's item.
    #[inline(always)]
    pub(super) fn note_hit(&mut self, key: Key, item: Handle, kind: AccessKind, now: Now) {
        let is_get = kind == AccessKind::Get;
        let is_written = self.origin_of(item) == Origin::Written && self.tuning.segmented;
        let old = *self.table.header(item);
        let header = self.table.header_mut(item);
        // A written item is treated as memcached does. Its first fetch leaves its age, or a result that is collected once would
        // be kept twice as long as one that waits. Its second puts it in use, however soon that comes.
        let is_fetch_of_written = is_get && is_written;
        let period = if is_fetch_of_written && old.marks().fetched && !is_in_use(old.reads()) {
            0
        } else {
            self.tracker.policy.scores.burst_millis
        };
        header.count_read(is_get, period, now);
        if !is_fetch_of_written || old.marks().fetched {
            self.renew(item, &old, now);
        }
        self.track(key, kind, Some(item), now);
        if !self.tuning.segmented {
            self.move_to_front(item);
        }
    }

    #[inline]
    pub(super) fn note_miss(&mut self, key: Key, kind: AccessKind, now: Now) {
        // A miss that is still unanswered has been counted. An `add` that follows it, or a second client, adds no read.
        if !self.misses.contains(key.hash) {
            self.table.note_miss(key.hash);
        }
        self.track(key, kind, None, now);
    }

    /// Counts an item that a client has stored.
    #[inline]
    pub(super) fn note_store(&mut self, key: Key, item: Handle, now: Now) {
        self.tally.note_set(key.bytes, now);
        self.track(key, AccessKind::Replace, Some(item), now);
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
