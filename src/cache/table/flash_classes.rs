//! How many items of each class are only on flash.

use std::collections::BTreeMap;

use super::flash_entry::FlashEntry;
use crate::cache::class_id::ClassId;
use crate::cache::memory::{ImageReader, ImageWriter};

/// The counts are kept for each region of the log too, since dropping a region touches none of its entries.
pub struct FlashClasses {
    /// By where the region starts, and the class. A count that falls to 0 is removed.
    by_region: BTreeMap<(u64, ClassId), u32>,
    totals: Box<[u64; ClassId::COUNT]>,
    region_len: u64,
}

impl FlashClasses {
    pub(super) fn new(region_len: u64) -> Self {
        Self { by_region: BTreeMap::new(), totals: Box::new([0; ClassId::COUNT]), region_len }
    }

    fn place_of(&self, entry: FlashEntry) -> Option<(u64, ClassId)> {
        let position = entry.location.position;
        (!entry.in_ram).then(|| (position - position % self.region_len, entry.location.class()))
    }

    pub(super) fn add(&mut self, entry: FlashEntry) {
        let Some((region, class)) = self.place_of(entry) else { return };
        *self.by_region.entry((region, class)).or_default() += 1;
        self.totals[class.index()] += 1;
    }

    pub(super) fn remove(&mut self, entry: FlashEntry) {
        let Some((region, class)) = self.place_of(entry) else { return };
        let count = self.by_region.get_mut(&(region, class)).expect("the entry was counted");
        *count -= 1;
        if *count == 0 {
            self.by_region.remove(&(region, class));
        }
        self.totals[class.index()] -= 1;
    }

    pub(super) fn drop_below(&mut self, floor: u64) {
        let kept = self.by_region.split_off(&(floor, ClassId::NONE));
        for ((_, class), count) in std::mem::replace(&mut self.by_region, kept) {
            self.totals[class.index()] -= u64::from(count);
        }
    }

    pub fn items(&self, class: ClassId) -> u64 {
        self.totals[class.index()]
    }

    pub(super) fn save(&self, image: &mut ImageWriter) {
        image.list(&self.by_region, |image, (&(region, class), &count)| {
            image.numbers([region, class.index() as u64, count.into()])
        });
    }

    pub(super) fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        self.by_region =
            image.list(|image| Some(((image.number()?, ClassId::new(image.number()?)?), image.number()?)))?;
        for (&(_, class), &count) in &self.by_region {
            self.totals[class.index()] += u64::from(count);
        }
        Some(())
    }

    /// Its bytes on the heap, where the tree's nodes are about two thirds full.
    pub(super) fn overhead(&self) -> usize {
        self.by_region.len() * (size_of::<(u64, ClassId)>() + size_of::<u32>()) * 3 / 2
    }
}
