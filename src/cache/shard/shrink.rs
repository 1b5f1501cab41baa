//! Moving pages from above a lowered memory limit to below it, so that the top can go back to the system.

use crate::cache::memory::{Page, Pool};
use crate::cache::table::{PageWalk, Table};

/// The bounds of one step: pages copied, and slab pages and index pages looked at.
const MOVES: usize = 32;
const ITEM_PAGES: u32 = 8192;
const INDEX_PAGES: usize = 1024;

/// Where the last step stopped.
#[derive(Default)]
pub struct ShrinkCursor {
    items: PageWalk,
    position: u32,
}

/// One hold of the lock, and how much it has moved so far.
struct ShrinkStep<'a> {
    pool: &'a Pool,
    moved: usize,
}

impl ShrinkCursor {
    /// Takes one step. Says whether it moved any page.
    pub fn lower_pages(&mut self, table: &mut Table, pool: &Pool) -> bool {
        let mut step = ShrinkStep { pool, moved: 0 };
        step.lower_items(table, &mut self.items);
        step.lower_indexes(table, &mut self.position);
        step.moved > 0
    }
}

impl ShrinkStep<'_> {
    fn is_spent(&self) -> bool {
        self.moved == MOVES
    }

    fn lower(&mut self, page: &mut Page) -> bool {
        let has_moved = !self.is_spent() && self.pool.lower(page);
        if has_moved {
            self.moved += 1;
        }
        has_moved
    }

    fn lower_items(&mut self, table: &mut Table, walk: &mut PageWalk) {
        let start = *walk;
        for _ in 0..ITEM_PAGES {
            let before = *walk;
            match walk.next_number(table) {
                Some(number) => table.relocate_items(number, |page| self.lower(page)),
                None => *walk = PageWalk::default(),
            }
            // A chain may have more pages to move.
            if self.is_spent() {
                *walk = before;
            }
            if self.is_spent() || *walk == start {
                return;
            }
        }
    }

    fn lower_indexes(&mut self, table: &mut Table, position: &mut u32) {
        for _ in 0..INDEX_PAGES {
            let next = table.relocate_indexes(*position, |page| self.lower(page));
            if self.is_spent() {
                return;
            }
            *position = next.unwrap_or(0);
            if next.is_none() {
                return;
            }
        }
    }
}
