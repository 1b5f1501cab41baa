//! Moving keys to another shard, with both locked.

use super::Shard;
use crate::cache::key::{Hash, Key, POSITIONS};
use crate::cache::memory::PAGE;
use crate::cache::memory::classes::{CLASSES, ClassSet};
use crate::cache::shard_map::Move;
use crate::cache::table::flash_index::MAX_ROOTS;
use crate::cache::table::handle::Handle;
use crate::cache::table::{NewItem, OwnedValue};
use crate::cache::time::Now;

/// What one step moves on average, in items or in kibibytes. That takes about a millisecond.
const WORK_PER_STEP: usize = 512;

/// Enough for one item's chunks, and for both indexes to grow.
const PAGES_PER_ITEM: usize = 8;

impl Shard {
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// As much of a move from this shard as one step should take on. The hash spreads keys evenly.
    pub fn first_step(&self, rest: &Move) -> Move {
        let entries = self.table.flash().map_or(0, |index| index.live.items as usize);
        let work = self.table.len() + entries / 2 + self.table.slabs().page_count() * (PAGE >> 10);
        let spread_over = if rest.is_split { POSITIONS } else { rest.positions.end };
        rest.first((spread_over * WORK_PER_STEP as u64).div_ceil(work.max(1) as u64))
    }

    /// The pages that taking in a step may need, before the other shard frees as many.
    pub fn pages_for_step(&self) -> usize {
        2 * WORK_PER_STEP / (PAGE >> 10) + CLASSES + MAX_ROOTS + self.table.index().missing_roots()
    }

    /// Gives `to` the items and flash entries that a step names.
    pub fn hand_over(&mut self, to: &mut Self, step: &Move, now: Now) {
        // A key's CAS mustn't go back, and neither shard knows what the other has given out.
        self.cas_values = 0..0;
        to.cas_values = 0..0;
        to.fit_flash_index();
        for (hash, item) in self.table.items_at(step.positions.clone()) {
            if step.contains(hash) {
                self.move_item(item, hash, to, now);
            }
        }
        to.table.usage_mut().share_flash(self.table.usage());
        let entries =
            self.table.flash().into_iter().flat_map(|index| index.entries_in(step.positions.clone()));
        for entry in
            entries.filter(|entry| step.contains(Hash::from_digest(entry.digest))).collect::<Vec<_>>()
        {
            self.forget_on_flash(Hash::from_digest(entry.digest));
            to.borrow_pages();
            to.import_entry(entry);
        }
        // The items came from all over its pages, and a store would evict for want of those.
        let mut moved = 0;
        while moved < 2 * WORK_PER_STEP
            && let Some(chunks) = self.compact(ClassSet::ALL)
        {
            moved += chunks + (PAGE >> 10);
        }
        self.refresh_ranks(now);
        to.refresh_ranks(now);
    }

    /// A clean item moves without its record, and is written again if it is evicted.
    fn move_item(&mut self, handle: Handle, hash: Hash, to: &mut Self, now: Now) {
        let item = self.table.item(handle);
        let header = *self.table.header(handle);
        let value = OwnedValue::of(&item);
        let key = item.key();
        let new_item = NewItem { key: Key { bytes: &key, hash }, meta: item.meta(), value: value.as_value() };
        to.borrow_pages();
        let traffic = to.tracker.traffic;
        let Ok(moved) = to.put(&new_item, None, now) else {
            // Only stores that have just taken the last of the address space can bring this about.
            self.evict_regardless(handle, now);
            return;
        };
        to.tracker.traffic = traffic;
        to.table.header_mut(moved).copy_use(&header);
        to.table.requeue(to.table.item(moved).band(), moved, item.queue());
        drop(value);
        self.table.remove(hash, self.table.index().entry_of(hash, handle));
        to.table.spare_pages().append(self.table.spare_pages());
    }

    /// Takes pages even beyond the limit, so that a move evicts nothing. The other shard frees as many.
    fn borrow_pages(&mut self) {
        let wanted = PAGES_PER_ITEM + self.missing_roots();
        while self.table.spare_pages().len() < wanted
            && let Some(page) = self.context.pool.take_below(usize::MAX)
        {
            self.table.spare_pages().push(page);
        }
    }

    /// Gives up all that an empty shard holds.
    pub fn retire(&mut self, now: Now) {
        self.return_spare_pages();
        self.replace_table();
        self.hints.discard();
        self.refresh_ranks(now);
    }

    /// Lets the flash index be as large as the limit and the shard's share of the keys allow.
    pub fn fit_flash_index(&mut self) {
        if let Some(index) = self.table.flash_mut() {
            index.set_max_pages(self.context.flash_index_pages(self.number));
        }
    }
}
