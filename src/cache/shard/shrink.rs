//! Moving pages from above a lowered memory limit to below it, so that the top can go back to the system.

use super::Shard;
use crate::cache::memory::{Page, Pool};
use crate::cache::table::Table;

/// The bounds of one step: pages copied, and slab pages and index pages looked at.
const MOVES: usize = 32;
const ITEM_PAGES: u32 = 8192;
const INDEX_PAGES: usize = 1024;

/// Where the last step stopped.
#[derive(Default)]
pub struct ShrinkCursor {
    number: u32,
    position: u32,
}

/// One hold of the lock, and how much it has moved so far.
struct ShrinkStep<'a> {
    pool: &'a Pool,
    moved: usize,
}

impl Shard {
    /// Takes one step. Says whether it moved any page.
    pub fn lower_pages(&mut self) -> bool {
        let mut step = ShrinkStep { pool: &self.context.pool, moved: 0 };
        let ShrinkCursor { number, position } = &mut self.cursors.shrink;
        step.lower_items(&mut self.table, number);
        step.lower_indexes(&mut self.table, position);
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

    fn lower_items(&mut self, table: &mut Table, number: &mut u32) {
        let end = table.end_of_numbers();
        for _ in 0..end.min(ITEM_PAGES) {
            table.relocate_items(*number, |page| self.lower(page));
            if self.is_spent() {
                return;
            }
            *number = (*number + 1) % end;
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
