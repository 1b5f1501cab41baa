//! Putting a shard's queues in the order of their items' last use, a bounded step at a time.
//!
//! The items are listed page by page, the list is sorted with the shard unlocked, and then each item goes behind
//! the one before it, starting from its queue's tail. So the oldest are in place first, for any store that has to
//! evict meanwhile.

use super::Shard;
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::{Partition, Queue};
use crate::cache::table::{PageWalk, Table};
use crate::cache::time::{AccessTime, Now};

/// For each hold of the lock.
const ITEMS_PER_STEP: usize = 2048;

/// The list then takes 32 MiB. A shard with more is left as it is, since sorting some would put them before older ones.
const MAX_ITEMS: usize = 4 << 20;

/// An item as it was listed. If its chunk has the same time later, it is taken for the same.
#[derive(Clone, Copy)]
struct Listed {
    handle: Handle,
    accessed: AccessTime,
}

/// How far a sort has come.
pub struct QueueSort {
    shard: usize,
    phase: Phase,
    items: Vec<Listed>,
    /// For each list, the last item that was put in its place.
    placed: Box<[[Option<Listed>; Queue::ALL.len()]]>,
}

enum Phase {
    Listing(PageWalk),
    Listed { at: Now },
    Placing,
}

impl QueueSort {
    pub fn new(shard: usize) -> Self {
        let placed = (0..Partition::COUNT).map(|_| Default::default()).collect();
        Self { shard, phase: Phase::Listing(PageWalk::default()), items: Vec::new(), placed }
    }

    pub fn shard(&self) -> usize {
        self.shard
    }

    /// Does what needs no lock before the next step.
    pub fn prepare(&mut self) {
        if let Phase::Listed { at } = self.phase {
            // They are taken from the end.
            self.items.sort_unstable_by_key(|item| item.accessed.age(at));
            self.phase = Phase::Placing;
        }
    }

    /// Says whether there is more to do.
    pub fn step(&mut self, shard: &mut Shard, now: Now) -> bool {
        let table = &shard.table;
        match &mut self.phase {
            Phase::Listing(_) if self.items.len().max(table.len()) > MAX_ITEMS => return false,
            Phase::Listing(walk) if walk.is_over(table) => self.phase = Phase::Listed { at: now },
            Phase::Listing(walk) => {
                let listed = |handle| Listed { handle, accessed: table.header(handle).accessed() };
                self.items.extend(walk.next_items(table, ITEMS_PER_STEP).into_iter().map(listed));
            }
            Phase::Listed { .. } => {}
            Phase::Placing => {
                for _ in 0..ITEMS_PER_STEP {
                    self.items.pop().inspect(|&item| self.place(item, shard, now));
                }
                shard.evictor(now).refresh();
                return !self.items.is_empty();
            }
        }
        true
    }

    fn place(&mut self, item: Listed, shard: &mut Shard, now: Now) {
        let Some((partition, mut queue)) = item.list(&shard.table) else { return };
        if (queue.is_evictable() || queue.is_reserved()) && shard.table.header(item.handle).was_used() {
            queue = shard.evictor(now).requeue_used(item.handle);
        }
        let last = self.placed[partition.index()][queue as usize].replace(item);
        let last = last.filter(|last| last.list(&shard.table) == Some((partition, queue)));
        shard.table.requeue_after(item.handle, last.map(|last| last.handle));
    }
}

impl Listed {
    /// Gives nothing if the item has gone or been used since.
    fn list(self, table: &Table) -> Option<(Partition, Queue)> {
        let is_same =
            table.slabs().is_item(self.handle) && table.header(self.handle).accessed() == self.accessed;
        is_same.then(|| (table.partition_of(self.handle), table.item(self.handle).queue()))
    }
}
