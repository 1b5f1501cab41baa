//! Keeping the right items at the tails of the queues, which are all that [`super::victims`] compares.
//!
//! A use doesn't move an item, so a tail may be worth more than the items behind it, and hide them. Each way in which
//! that happens is mended here, with a bound on the items moved.

use super::Shard;
use super::ranking::{CLASS_TOLERANCE, SHARD_TOLERANCE};
use crate::cache::learning::Rank;
use crate::cache::memory::classes::SizeBand;
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::Queue;
use crate::cache::time::Now;

/// How many items one look at a queue may move off its tail.
const MAX_REQUEUED: usize = 32;

/// An item is queued again some time after its use, so a warm queue is only roughly in order of age. Older items may be
/// stuck behind a protected tail that has less than this share of the age of recent victims.
const SUSPECT_AGE: f32 = 0.5;

/// How many tails one search for such items may pass over, in all queues together.
const MAX_PASSED: usize = 2048;

/// The lowest of a band's tails.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub band: SizeBand,
    pub queue: Queue,
    pub item: Handle,
    pub rank: Rank,
    /// It is due to be queued again, and is still there only because a look is bounded.
    pub is_spared: bool,
}

impl Shard {
    /// Moves what doesn't belong there off a band's tails, and compares the tails that are left.
    pub(super) fn candidate_in(&mut self, band: SizeBand, now: Now) -> Option<Candidate> {
        let mut best = None::<Candidate>;
        for queue in Queue::EVICTABLE {
            let mut requeued = 0;
            while let Some(item) = self.table.queue(band, queue).tail {
                let rank = self.rank_of(item, now);
                let is_spared = self.is_due_again(item, queue, rank);
                if !is_spared
                    && queue == Queue::Hot
                    && requeued < MAX_REQUEUED
                    && self.hides_used_items(item, rank)
                {
                    self.table.requeue(band, item, Queue::Overtaken);
                    requeued += 1;
                    continue;
                } else if !is_spared || requeued == MAX_REQUEUED {
                    best = best
                        .filter(|best| best.rank < rank || best.rank == rank && !is_spared)
                        .or(Some(Candidate { band, queue, item, rank, is_spared }));
                    break;
                }
                self.requeue_used(band, item, queue);
                requeued += 1;
            }
        }
        self.search.least[band.index()] = best.map_or(Rank::NO_VICTIM, |best| best.rank);
        best
    }

    /// Whether a tail has been used, or has outlived its protection and is still worth keeping.
    #[inline]
    fn is_due_again(&self, item: Handle, queue: Queue, rank: Rank) -> bool {
        if self.table.header(item).was_used() {
            return rank > self.search.highest_chosen;
        }
        let margin = self.search.margin.rank();
        queue.is_protected()
            && !rank.is_protected()
            && margin > Rank::EXPIRED
            && rank.exceeds(margin, SHARD_TOLERANCE)
    }

    /// Whether an unread tail that isn't about to go has mostly used items behind it. They may be worth far less by
    /// now, as results are once they have been fetched.
    #[inline]
    fn hides_used_items(&self, tail: Handle, rank: Rank) -> bool {
        const LOOKAHEAD: usize = 16;
        let table = &self.table;
        let behind = std::iter::successors(table.header(tail).newer(), |&item| table.header(item).newer());
        rank.exceeds(self.search.margin.rank(), CLASS_TOLERANCE)
            && !table.header(tail).was_used()
            && behind.take(LOOKAHEAD).filter(|&item| table.header(item).was_used()).count() > LOOKAHEAD / 2
    }

    pub(super) fn is_too_young(&self, item: Handle, now: Now) -> bool {
        let age = self.table.header(item).accessed().age(now);
        ((age + 1) as f32) < self.search.victim_age * SUSPECT_AGE
    }

    /// Turns each warm queue until an old item is at its tail. One that has none comes full circle.
    #[cold]
    pub(super) fn pass_young_tails(&mut self, now: Now) {
        let queues = self.table.bands().flat_map(|band| Queue::WARM.map(|queue| (band, queue)));
        let queues: Vec<_> = queues.filter(|&(band, queue)| self.table.queue(band, queue).len > 1).collect();
        for &(band, queue) in &queues {
            let len = self.table.queue(band, queue).len as usize;
            for _ in 0..len.min(MAX_PASSED / queues.len()) {
                let tail = self.table.queue(band, queue).tail;
                let Some(item) = tail.filter(|&item| self.is_too_young(item, now)) else { break };
                self.table.requeue(band, item, queue);
            }
        }
    }
}
