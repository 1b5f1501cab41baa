//! When the items of a [reserve](crate::cache::reserves) may go: by their rank while it is overdrawn, and else only when
//! nothing else is left.

use std::sync::atomic::Ordering::Relaxed;

use super::Shard;
use crate::cache::learning::Rank;
use crate::cache::reserves::Account;
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::Queue;
use crate::cache::time::Now;

/// How many used items one look at a list may move off its tail.
const MAX_REQUEUED: usize = 32;

impl Shard {
    /// The lowest in rank of the tails of the reserves that are overdrawn.
    #[inline]
    pub(super) fn overdrawn_tail(&mut self, now: Now) -> Option<(Handle, Rank)> {
        let mut lowest = None::<(Handle, Rank)>;
        for reserve in 0..self.context.reserves.len() {
            if !self.context.reserves[reserve].is_overdrawn() {
                continue;
            }
            for queue in Queue::RESERVED {
                let tail = self.unused_tail(reserve, queue).map(|item| (item, self.reserved_rank(item, now)));
                lowest = lowest.into_iter().chain(tail).min_by_key(|(_, rank)| rank.to_bits());
            }
        }
        lowest
    }

    fn unused_tail(&mut self, reserve: usize, queue: Queue) -> Option<Handle> {
        for _ in 0..MAX_REQUEUED {
            let item = self.table.reserved().list(reserve, queue).tail?;
            if !self.table.header(item).was_used() {
                break;
            }
            self.requeue_used(self.table.item(item).band(), item, queue);
        }
        self.table.reserved().list(reserve, queue).tail
    }

    /// It has no queue to get a reprieve in, so its family's protection counts here.
    fn reserved_rank(&self, item: Handle, now: Now) -> Rank {
        let (header, rank) = (self.table.header(item), self.rank_of(item, now));
        let reprieve = self.reprieve_for(item, &self.table.item(item).key(), rank, now);
        reprieve.map_or(rank, |_| Rank::protected(header.accessed().age(now), header.reads()))
    }

    fn reserved_lists(&self) -> impl Iterator<Item = (usize, Queue)> + use<> {
        (0..self.context.reserves.len()).flat_map(|reserve| Queue::RESERVED.map(|queue| (reserve, queue)))
    }

    /// The item to go when a reserve has to yield.
    pub(super) fn victim_to_yield(&mut self, now: Now) -> Option<Handle> {
        self.reserved_lists().for_each(|(reserve, queue)| _ = self.unused_tail(reserve, queue));
        self.oldest_reserved(now).map(|(item, _)| item)
    }

    /// The oldest tail of any reserve, and its age.
    pub fn oldest_reserved(&self, now: Now) -> Option<(Handle, u64)> {
        let tails = self
            .reserved_lists()
            .filter_map(|(reserve, queue)| self.table.reserved().list(reserve, queue).tail);
        tails.map(|item| (item, self.table.header(item).accessed().age(now))).max_by_key(|&(_, age)| age)
    }

    /// The account of the reserve that keeps an item, unless that is overdrawn.
    pub(super) fn keeper_of(&self, item: Handle) -> Option<&Account> {
        self.table
            .reserve_of(item)
            .map(|reserve| &self.context.reserves[reserve])
            .filter(|account| !account.is_overdrawn())
    }

    /// Evicts an item for which there is no other choice, and counts it if its reserve has to yield.
    pub(super) fn evict_regardless(&mut self, victim: Handle, now: Now) -> usize {
        if let Some(account) =
            self.keeper_of(victim).filter(|_| !self.table.header(victim).expiry().has_passed(now))
        {
            account.yields.fetch_add(1, Relaxed);
        }
        self.evict(victim, now)
    }
}
