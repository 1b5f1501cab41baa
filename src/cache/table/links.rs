//! Putting an item in its list and taking it out: that of its band and queue, or that of its reserve.

use super::contents::Table;
use super::handle::Handle;
use super::queues::{LruList, Queue};
use super::slabs::Slabs;
use crate::cache::memory::classes::SizeBand;

/// What an item takes of the index, on average.
const INDEX_BYTES: usize = 9;

impl Table {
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
    pub fn requeue(&mut self, band: SizeBand, item: Handle, queue: Queue) {
        self.unlink(band, item);
        self.link(band, queue, item);
    }

    /// Moves an item within its list, to the newer side of another or else to the tail.
    pub fn requeue_after(&mut self, band: SizeBand, item: Handle, older: Option<Handle>) {
        self.edit_list(band, item, |list, slabs| {
            list.unlink(slabs, item);
            list.insert_after(slabs, item, older);
        });
    }

    /// The reserve whose list an item is in.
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
