//! Putting a shard's queues in the order of their items' last use, a bounded step at a time.
//!
//! The items are listed page by page, the list is sorted with the shard unlocked, and then each item goes behind
//! the one before it, starting from its queue's tail. So the oldest are in place first, for any store that has to
//! evict meanwhile.

use super::Shard;
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::{Partition, Queue};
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
    Listing { next_page: u32 },
    Listed { at: Now },
    Placing,
}

impl QueueSort {
    pub fn new(shard: usize) -> Self {
        let placed = (0..Partition::COUNT).map(|_| Default::default()).collect();
        Self { shard, phase: Phase::Listing { next_page: 1 }, items: Vec::new(), placed }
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
}

impl Shard {
    /// Says whether there is more to do.
    pub fn sort_queues(&mut self, sort: &mut QueueSort, now: Now) -> bool {
        match sort.phase {
            Phase::Listing { next_page } => sort.phase = self.list_items(next_page, &mut sort.items, now),
            Phase::Listed { .. } => {}
            Phase::Placing => {
                for item in std::iter::from_fn(|| sort.items.pop()).take(ITEMS_PER_STEP) {
                    if let Some((row, mut queue)) = self.list_of(item) {
                        if (queue.is_evictable() || queue.is_reserved())
                            && self.table.header(item.handle).was_used()
                        {
                            queue = self.evictor(now).requeue_used(item.handle);
                        }
                        let last = sort.placed[row][queue as usize].replace(item);
                        let last = last.filter(|&last| self.list_of(last) == Some((row, queue)));
                        self.table.requeue_after(item.handle, last.map(|last| last.handle));
                    }
                }
                self.evictor(now).refresh();
                return !sort.items.is_empty();
            }
        }
        true
    }

    fn list_items(&self, first_page: u32, items: &mut Vec<Listed>, now: Now) -> Phase {
        let table = &self.table;
        let enough = items.len() + ITEMS_PER_STEP;
        for page in first_page..table.end_of_numbers() {
            if items.len().max(self.table.len()) > MAX_ITEMS {
                *items = Vec::new();
                break;
            } else if items.len() >= enough || (page - first_page) as usize >= ITEMS_PER_STEP {
                return Phase::Listing { next_page: page };
            }
            let listed = |handle| Listed { handle, accessed: table.header(handle).accessed() };
            items.extend(table.items_on(page).map(listed));
        }
        Phase::Listed { at: now }
    }

    /// The index of an item's partition, and its queue. Nothing if it has gone or been used since.
    fn list_of(&self, Listed { handle, accessed }: Listed) -> Option<(usize, Queue)> {
        let is_same = self.table.slabs().is_item(handle) && self.table.header(handle).accessed() == accessed;
        is_same.then(|| (self.table.partition_of(handle).index(), self.table.item(handle).queue()))
    }
}
