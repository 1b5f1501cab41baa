//! Moving keys to another shard, with both locked.

use std::cmp::Reverse;

use super::{Shard, new_table};
use crate::cache::key::{Hash, Key};
use crate::cache::memory::classes::SizeBand;
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::Queue;
use crate::cache::table::{NewItem, OwnedValue};
use crate::cache::time::Now;

/// Enough for one item's chunks, and for both indexes to grow.
const PAGES_PER_ITEM: usize = 8;

impl Shard {
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Gives `to` the items and flash entries whose hashes `belongs` picks.
    pub fn hand_over(&mut self, to: &mut Self, belongs: impl Fn(Hash) -> bool, now: Now) {
        // A key's CAS mustn't go back, and neither shard knows what the other has given out.
        self.cas_values = 0..0;
        to.cas_values = 0..0;
        self.fit_flash_index();
        to.fit_flash_index();
        to.table.usage.share_flash(&self.table.usage);
        for entry in self.table.flash.iter().flat_map(|index| index.entries()).collect::<Vec<_>>() {
            let hash = Hash::from_digest(entry.digest);
            if belongs(hash) {
                self.forget_on_flash(hash);
                // A clean item moves without its record, and is written again if it is evicted.
                if !entry.in_ram {
                    to.borrow_pages();
                    to.import_entry(entry);
                }
            }
        }
        for (band, queue) in SizeBand::all().flat_map(|band| Queue::ALL.map(|queue| (band, queue))) {
            for item in self.items_in(band, queue) {
                let hash = self.table.hash_of(item);
                if belongs(hash) {
                    self.move_item(item, hash, to, now);
                }
            }
            // The two shards' items take their places among each other.
            let mut items = to.items_in(band, queue);
            items.sort_by_cached_key(|&item| Reverse(to.table.slabs.header(item).accessed().age(now)));
            for item in items {
                to.table.requeue(band, item, queue);
            }
        }
        self.refresh_scores(now);
        to.refresh_scores(now);
    }

    /// From the tail to the head.
    fn items_in(&self, band: SizeBand, queue: Queue) -> Vec<Handle> {
        let tail = self.table.queues.list(band, queue).tail;
        std::iter::successors(tail, |&item| self.table.slabs.header(item).newer).collect()
    }

    fn move_item(&mut self, handle: Handle, hash: Hash, to: &mut Self, now: Now) {
        let item = self.table.item(handle);
        let header = *self.table.slabs.header(handle);
        let value = OwnedValue::of(&item);
        let new_item =
            NewItem { key: Key { bytes: item.key(), hash }, meta: item.meta(), value: value.as_value() };
        to.borrow_pages();
        if let Ok(moved) = to.put(&new_item, None, now) {
            to.table.slabs.header_mut(moved).copy_use(&header);
            to.table.requeue(item.band(), moved, item.queue());
        }
        drop(value);
        self.table.remove(hash, self.table.index.entry_of(hash, handle));
        to.table.slabs.spare.append(&mut self.table.slabs.spare);
    }

    /// Takes pages even beyond the limit, so that a move evicts nothing. The other shard frees as many.
    fn borrow_pages(&mut self) {
        let wanted = PAGES_PER_ITEM + self.table.index.directory.missing_roots();
        while self.table.slabs.spare.len() < wanted
            && let Some(page) = self.context.pool.take_below(usize::MAX)
        {
            self.table.slabs.spare.push(page);
        }
    }

    /// Gives up all that an empty shard holds.
    pub fn retire(&mut self, now: Now) {
        self.table = new_table(&self.context, &self.hints);
        self.refresh_scores(now);
    }

    pub fn fit_flash_index(&mut self) {
        if let Some(index) = &mut self.table.flash {
            index.set_max_pages(self.context.flash_index_pages());
        }
    }
}
