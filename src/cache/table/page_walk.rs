//! A pass over a table's slab pages and chains, which lets go of the lock between its steps.

use super::contents::Table;
use super::handle::Handle;

/// Where a pass has got to. A page that is added behind it is left to the next.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct PageWalk {
    next: u32,
}

impl PageWalk {
    /// Slab pages and chains are numbered separately, so a number may name one of each, or neither.
    pub fn next_number(&mut self, table: &Table) -> Option<u32> {
        let number = Some(self.next).filter(|_| !self.is_over(table))?;
        self.next += 1;
        Some(number)
    }

    pub fn skip(&mut self, numbers: u32) {
        self.next += numbers;
    }

    pub fn is_over(&self, table: &Table) -> bool {
        self.next >= table.end_of_numbers()
    }

    /// The items of the next pages: about so many, or fewer if as many pages have none.
    pub fn next_items(&mut self, table: &Table, count: usize) -> Vec<Handle> {
        let mut items = Vec::new();
        for _ in 0..count {
            let Some(page) = self.next_number(table) else { break };
            items.extend(table.items_on(page));
            if items.len() >= count {
                break;
            }
        }
        items
    }
}
