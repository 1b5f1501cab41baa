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
use crate::cache::memory::PAGE;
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

/// What a command does with an item that it has found.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Get,
    /// It fetches the item and gives it a new expiry.
    Touch,
    /// It depends on the item without fetching it, as arithmetic and `cas` do.
    Update,
}

impl Use {
    #[inline]
    fn kind(self) -> AccessKind {
        if self == Self::Update { AccessKind::Update } else { AccessKind::Get }
    }
}

impl Shard {
    #[inline(always)]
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
        self.tracker.count(kind, item.is_some(), 1);
        self.show_to_sample(key, kind, item, now);
    }

    #[inline(always)]
    fn show_to_sample(&mut self, key: Key, kind: AccessKind, item: Option<Handle>, now: Now) {
        let item =
            item.map(|item| self.table.item(item)).map(|item| (item, self.tuning.origin_of(item.queue())));
        self.tracker.note(key, kind, item, self.tally.families(), now);
    }

    /// Keeps an item whose age has started again from being taken for old. `old` is its header from before.
    ///
    /// Moving it costs cache misses, so mostly it is only marked. But in a full cache, one that stays in the hot queue has to be
    /// in order of age there, to within a period, or it would pass through twice.
    #[inline(always)]
    pub(super) fn note_renewal(&mut self, item: Handle, old: &Header, stays_hot: bool, now: Now) {
        let period = self.context.use_clock.period_millis();
        if !stays_hot || period == 0 {
            self.table.header_mut(item).set_used(true);
        } else if old.is_from_earlier_period(period, now) {
            self.table.requeue(item, Queue::Hot);
        }
    }

    /// Counts a command that needed a key's item, and notes that in the item.
    #[inline(always)]
    pub(super) fn note_hit(&mut self, key: Key, item: Handle, how: Use, now: Now) {
        self.tracker.count(how.kind(), true, 1);
        if how != Use::Get || !self.context.use_clock.is_repeat(self.table.header(item), now) {
            self.note_use(key, item, how, now);
        }
    }

    /// Counts so many gets that a [`Reader`](crate::cache::Reader) has served, of which this key's was the last.
    pub fn count_unlocked_hits(&mut self, key: &[u8], hits: u64) {
        self.tracker.count(AccessKind::Get, true, hits);
        self.tally.count_gets(key, true, hits);
    }

    #[inline(always)]
    pub fn note_use(&mut self, key: Key, item: Handle, how: Use, now: Now) {
        let old = *self.table.header(item);
        let is_fetch = how != Use::Update;
        let is_written = self.origin_of(item) == Origin::Written && self.tuning.segmented;
        // A written item is treated as memcached does. Its first get leaves its age, or a result that is collected once would
        // be kept twice as long as one that waits. Its second puts it in use, however soon that comes.
        let keeps_age = is_written && how == Use::Get && !old.marks().fetched;
        let comes_into_use = is_written && is_fetch && old.marks().fetched && !is_in_use(old.reads());
        let period = if comes_into_use { 0 } else { self.context.use_clock.period_millis() };
        let header = self.table.header_mut(item);
        header.count_read(is_fetch, period, now);
        if !keeps_age {
            header.set_accessed(AccessTime::at(now));
            let leaves_hot = is_in_use(header.reads()) && old.marks().fetched;
            self.note_renewal(item, &old, is_written && Queue::of(&old) == Queue::Hot && !leaves_hot, now);
        }
        self.show_to_sample(key, how.kind(), Some(item), now);
        if !self.tuning.segmented {
            self.move_to_front(item);
        }
    }

    /// Counts an item that takes new memory.
    #[inline]
    pub(super) fn note_new_key(&mut self, key: Key, size: usize, now: Now) {
        let context = &self.context;
        self.misses.remove(key.hash);
        self.tracker.traffic.stored_bytes += size as u64;
        self.new_bytes += size;
        context.use_clock.advance(
            &mut self.new_bytes,
            context.pool.limit() * PAGE,
            context.shard_count(),
            now,
        );
    }

    #[inline]
    pub(super) fn note_miss(&mut self, key: Key, kind: AccessKind, now: Now) {
        // A miss that is still unanswered has been counted. An `add` that follows it, or a second client, adds no read.
        if !self.misses.contains(key.hash) {
            self.table.index_mut().note_miss(key.hash);
        }
        self.track(key, kind, None, now);
    }

    /// Counts an item that a client has stored.
    #[inline]
    pub(super) fn note_store(&mut self, key: Key, item: Handle, now: Now) {
        if let Some(stores) = self.tally.note_set(key.bytes, now) {
            self.tracker.count(AccessKind::Replace, true, stores);
        }
        self.show_to_sample(key, AccessKind::Replace, Some(item), now);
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
