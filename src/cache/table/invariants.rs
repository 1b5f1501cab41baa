//! What always holds in a table. Tests and fuzz targets check it after each step.

use super::contents::Table;
use super::handle::Handle;
use super::queues::Queue;
use crate::cache::key::Key;
use crate::cache::memory::PAGE;

impl Table {
    /// Walks the queues, index and pages, and checks that they tell one story.
    pub fn check_invariants(&self) {
        let mut items = 0;
        let mut pieces = 0;
        let mut chains = 0;
        let mut chain_pages = 0;
        let mut clean = 0;
        let mut prefixes = Vec::new();
        let mut compressed = 0;
        let reserved = self.checked_reserved_items();
        for band in self.totals.bands() {
            let mut bytes = 0;
            let mut room = 0;
            let in_queue = |queue: Queue| {
                let list = self.queues.list(band, queue);
                if !queue.is_reserved() {
                    return list.checked_items(&self.slabs, queue);
                }
                let is_here =
                    |&item: &Handle| (self.item(item).band(), self.item(item).queue()) == (band, queue);
                let items: Vec<_> = reserved.iter().copied().filter(is_here).collect();
                assert_eq!(items.len(), list.len as usize);
                items
            };
            for handle in Queue::ALL.into_iter().flat_map(in_queue) {
                let item = self.item(handle);
                let hash = self.hash_of(handle);
                assert_eq!(
                    self.find(Key { bytes: &item.key(), hash }).map(|entry| entry.handle),
                    Some(handle)
                );
                assert_eq!(item.band(), band);
                let reserve = self.reserved.reserves.of(&item.key()).filter(|_| item.queue() != Queue::Kept);
                assert_eq!(item.queue().is_reserved(), reserve.is_some());
                let chunk_size = self.slabs.chunk_size_of(handle);
                let chunk_len = item.shape().chunk_len();
                assert!(chunk_len <= chunk_size);
                assert_eq!(self.slabs.classes.fitting(chunk_size), self.slabs.classes.fitting(chunk_len));
                prefixes.push(item.shape().prefix);
                assert_eq!(item.parts().map(<[u8]>::len).sum::<usize>(), item.value_len());
                if let Some(entry) = self.flash.as_ref().and_then(|flash| flash.get(hash)) {
                    assert!(
                        entry.in_ram
                            && self.slabs.header(handle).is_clean()
                            && entry.expiry == item.meta().expiry
                    );
                    clean += 1;
                }
                self.slabs.check_expiry(handle, item.meta().expiry);
                for piece in item.chunked().into_iter().flat_map(|chunked| chunked.pieces).flatten() {
                    assert_eq!(self.owner(piece), handle);
                    pieces += 1;
                }
                items += 1;
                bytes += item.size() as u64;
                room += (chunk_size + item.shape().other_room()) as u64;
                if let Some(chain) = item.chunked().and_then(|chunked| self.chains.get(chunked.chain)) {
                    assert_eq!((chain.owner, chain.pages as usize), (handle, item.value_len() / PAGE));
                    chains += 1;
                }
                if item.is_compressed() {
                    compressed += 1;
                }
                chain_pages += item.value_len() / PAGE;
            }
            assert_eq!(bytes, self.totals.bytes(band));
            assert_eq!(room, self.totals.room(band));
        }
        assert_eq!((items, chains, chain_pages), (self.index.len(), self.chains.len(), self.chain_pages));
        self.prefixes.check_counts(prefixes.into_iter());
        assert_eq!(compressed, self.usage.total().items);
        assert_eq!(items + pieces, self.slabs.check_invariants());
        assert_eq!(clean, self.flash.as_ref().map_or(0, |flash| flash.live.in_ram));
        if let Some(flash) = &self.flash {
            flash.check_invariants();
        }
    }

    fn checked_reserved_items(&self) -> Vec<Handle> {
        let of_reserve = |reserve| {
            let in_queue = |queue| self.reserved.list(reserve, queue).checked_items(&self.slabs, queue);
            let items = Queue::RESERVED.map(in_queue).concat();
            assert!(items.iter().all(|&item| self.reserve_of(item) == Some(reserve)));
            assert_eq!(
                items.iter().map(|&item| self.cost_of(item)).sum::<u64>(),
                self.reserved.used(reserve)
            );
            items
        };
        (0..self.reserved.reserves.len()).flat_map(of_reserve).collect()
    }
}
