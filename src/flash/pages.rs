//! Which pages of the endless log are kept, and which slot of the files each is in.

use std::collections::{BTreeMap, VecDeque};

use crate::cache::ClassIds;

/// What is remembered of one page of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageInfo {
    pub slot: u32,
    /// The position of its first record. That lies in an earlier page if the record runs on into this one.
    pub first_record: u64,
    /// The classes of the items that start in it, so that a listing of one class can pass it by.
    pub classes: ClassIds,
}

/// Every slot is either free or holds one page. Pages are numbered as they are begun, and no number
/// comes twice.
pub struct PageTable {
    pub kept: BTreeMap<u64, PageInfo>,
    /// The longest free first, which spreads the wear.
    free: VecDeque<u32>,
}

impl PageTable {
    /// Gives nothing unless the pages fit these slots.
    pub fn new(slots: u64, kept: BTreeMap<u64, PageInfo>) -> Option<Self> {
        let mut is_free = vec![true; slots as usize];
        for page in kept.values() {
            let slot = is_free.get_mut(page.slot as usize)?;
            if !*slot {
                return None;
            }
            *slot = false;
        }
        Some(Self { kept, free: (0..slots as u32).filter(|&slot| is_free[slot as usize]).collect() })
    }

    pub fn free_slots(&self) -> usize {
        self.free.len()
    }

    pub fn oldest(&self) -> Option<u64> {
        self.kept.keys().next().copied()
    }

    /// A slot must be free.
    pub fn begin(&mut self, number: u64, first_record: u64) {
        let slot = self.free.pop_front().expect("a slot was freed first");
        self.kept.insert(number, PageInfo { slot, first_record, classes: ClassIds::default() });
    }

    /// Says whether the page was still there.
    pub fn release(&mut self, number: u64) -> bool {
        let Some(page) = self.kept.remove(&number) else { return false };
        self.free.push_back(page.slot);
        true
    }
}
