//! Putting an item in its list and taking it out: that of its band and queue, or that of its reserve.

use super::contents::Table;
use super::handle::Handle;
use super::queues::{LruList, Partition, Queue};
use super::slabs::Slabs;
use crate::cache::memory::classes::SizeBand;

/// What an item takes of the index, on average.
const INDEX_BYTES: usize = 9;

impl Table {
    /// Those that may have items.
    #[inline]
    pub fn partitions(&self) -> impl Iterator<Item = Partition> + use<> {
        self.bands().map(Partition::Band).chain((0..self.reserved.reserves.len()).map(Partition::Reserve))
    }

    #[inline]
    pub fn partition_of(&self, item: Handle) -> Partition {
        self.reserve_of(item).map_or_else(|| Partition::Band(self.item(item).band()), Partition::Reserve)
    }

    #[inline]
    pub fn list(&self, partition: Partition, queue: Queue) -> &LruList {
        match partition {
            Partition::Band(band) => self.queues.list(band, queue),
            Partition::Reserve(reserve) => self.reserved.list(reserve, queue),
        }
    }

    /// Every queue of every partition.
    pub fn lists(&self) -> impl Iterator<Item = &LruList> {
        let of = move |partition: Partition| {
            partition.queues().iter().map(move |&queue| self.list(partition, queue))
        };
        self.partitions().flat_map(of)
    }

    /// Starts loading the item that follows a queue's tail, which the next move will write to.
    #[inline]
    pub fn prefetch_tail(&self, partition: Partition, queue: Queue) {
        if let Some(next) = self.list(partition, queue).tail.and_then(|tail| self.slabs.header(tail).newer) {
            self.slabs.prefetch(next);
        }
    }

    #[inline(always)]
    pub(super) fn link(&mut self, band: SizeBand, queue: Queue, item: Handle) {
        if queue.is_reserved() {
            self.edit_reserved(band, queue, item, |list, slabs| list.push(slabs, queue, item));
        } else {
            self.queues.list_mut(band, queue).push(&mut self.slabs, queue, item);
        }
    }

    #[inline(always)]
    pub(super) fn unlink(&mut self, band: SizeBand, item: Handle) {
        self.edit_list(band, item, |list, slabs| list.unlink(slabs, item));
    }

    /// Points the neighbours of an item that was copied at its new chunk.
    pub(super) fn relink(&mut self, band: SizeBand, item: Handle) {
        self.edit_list(band, item, |list, slabs| list.relink(slabs, item));
    }

    /// Moves an item to the head of a queue.
    #[inline]
    pub fn requeue(&mut self, item: Handle, queue: Queue) {
        let band = self.item(item).band();
        self.unlink(band, item);
        self.link(band, queue, item);
    }

    /// Moves an item within its list, to the newer side of another or else to the tail.
    pub fn requeue_after(&mut self, item: Handle, older: Option<Handle>) {
        self.edit_list(self.item(item).band(), item, |list, slabs| {
            list.unlink(slabs, item);
            list.insert_after(slabs, item, older);
        });
    }

    /// The reserve whose list an item is in.
    #[inline]
    pub fn reserve_of(&self, item: Handle) -> Option<usize> {
        let item = self.item(item);
        item.queue().is_reserved().then(|| self.reserved.reserves.of(&item.key())).flatten()
    }

    /// What an item counts for in a reserve, in bytes.
    pub fn cost_of(&self, item: Handle) -> u64 {
        (self.slabs.chunk_size_of(item) + self.item(item).shape().other_room() + INDEX_BYTES) as u64
    }

    #[inline(always)]
    fn edit_list(&mut self, band: SizeBand, item: Handle, edit: impl FnOnce(&mut LruList, &mut Slabs)) {
        match Queue::of(self.slabs.header(item)) {
            queue if queue.is_reserved() => self.edit_reserved(band, queue, item, edit),
            queue => edit(self.queues.list_mut(band, queue), &mut self.slabs),
        }
    }

    /// If the item comes or goes, the band's count and the reserve's account follow.
    #[inline(never)]
    fn edit_reserved(
        &mut self,
        band: SizeBand,
        queue: Queue,
        item: Handle,
        edit: impl FnOnce(&mut LruList, &mut Slabs),
    ) {
        let reserve = self.reserved.reserves.of(&self.item(item).key()).expect("its key has a reserve");
        let cost = self.cost_of(item);
        let list = self.reserved.list_mut(reserve, queue);
        let before = list.len;
        edit(list, &mut self.slabs);
        let count = &mut self.queues.list_mut(band, queue).len;
        if list.len > before {
            *count += 1;
            self.reserved.charge(reserve, cost);
        } else if list.len < before {
            *count -= 1;
            self.reserved.release(reserve, cost);
        }
    }
}
