//! A table whose items are on their way to others. It only loses items, and gives back its pages as it does.

use super::contents::Table;
use super::flash_entry::FlashEntry;
use super::flash_entry::FlashTotals;
use super::handle::Handle;
use super::index::SPLIT_AT;
use super::queues::Queue;
use super::view::TableView;
use crate::cache::key::{Hash, Key};
use crate::cache::memory::classes::ClassSet;
use crate::cache::time::Now;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Indexed,
    /// Its index was made with a hash that this program doesn't have.
    Unindexed,
    /// Nothing but its pages is left of it.
    Flushed,
}

pub struct OldTable {
    table: Table,
    state: State,
    /// Where to look next for index pages to merge, and for flash entries to move.
    merge_position: u32,
    flash_position: Option<u32>,
    /// The slab pages from this number on have no items left. Only an unindexed table goes by it.
    emptied_from: u32,
}

impl Table {
    /// It is leaving its shard, whose view must follow the next table alone.
    pub fn detach_view(&mut self) {
        let view = TableView::new(self.pool.clone(), 0);
        self.index.directory.view = None;
        self.index.view = view.clone();
        self.prefixes.view = view.clone();
        self.slabs.view = view;
    }

    /// For one whose flash log has gone.
    pub fn drop_flash(&mut self) {
        if let Some(mut index) = self.flash.take() {
            std::iter::from_fn(|| index.dismantle()).for_each(|page| self.pool.give_back(page));
        }
    }
}

impl OldTable {
    pub fn new(mut table: Table, is_searchable: bool) -> Self {
        if !is_searchable {
            std::iter::from_fn(|| table.index.directory.dismantle())
                .for_each(|page| table.pool.give_back(page));
        }
        Self {
            state: if is_searchable { State::Indexed } else { State::Unindexed },
            merge_position: 0,
            flash_position: table.flash.as_ref().map(|_| 0),
            emptied_from: table.slabs.page_ids().end,
            table,
        }
    }

    /// Nothing once it has been flushed.
    pub fn table(&self) -> Option<&Table> {
        (self.state != State::Flushed).then_some(&self.table)
    }

    pub fn pages(&self) -> usize {
        self.table.pages()
    }

    /// `key` has this table's hash.
    pub fn find(&self, key: Key) -> Option<Handle> {
        (self.state == State::Indexed).then(|| self.table.find(key))?.map(|entry| entry.handle)
    }

    /// Where an item is now that was listed at `handle`, if it is still here. Without an index, nothing moves.
    pub fn find_again(&self, key: Key, handle: Handle) -> Option<Handle> {
        match self.state {
            State::Unindexed => self.table.slabs.is_item(handle).then_some(handle),
            _ => self.find(key),
        }
    }

    /// About so many items to move next. They are the same share of each queue, from its head, so that the new queues
    /// keep the order if each goes to a tail. Without an index, chunks can't be gathered, so it goes page by page.
    pub fn next_items(&mut self, count: usize) -> Vec<Handle> {
        let table = &self.table;
        let mut items = Vec::new();
        match self.state {
            State::Indexed => {
                for list in table.lists().filter(|list| list.len > 0) {
                    let from_head = std::iter::successors(list.head, |&item| table.header(item).older);
                    items.extend(from_head.take((list.len as usize * count).div_ceil(table.len())));
                }
            }
            State::Unindexed => {
                while items.is_empty() && self.emptied_from > 0 {
                    items.extend(table.items_on(self.emptied_from - 1));
                    self.emptied_from -= u32::from(items.is_empty());
                }
            }
            State::Flushed => {}
        }
        items
    }

    /// Up to so many items to evict next, from the queue whose tail is the least valuable. Each read that is remembered
    /// makes up for four times the age. It gives none if it has given used items a second chance instead.
    pub fn next_victims(&mut self, count: usize, now: Now) -> Vec<Handle> {
        if self.state != State::Indexed {
            return self.next_items(count);
        }
        let table = &mut self.table;
        let staleness = |table: &Table, item| {
            let header = table.header(item);
            (header.accessed().age(now) + 1) << 6 >> (2 * header.reads())
        };
        let tails = table.lists().filter_map(|list| Some((list.tail?, list.len)));
        let evictable = tails.filter(|&(tail, _)| table.item(tail).queue().is_evictable());
        // A used one goes first, since its time says nothing of those behind it.
        let order =
            |&(tail, len): &(Handle, u32)| (table.header(tail).was_used(), staleness(table, tail), len);
        let tail = evictable.max_by_key(order).map(|(tail, _)| tail);
        let from_tail = std::iter::successors(tail, |&item| table.header(item).newer());
        let is_used = tail.is_some_and(|tail| table.header(tail).was_used());
        let run: Vec<_> =
            from_tail.take(count).take_while(|&item| table.header(item).was_used() == is_used).collect();
        if !is_used {
            return run;
        }
        for item in run {
            table.header_mut(item).set_used(false);
            let (origin, reads) = (table.item(item).queue().origin(), table.header(item).reads());
            table.requeue(item, Queue::for_item(origin, reads, reads > 1));
        }
        Vec::new()
    }

    /// Whether [`OldTable::next_victims`] can find any.
    pub fn has_victims(&self) -> bool {
        let is_evictable = |tail| self.table.item(tail).queue().is_evictable();
        self.table().is_some_and(|table| table.lists().filter_map(|list| list.tail).any(is_evictable))
    }

    /// Frees an item, and a page if the free chunks of any class then add up to one. Other handles may change.
    pub fn remove(&mut self, item: Handle) {
        let table = &mut self.table;
        let hash = table.hash_of(item);
        if self.state == State::Indexed {
            table.remove(hash, table.index.entry_of(hash, item));
            // A large item has chunks of up to four classes.
            (0..4).map_while(|_| table.compact(ClassSet::ALL)).for_each(drop);
        } else {
            table.mark_dirty(hash, item);
            table.destroy(item);
        }
        self.return_spare_pages();
    }

    /// Merges two pages of the index, if it finds two that fit in one. So it shrinks as fast as the new ones grow.
    pub fn shrink_index(&mut self) {
        const LOOKS: usize = 64;
        if self.state != State::Indexed {
            return;
        }
        let index = &mut self.table.index;
        for _ in 0..LOOKS {
            index.merge_if_below(self.merge_position, SPLIT_AT);
            self.merge_position = index.directory.next_position(self.merge_position).unwrap_or(0);
            if index.is_moving() {
                break;
            }
        }
        self.table.advance_index(usize::MAX);
        self.return_spare_pages();
    }

    fn return_spare_pages(&mut self) {
        let Table { slabs, pool, .. } = &mut self.table;
        slabs.spare.drain(..).for_each(|page| pool.give_back(page));
    }

    /// Takes out the entry of an item that only flash has. The log's records before `floor` have gone.
    pub fn take_entry(&mut self, hash: Hash, floor: u64) -> Option<FlashEntry> {
        let index = self.table.flash.as_mut().filter(|_| self.state != State::Flushed)?;
        index.raise_floor(floor.max(index.floor()));
        index.get(hash).filter(|entry| !entry.in_ram)?;
        index.remove(hash)
    }

    /// What the log has dropped of its entries since this was last asked.
    pub fn take_lost(&mut self) -> FlashTotals {
        self.table.flash.as_mut().map(|index| std::mem::take(&mut index.lost)).unwrap_or_default()
    }

    /// The digests of the flash entries to move next, once RAM is empty. It has none left when this gives nothing.
    pub fn next_entries(&mut self) -> Option<Vec<u64>> {
        let index = self.table.flash.as_mut().filter(|_| self.state != State::Flushed)?;
        let position = self.flash_position?;
        let digests: Vec<_> =
            index.entries_at(position).filter(|entry| !entry.in_ram).map(|entry| entry.digest).collect();
        if digests.is_empty() {
            self.flash_position = index.next_position(position);
            index.take_page(position).into_iter().for_each(|page| self.table.pool.give_back(page));
        }
        Some(digests)
    }

    /// Hides all of its items.
    pub fn flush(&mut self) {
        self.state = State::Flushed;
        self.table.release_reserves();
    }

    /// Gives back some pages of one that has been flushed, or has nothing left. Says whether it has more.
    pub fn dismantle(&mut self, pages: usize) -> bool {
        self.flush();
        self.table.dismantle(pages)
    }
}
