//! The tails of a shard's queues, which are all that eviction compares.
//!
//! A read doesn't move an item, so a tail may be worth more than the items behind it, and hide them. Such a tail is
//! moved when it is looked at, with a bound on how many are.

use super::order::{self, Conditions, Facts};
use super::rank::{Rank, Tier};
use crate::cache::events::EventsByClass;
use crate::cache::families::Families;
use crate::cache::learning::{Claim, Policy, SlabClass, is_in_use};
use crate::cache::options::Tuning;
use crate::cache::origin::Origin;
use crate::cache::table::Table;
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::{Partition, Queue};
use crate::cache::time::Now;

/// How many items one look at a queue may move off its tail.
const MAX_REQUEUED: usize = 32;

/// How many tails one search for older items may pass over, in all queues together.
const MAX_PASSED: usize = 2048;

/// An item that has outlived its protection is moved on if it is worth so many times the margin.
const WORTH_KEEPING: f32 = 1.5;

/// The lowest of a partition's tails.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub partition: Partition,
    pub item: Handle,
    pub rank: Rank,
    /// It is due to be queued again, and is still there only because a look is bounded.
    pub is_spared: bool,
}

/// The ranks of recent victims, which tell whether a tail is about to go anyway.
#[derive(Clone, Copy)]
pub struct Thresholds {
    /// A used item up to this rank isn't queued again.
    pub highest_chosen: Rank,
    pub margin: Rank,
}

/// A shard's table, with all that ranks its items at one moment.
pub struct Tails<'a> {
    pub table: &'a mut Table,
    pub events: &'a mut EventsByClass,
    pub policy: &'a Policy,
    pub families: &'a Families,
    pub conditions: Conditions,
    pub held: Option<Handle>,
    pub tuning: Tuning,
    pub now: Now,
}

impl Tails<'_> {
    #[inline(always)]
    fn facts(&self, partition: Partition, handle: Handle) -> Facts {
        let item = self.table.item(handle);
        let header = self.table.header(handle);
        let origin = self.tuning.origin_of(item.queue());
        let mut facts = Facts {
            queue: item.queue(),
            band: if let Partition::Band(band) = partition { band } else { item.band() },
            size: item.size(),
            reads: header.reads(),
            age: header.accessed().age(self.now),
            has_expired: header.expiry().has_passed(self.now),
            is_held: self.held == Some(handle),
            is_within_reserve: false,
            // The queue decides, and not the family as it is now, or one that changes sides would block a tail.
            claim: Claim::of(origin, item.queue().is_protected()),
            surplus_from: f32::INFINITY,
        };
        if origin == Origin::Written && matches!(facts.queue, Queue::Hot | Queue::Cold) {
            if facts.queue == Queue::Hot && self.conditions.overgrown.contains(facts.band) {
                facts.surplus_from = 0.0;
            } else if self.policy.shadow.has_throttled {
                facts.surplus_from = self.policy.shadow.surplus_from(SlabClass::of(item.plain_size()));
            }
        }
        if let Partition::Reserve(reserve) = partition {
            facts.is_within_reserve = !self.table.reserved().reserves[reserve].is_overdrawn();
            // A reserve has no protected queue to move it to.
            facts.claim = Claim::of(origin, self.policy.protection.covers(self.families.of(&item.key())));
        }
        facts
    }

    #[inline]
    pub fn rank_of(&self, partition: Partition, item: Handle) -> Rank {
        order::rank(&self.facts(partition, item), &self.conditions, self.policy, self.now)
    }

    pub fn age_of(&self, item: Handle) -> u64 {
        self.table.header(item).accessed().age(self.now)
    }

    /// Moves an item that is about to go by its score to a protected queue, if its family would keep it. Says whether it
    /// has. So storing costs no lookup, and a family that becomes protected saves the items that it already has.
    #[inline]
    pub fn protect(&mut self, partition: Partition, item: Handle, key: &[u8]) -> bool {
        if matches!(partition, Partition::Reserve(_)) || !self.policy.protection.covers(self.families.of(key))
        {
            return false;
        }
        let facts = Facts { claim: Claim::Family, ..self.facts(partition, item) };
        let is_kept = order::rank(&facts, &self.conditions, self.policy, self.now).tier > Tier::Scored;
        if is_kept {
            let queue = match self.tuning.origin_of(facts.queue) {
                Origin::Written => Queue::Cold,
                Origin::Fill if is_in_use(facts.reads) => Queue::ProtectedInUse,
                Origin::Fill => Queue::Protected,
            };
            self.table.requeue(item, queue);
        }
        is_kept
    }

    /// Moves what doesn't belong there off a partition's tails, and compares the tails that are left.
    pub fn lowest(&mut self, partition: Partition, thresholds: Thresholds) -> Option<Candidate> {
        let mut lowest = None::<Candidate>;
        for &queue in partition.evictable_queues() {
            let mut requeued = 0;
            while let Some(item) = self.table.list(partition, queue).tail {
                let rank = self.rank_of(partition, item);
                let is_spared = self.is_due_again(item, queue, rank, thresholds);
                if !is_spared || requeued == MAX_REQUEUED {
                    if lowest.is_none_or(|lowest| rank < lowest.rank || rank == lowest.rank && is_spared) {
                        lowest = Some(Candidate { partition, item, rank, is_spared });
                    }
                    break;
                }
                self.requeue_used(item);
                self.table.prefetch_tail(partition, queue);
                requeued += 1;
            }
        }
        lowest
    }

    /// Whether a tail has been used, or has outlived its protection and is still worth keeping.
    #[inline]
    fn is_due_again(&self, item: Handle, queue: Queue, rank: Rank, thresholds: Thresholds) -> bool {
        if self.table.header(item).was_used() {
            return rank > thresholds.highest_chosen;
        }
        // Written items that aren't in use have no other queue, and stay in the order in which they were stored.
        let has_better_queue = match self.tuning.origin_of(queue) {
            Origin::Fill => queue.is_protected(),
            Origin::Written => {
                matches!(queue, Queue::Hot | Queue::Cold) && is_in_use(self.table.header(item).reads())
            }
        };
        has_better_queue
            && rank.tier == Tier::Scored
            && thresholds.margin > Rank::EXPIRED
            && rank.exceeds(thresholds.margin, WORTH_KEEPING)
    }

    /// Moves an item to the head of the queue for its read count, and returns that.
    #[inline]
    pub fn requeue_used(&mut self, item: Handle) -> Queue {
        let header = self.table.header_mut(item);
        let reads = header.reads();
        header.set_used(false);
        let from = Queue::of(header);
        let to = match from {
            Queue::Temp | Queue::Kept => from,
            Queue::ReservedHot if !self.tuning.protects_written => Queue::RESERVED[usize::from(reads > 0)],
            Queue::ReservedHot | Queue::ReservedWarm => from,
            _ if self.tuning.segmented => {
                Queue::for_item(self.tuning.origin_of(from), reads, is_in_use(reads))
            }
            _ => Queue::Cold,
        };
        self.table.requeue(item, to);
        let events = &mut self.events[self.table.item(item).class().index()];
        match (Queue::WARM.contains(&from), Queue::WARM.contains(&to)) {
            (false, true) => events.moves_to_warm += 1,
            (true, true) => events.moves_within_lru += 1,
            _ if to == from => events.moves_within_lru += 1,
            _ if to == Queue::Cold => events.moves_to_cold += 1,
            _ => {}
        }
        to
    }

    /// Turns each warm queue until an item of this age is at its tail. One that has none comes full circle.
    ///
    /// An item is queued again some time after its use, so a warm queue is only roughly in order of age.
    #[cold]
    pub fn pass_younger_than(&mut self, age: u64) {
        let table = &*self.table;
        let queues = table.bands().flat_map(|band| Queue::WARM.map(|queue| (band, queue)));
        let queues: Vec<_> = queues.filter(|&(band, queue)| table.queue(band, queue).len > 1).collect();
        for &(band, queue) in &queues {
            let len = self.table.queue(band, queue).len as usize;
            for _ in 0..len.min(MAX_PASSED / queues.len()) {
                let tail = self.table.queue(band, queue).tail;
                let Some(item) = tail.filter(|&item| self.age_of(item) < age) else { break };
                self.table.requeue(item, queue);
            }
        }
    }
}
