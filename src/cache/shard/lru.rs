//! The eviction policy: which item goes next.
//!
//! ```text
//!            read                       read
//!  new -> HOT ----------> WARM <-------------------.
//!          |               |  ^ read               |
//!          | not read      |  '--'                 |
//!          |               | not read              |
//!          '-------------> COLD -------------------'
//!                           | not read
//!                           v
//!                        evicted
//! ```
//!
//! A read moves nothing: it only counts in the item's header, and the count is spent when the item
//! reaches the tail of its queue. Hot and warm are each held to a share of their class's items.
//! An item overwritten in place goes from a tail to hot, as a new one would have.
//!
//! Between classes, the one whose cold tail has been idle longest gives way, with a slight
//! preference for the class that needs the room, since taking its own chunk moves no page.

use std::sync::atomic::Ordering::Relaxed;

use super::Shard;
use crate::cache::classes::Class;
use crate::cache::table::layout::{Field, Header};
use crate::cache::table::queues::Queue;
use crate::cache::table::slabs::Handle;
use crate::cache::time::{Expiry, Now, Tick};

/// Evictions between searches for the stalest class.
const REVIEW_EVERY: u32 = 32;

/// Tail items that may be spared for one eviction. If all were read, the next goes regardless.
const MAX_SPARED: usize = 256;

const ABANDONED_FACTOR: u32 = 64;

#[derive(Default)]
pub struct Rivals {
    stalest: Option<Class>,
    /// How stale that class was, in ticks.
    stalest_age: u32,
    /// The next review is after this many evictions, or at the next tick.
    review_in: u32,
    reviewed_at: u32,
    /// How stale the stalest other shard was at the last review, in ticks.
    elsewhere: u32,
    /// What other shards were last told: see [`crate::cache::Shared::oldest`].
    published: u32,
}

#[derive(Clone, Copy)]
pub struct Victim {
    pub class: Class,
    pub item: Handle,
    /// Ticks since it was used, or the most there is if it has expired.
    pub age: u32,
}

impl Victim {
    fn is_clearly_staler_than(self, other: Self) -> bool {
        self.age > other.age.saturating_add(other.age / 16 + 1)
    }
}

#[inline(always)]
fn was_used(header: &Header) -> bool {
    header.get(Field::READS) + header.get(Field::REWRITTEN) > 0
}

impl Shard {
    /// The queue for a new item.
    #[inline]
    pub(super) fn queue_for(&self, expiry: Expiry, now: Now) -> Queue {
        match (expiry.remaining(now), self.tuning.temporary_ttl) {
            (None, _) if self.shared.options.keeps_unexpiring => Queue::Kept,
            (Some(lifetime), Some(limit)) if lifetime <= limit => Queue::Temp,
            _ if self.tuning.segmented => Queue::Hot,
            _ => Queue::Cold,
        }
    }

    /// Changes an item's expiry, which may take it to another kind of queue.
    pub(super) fn touch(&mut self, item: Handle, expiry: Expiry, now: Now) {
        self.table.set_expiry(item, expiry);
        let (old, new) = (self.table.item(item).queue(), self.queue_for(expiry, now));
        if old != new && !(old.is_lru() && new.is_lru()) {
            self.table.requeue(self.table.item(item).class(), item, new);
        }
    }

    /// Keeps a class that has gained an item in balance, and the shard known to have one.
    #[inline]
    pub(super) fn admitted(&mut self, class: Class, now: Now) {
        self.balance(class, 2);
        if self.rivals.published == 0 {
            self.publish(Some(now.tick));
        }
    }

    /// Takes up to `steps` items off hot and off warm, while they hold more than their shares.
    /// Says whether more is to be done.
    #[inline]
    pub(super) fn balance(&mut self, class: Class, steps: usize) -> bool {
        let len = |shard: &Self, queue| u64::from(shard.table.queues.list(class, queue).len);
        let total = len(self, Queue::Hot) + len(self, Queue::Warm) + len(self, Queue::Cold);
        let mut unfinished = false;
        for (queue, percent) in
            [(Queue::Hot, self.tuning.hot_percent), (Queue::Warm, self.tuning.warm_percent)]
        {
            let share = total * u64::from(percent * u32::from(self.tuning.segmented));
            for _ in 0..steps {
                if len(self, queue) * 100 <= share {
                    break;
                }
                self.move_tail(class, queue);
            }
            unfinished |= len(self, queue) * 100 > share;
        }
        unfinished
    }

    /// Moves the tails of hot and warm on if they have been idle too long beside the cold tail.
    pub(super) fn age_out(&mut self, class: Class, steps: usize, now: Now) -> bool {
        let age = |shard: &Self, queue| {
            let tail = shard.table.queues.list(class, queue).tail?;
            Some(f64::from(shard.table.slabs.header(tail).accessed().age(now)))
        };
        let Some(cold) = age(self, Queue::Cold) else { return false };
        let mut moved = 0;
        for (queue, factor) in
            [(Queue::Hot, self.tuning.hot_max_factor), (Queue::Warm, self.tuning.warm_max_factor)]
        {
            while moved < steps && factor > 0.0 && age(self, queue).is_some_and(|age| age > cold * factor) {
                self.move_tail(class, queue);
                moved += 1;
            }
        }
        moved == steps
    }

    /// Sends a queue's tail where the diagram says.
    #[inline]
    fn move_tail(&mut self, class: Class, from: Queue) {
        let Some(item) = self.table.queues.list(class, from).tail else { return };
        let header = self.table.slabs.header_mut(item);
        let (reads, rewritten) = (header.get(Field::READS), header.get(Field::REWRITTEN) == 1);
        header.set(Field::READS, reads.saturating_sub(1));
        header.set(Field::REWRITTEN, 0);
        let to = match (reads > 0, rewritten) {
            _ if !self.tuning.segmented => Queue::Cold,
            (true, _) => Queue::Warm,
            (false, true) => Queue::Hot,
            (false, false) => Queue::Cold,
        };
        self.table.requeue(class, item, to);
        self.table.prefetch_tail(class, from);
        let events = self.events_of(class);
        match to {
            _ if to == from => events.moves_within_lru += 1,
            Queue::Warm => events.moves_to_warm += 1,
            Queue::Cold => events.moves_to_cold += 1,
            _ => {}
        }
    }

    /// A class's next item to evict, after sparing up to `patience` that were used.
    #[inline]
    pub(super) fn victim_in(&mut self, class: Class, patience: usize, now: Now) -> Option<Victim> {
        let mut spared = 0;
        loop {
            let tail = |queue| Some((queue, self.table.queues.list(class, queue).tail?));
            let (queue, item) =
                tail(Queue::Cold).or_else(|| tail(Queue::Hot)).or_else(|| tail(Queue::Warm))?;
            let header = self.table.slabs.header(item);
            if header.expiry().has_passed(now) {
                return Some(Victim { class, item, age: u32::MAX });
            }
            if !was_used(header) || spared == patience {
                let victim = Victim { class, item, age: header.accessed().age(now) };
                return Some(self.abandoned(victim, now).unwrap_or(victim));
            }
            self.move_tail(class, queue);
            self.balance(class, 4);
            spared += 1;
        }
    }

    /// The warm tail, if it has been idle so much longer than `victim` that its use is over. Warm
    /// would otherwise keep yesterday's items for as long as today's are evicted before a second read.
    #[inline]
    fn abandoned(&self, victim: Victim, now: Now) -> Option<Victim> {
        let item = self.table.queues.list(victim.class, Queue::Warm).tail?;
        let age = self.table.slabs.header(item).accessed().age(now);
        (age / ABANDONED_FACTOR > victim.age + 1).then_some(Victim { item, age, ..victim })
    }

    /// The item to evict on behalf of class `own`, or of no class in particular.
    #[inline]
    pub(super) fn victim(&mut self, own: Option<Class>, now: Now) -> Option<Victim> {
        if self.rivals.review_in == 0 || self.rivals.reviewed_at != now.tick.0 {
            self.review(now);
        }
        self.rivals.review_in -= 1;
        let ours = own.and_then(|class| self.victim_in(class, MAX_SPARED, now));
        if ours.is_some() && !self.tuning.automove {
            return ours;
        }
        let stalest = if self.rivals.stalest == own { ours } else { self.rival_victim(now) };
        let theirs = match stalest {
            Some(victim) if victim.age >= self.rivals.stalest_age / 2 => stalest,
            // That class has run out of stale items, so another is stalest.
            _ => {
                self.review(now);
                self.rival_victim(now)
            }
        };
        match (ours, theirs) {
            (Some(ours), Some(theirs)) if !theirs.is_clearly_staler_than(ours) => Some(ours),
            _ => theirs.or(ours),
        }
    }

    fn rival_victim(&mut self, now: Now) -> Option<Victim> {
        self.victim_in(self.rivals.stalest?, MAX_SPARED, now)
    }

    /// The oldest item of a queue that eviction doesn't normally touch.
    pub fn last_resort(&self, queue: Queue, now: Now) -> Option<Victim> {
        let tails = { self.table.queues.used }.filter_map(|class| {
            let item = self.table.queues.list(class, queue).tail?;
            Some(Victim { class, item, age: self.table.slabs.header(item).accessed().age(now) })
        });
        tails.max_by_key(|victim| victim.age)
    }

    /// Finds the stalest class, tells the other shards how stale it is, and compares it with theirs.
    #[inline(never)]
    pub(super) fn review(&mut self, now: Now) {
        /// Flushed and expired items are worth less than any other.
        const DEAD: u32 = 1 << 30;
        let (mut stalest, mut age) = (None::<Victim>, (!self.flushed.is_empty()).then_some(DEAD));
        for class in self.table.queues.used {
            let Some(victim) = self.victim_in(class, 4, now) else { continue };
            stalest = stalest.filter(|stalest| stalest.age > victim.age).or(Some(victim));
            if Some(victim.age) > age {
                age = age.max(Some(self.staleness(victim, now).min(DEAD)));
            }
        }
        self.rivals.stalest = stalest.map(|victim| victim.class);
        self.rivals.stalest_age = stalest.map_or(0, |victim| victim.age);
        (self.rivals.review_in, self.rivals.reviewed_at) = (REVIEW_EVERY, now.tick.0);
        self.publish(age.map(|age| Tick(now.tick.0.wrapping_sub(age))));
        let elsewhere = self.shared.stalest_shard(now).filter(|&(shard, _)| shard != self.number);
        self.rivals.elsewhere = elsewhere.map_or(0, |(_, age)| age);
    }

    /// The least age among a victim and the next few, so that one straggler from the warm queue
    /// doesn't make the whole shard look stale. A large item is worth freeing by itself.
    fn staleness(&self, victim: Victim, now: Now) -> u32 {
        let slabs = &self.table.slabs;
        let next = std::iter::successors(slabs.header(victim.item).newer, |&item| slabs.header(item).newer);
        let unused = next
            .take(if victim.class == slabs.classes.large() { 0 } else { 3 })
            .map(|item| slabs.header(item))
            .filter(|header| !was_used(header));
        unused.map(|header| header.accessed().age(now)).fold(victim.age, u32::min)
    }

    /// Whether another shard's items are so much staler than this one that they should go instead.
    #[inline]
    pub(super) fn should_borrow(&mut self, victim: Victim) -> bool {
        let should = self.rivals.elsewhere > victim.age.saturating_add(victim.age / 2 + 8);
        if should {
            self.rivals.review_in = 0;
        }
        should
    }

    fn publish(&mut self, oldest: Option<Tick>) {
        let published = oldest.map_or(0, |tick| tick.0.max(1));
        if std::mem::replace(&mut self.rivals.published, published) != published {
            self.shared.oldest[self.number].store(published, Relaxed);
        }
    }
}
