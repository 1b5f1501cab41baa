//! What the shard may see of a table's parts, and the changes to one part that it may ask for.
//!
//! The index and the slabs keep to themselves whatever adds, moves or frees an item. That goes through [`super::edit`].

use super::contents::Table;
use super::flash_index::FlashIndex;
use super::handle::Handle;
use super::index::{Index, IndexEntry};
use super::layout::Header;
use super::queues::{LruList, Queue};
use super::reserved::ReservedItems;
use super::slabs::Slabs;
use super::totals::BandTotals;
use super::usage::DictionaryUsage;
use crate::cache::key::Hash;
use crate::cache::memory::Page;
use crate::cache::memory::classes::{BandSet, Class, Classes, SizeBand};
use crate::cache::time::Now;

impl Table {
    /// The items in RAM.
    pub fn len(&self) -> usize {
        self.index.len()
    }

    #[inline]
    pub fn header(&self, item: Handle) -> &Header {
        self.slabs.header(item)
    }

    /// For its record of use. The rest can be changed only from here.
    #[inline]
    pub fn header_mut(&mut self, item: Handle) -> &mut Header {
        self.slabs.header_mut(item)
    }

    #[inline]
    pub fn queue(&self, band: SizeBand, queue: Queue) -> &LruList {
        self.queues.list(band, queue)
    }

    #[inline]
    pub fn reserved(&self) -> &ReservedItems {
        &self.reserved
    }

    /// Its items no longer count for their reserves. Only for a table that has been flushed.
    pub fn release_reserves(&mut self) {
        self.reserved.release_all();
    }

    #[inline]
    pub fn bands(&self) -> BandSet {
        self.totals.bands()
    }

    #[inline]
    pub fn classes(&self) -> &Classes {
        &self.slabs.classes
    }

    pub fn totals(&self) -> &BandTotals {
        &self.totals
    }

    #[inline]
    pub fn index(&self) -> &Index {
        &self.index
    }

    #[inline]
    pub fn index_mut(&mut self) -> &mut Index {
        &mut self.index
    }

    #[inline]
    pub fn slabs(&self) -> &Slabs {
        &self.slabs
    }

    #[inline]
    pub fn flash(&self) -> Option<&FlashIndex> {
        self.flash.as_ref()
    }

    #[inline]
    pub fn flash_mut(&mut self) -> Option<&mut FlashIndex> {
        self.flash.as_mut()
    }

    /// Gives it a flash index, or takes that away.
    pub fn replace_flash(&mut self, flash: Option<FlashIndex>) -> Option<FlashIndex> {
        std::mem::replace(&mut self.flash, flash)
    }

    pub fn usage(&self) -> &DictionaryUsage {
        &self.usage
    }

    pub fn usage_mut(&mut self) -> &mut DictionaryUsage {
        &mut self.usage
    }

    /// Pages that hold nothing. They go to the pool when the shard is unlocked.
    #[inline]
    pub fn spare_pages(&mut self) -> &mut Vec<Page> {
        &mut self.slabs.spare
    }

    pub fn add_page(&mut self, class: Class, page: Page) {
        self.slabs.add_page(class, page);
    }

    /// Tidies the flash index from `position` on, and reshapes it a step. Says whether there is more to do.
    pub fn maintain_flash_index(&mut self, position: &mut u32, now: Now) -> bool {
        let Some(flash) = self.flash.as_mut().filter(|flash| flash.is_ready()) else { return false };
        // A whole pass takes ten minutes at most, however seldom the maintainer comes.
        for _ in 0..8.max(flash.pages() / 1024) {
            self.slabs.spare.extend(flash.tidy(*position, now));
            *position = flash.next_position(*position).unwrap_or(0);
        }
        flash.is_oversized() | flash.reshape(&mut self.slabs.spare, &self.pool)
    }

    /// Takes an item out of the index alone. Only for a table that has been flushed.
    pub fn hide(&mut self, hash: Hash, entry: IndexEntry) {
        self.index.remove(hash, entry);
    }
}
