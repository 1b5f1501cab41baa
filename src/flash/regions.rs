//! Which regions of the endless log are kept, and which place of the files each is in.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::cache::ClassIds;

/// What is remembered of one region of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegionInfo {
    pub place: u32,
    /// The position of its first record. That lies in an earlier region if the record runs on into this one.
    pub first_record: u64,
    /// The classes of the items that start in it, so that a listing of one class can pass it by.
    pub classes: ClassIds,
}

/// Every place is either free or holds one region. Regions are numbered as they are begun, and no number
/// comes twice.
pub struct RegionTable {
    pub kept: BTreeMap<u64, RegionInfo>,
    /// The longest free first, which spreads the wear.
    free: VecDeque<u32>,
}

impl RegionTable {
    /// Gives nothing unless each region has one of these places to itself.
    pub fn new(places: u64, kept: BTreeMap<u64, RegionInfo>) -> Option<Self> {
        let mut free: BTreeSet<_> = (0..places as u32).collect();
        let fits = kept.values().all(|region| free.remove(&region.place));
        fits.then(|| Self { kept, free: free.into_iter().collect() })
    }

    pub fn free_places(&self) -> usize {
        self.free.len()
    }

    pub fn oldest(&self) -> Option<u64> {
        self.kept.keys().next().copied()
    }

    /// A place must be free.
    pub fn begin(&mut self, number: u64, first_record: u64) {
        let place = self.free.pop_front().expect("a place was freed first");
        self.kept.insert(number, RegionInfo { place, first_record, classes: ClassIds::default() });
    }

    /// Says whether the region was still there.
    pub fn release(&mut self, number: u64) -> bool {
        let Some(region) = self.kept.remove(&number) else { return false };
        self.free.push_back(region.place);
        true
    }
}
