//! The cache's contents by [`ClassId`]: each item, with its bytes, its memory and its events, under one id.
//!
//! A large item lies in chunks of several of the allocator's classes, which it shares with items of other sizes. So
//! memory is added up in bytes, and only then put as pages and chunks.

use super::class_id::ClassId;
use super::events::ClassEvents;
use super::shard::Shard;
use super::table::Table;
use super::table::queues::Queue;
use super::time::Now;

/// The figures of one class.
#[derive(Clone, Copy, Default)]
pub struct ClassStats {
    /// The sizes of its items in RAM.
    pub bytes: u64,
    /// The bytes of the chunks and pages that those take, and of the free chunks among them.
    room: u64,
    free_room: u64,
    /// Its share of the pages that hold items.
    pub pages: u64,
    /// For each [`Queue`], its items and the seconds since its tail was used.
    pub items: [u64; Queue::ALL.len()],
    pub ages: [u32; Queue::ALL.len()],
    pub only_on_flash: u64,
    /// How many seconds the last item to be evicted had been idle.
    pub evicted_time: u32,
    pub events: ClassEvents,
}

impl ClassStats {
    /// In RAM.
    pub fn item_count(&self) -> u64 {
        self.items.iter().sum()
    }

    /// The mean room of an item, so that chunks times their size is memory.
    pub fn chunk_size(&self, id: ClassId) -> u64 {
        match self.item_count() {
            0 => id.largest_size() as u64,
            items => self.room.div_ceil(items),
        }
    }

    pub fn free_chunks(&self, id: ClassId) -> u64 {
        self.free_room / self.chunk_size(id)
    }
}

/// Adds up the shards.
pub(super) struct ClassSums {
    by_id: Vec<ClassStats>,
    /// The part of each id's room that large items take.
    large_room: [u64; ClassId::COUNT],
    /// The free chunks of the classes that hold only parts of large items.
    free_beside_large: u64,
}

impl Default for ClassSums {
    fn default() -> Self {
        Self {
            by_id: vec![ClassStats::default(); ClassId::COUNT],
            large_room: [0; ClassId::COUNT],
            free_beside_large: 0,
        }
    }
}

impl ClassSums {
    pub fn add_events(&mut self, shard: &Shard) {
        for id in ClassId::all() {
            let sum = &mut self.by_id[id.index()];
            sum.events += shard.class_events[id.index()];
            sum.evicted_time = sum.evicted_time.max(shard.evicted_time[id.index()]);
        }
    }

    pub fn add_table(&mut self, table: &Table, now: Now) {
        let classes = table.classes();
        for id in ClassId::all() {
            self.by_id[id.index()].only_on_flash += table.flash().map_or(0, |flash| flash.classes.items(id));
        }
        for band in table.bands() {
            let id = classes.id_of_band(band).index();
            let sum = &mut self.by_id[id];
            sum.bytes += table.totals().bytes(band);
            for queue in Queue::ALL {
                sum.items[queue as usize] += u64::from(table.queue(band, queue).len);
            }
            sum.room += table.totals().room(band);
            if band.is_large() {
                self.large_room[id] += table.totals().room(band);
            }
        }
        for tail in table.lists().filter_map(|list| list.tail).map(|tail| table.item(tail)) {
            let age = &mut self.by_id[tail.class().index()].ages[tail.queue() as usize];
            *age = tail.meta().accessed.age_secs(now).max(*age);
        }
        for class in classes.all() {
            let free = table.slabs().free_bytes(class);
            if table.totals().bytes(classes.band_of(class)) > 0 {
                self.by_id[classes.id_of(class).index()].free_room += free;
            } else {
                self.free_beside_large += free;
            }
        }
    }

    /// Shares out the `pages` that hold items. Tools pass over a class without pages, so one with any item has one.
    pub fn finish(mut self, pages: u64) -> Vec<ClassStats> {
        let all_large: u64 = self.large_room.iter().sum();
        for (class, large) in self.by_id.iter_mut().zip(self.large_room) {
            class.free_room += share(self.free_beside_large, large, all_large);
        }
        let bytes = |class: &ClassStats| class.room + class.free_room;
        let mut bytes_left: u64 = self.by_id.iter().map(bytes).sum();
        let mut pages_left = pages;
        // The largest goes last, and makes up for the others' rounding.
        let mut held: Vec<_> =
            self.by_id.iter_mut().filter(|class| class.item_count() + class.only_on_flash > 0).collect();
        held.sort_by_key(|class| bytes(class));
        for class in held {
            class.pages = share(pages_left, bytes(class), bytes_left).max(1);
            pages_left = pages_left.saturating_sub(class.pages);
            bytes_left -= bytes(class);
        }
        self.by_id
    }
}

/// `part` in `whole` of an amount, to the nearest.
fn share(amount: u64, part: u64, whole: u64) -> u64 {
    (amount as f64 * part as f64 / whole.max(1) as f64).round() as u64
}
