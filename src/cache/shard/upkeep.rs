//! The background work that a table needs whatever is evicted: merging index pages, and keeping access times in range.

use super::context::ShardContext;
use crate::cache::table::{PageWalk, Table};
use crate::cache::time::{AccessTime, Now};

/// Where each kind of work has got to.
#[derive(Default)]
pub struct Upkeep {
    /// Positions in the two indexes.
    merge: u32,
    flash: u32,
    coarsening: PageWalk,
    /// In Unix seconds.
    coarsening_began: u32,
}

impl Upkeep {
    /// Says whether there is more to do.
    pub fn step(&mut self, table: &mut Table, context: &ShardContext, now: Now) -> bool {
        self.reshape_indexes(table, context, now) | self.coarsen_access_times(table, now)
    }

    /// Takes a step towards a smaller index, for a store that can't wait for the maintainer.
    pub fn shrink_index(&mut self, table: &mut Table) -> bool {
        let is_moving = table.index_mut().begin_merge(&mut self.merge);
        table.advance_index(usize::MAX);
        is_moving
    }

    fn reshape_indexes(&mut self, table: &mut Table, context: &ShardContext, now: Now) -> bool {
        let is_moving = table.index_mut().begin_merge(&mut self.merge);
        table.flash_mut().into_iter().for_each(|index| index.set_max_pages(context.flash_index_pages()));
        // A merge has few items to move, and a split has writes to help it along.
        let buckets =
            if table.index().is_growing() { context.options.buckets_per_step * 8 } else { usize::MAX };
        table.advance_index(buckets);
        table.maintain_flash_index(&mut self.flash, now) || is_moving
    }

    /// Takes a step of the pass that keeps old access times from wrapping. It has days to finish.
    fn coarsen_access_times(&mut self, table: &mut Table, now: Now) -> bool {
        const ITEMS_PER_STEP: usize = 4096;
        if now.secs >= self.coarsening_began.saturating_add(AccessTime::COARSEN_EVERY) {
            (self.coarsening, self.coarsening_began) = (PageWalk::default(), now.secs);
        }
        for item in self.coarsening.next_items(table, ITEMS_PER_STEP) {
            table.header_mut(item).coarsen_access_time(now);
        }
        !self.coarsening.is_over(table)
    }
}
