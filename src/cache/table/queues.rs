//! The queues that order each band's items: lists linked through the item headers.

use super::handle::Handle;
use super::layout::{Field, Header};
use super::slabs::Slabs;
use crate::cache::memory::classes::SizeBand;
use crate::cache::memory::{ImageReader, ImageWriter};

/// Which of its band's queues an item is on. [`crate::cache::shard`] decides that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Items that had not been read when they were queued.
    Hot,
    /// Items that had. Statistics show these three as one.
    WarmOnce,
    WarmTwice,
    WarmOften,
    /// Unread items that the used ones behind them in the hot queue have overtaken. Statistics show them as hot.
    Overtaken,
    /// Items that would have gone but for their family's protection: those not in use, and those that are.
    /// Statistics show these two as cold.
    Protected,
    ProtectedInUse,
    /// Items that are next to go. It also holds what a restart loads, and everything in flat mode.
    Cold,
    /// Items with short lifetimes, which are evicted only when nothing else is left.
    Temp,
    /// Items without expiry under `expirezero_does_not_evict`, which are never evicted.
    Kept,
}

impl Queue {
    pub const ALL: [Self; 10] = [
        Self::Hot,
        Self::WarmOnce,
        Self::WarmTwice,
        Self::WarmOften,
        Self::Overtaken,
        Self::Protected,
        Self::ProtectedInUse,
        Self::Cold,
        Self::Temp,
        Self::Kept,
    ];
    pub const HOT: [Self; 2] = [Self::Hot, Self::Overtaken];
    pub const WARM: [Self; 3] = [Self::WarmOnce, Self::WarmTwice, Self::WarmOften];
    pub const COLD: [Self; 3] = [Self::Protected, Self::ProtectedInUse, Self::Cold];
    pub const IN_USE: [Self; 3] = [Self::WarmTwice, Self::WarmOften, Self::ProtectedInUse];

    /// The queues that eviction takes from. A used item moves to its own or to a later one.
    pub const EVICTABLE: [Self; 8] = [
        Self::Cold,
        Self::Protected,
        Self::ProtectedInUse,
        Self::Overtaken,
        Self::Hot,
        Self::WarmOnce,
        Self::WarmTwice,
        Self::WarmOften,
    ];

    pub fn for_reads(reads: u8) -> Self {
        Self::ALL[usize::from(reads).min(Self::WarmOften as usize)]
    }

    #[inline]
    pub fn of(header: &Header) -> Self {
        Self::ALL[(header.get(Field::QUEUE) as usize).min(Self::Kept as usize)]
    }

    #[inline]
    pub fn is_protected(self) -> bool {
        matches!(self, Self::Protected | Self::ProtectedInUse)
    }

    #[inline]
    pub fn is_evictable(self) -> bool {
        !matches!(self, Self::Temp | Self::Kept)
    }
}

/// One queue. Its head is the newest item.
#[derive(Clone, Copy, Default)]
pub struct LruList {
    head: Option<Handle>,
    pub tail: Option<Handle>,
    pub len: u32,
}

/// Every queue of a table.
pub struct Queues {
    lists: Box<[[LruList; Queue::ALL.len()]; SizeBand::COUNT]>,
}

impl Default for Queues {
    fn default() -> Self {
        Self { lists: Box::new([Default::default(); SizeBand::COUNT]) }
    }
}

impl Queues {
    /// Its bytes on the heap.
    pub const OVERHEAD: usize = size_of::<[[LruList; Queue::ALL.len()]; SizeBand::COUNT]>();

    #[inline]
    pub fn list(&self, band: SizeBand, queue: Queue) -> &LruList {
        &self.lists[band.index()][queue as usize]
    }

    #[inline]
    fn list_mut(&mut self, band: SizeBand, queue: Queue) -> &mut LruList {
        &mut self.lists[band.index()][queue as usize]
    }

    #[inline]
    pub fn push(&mut self, slabs: &mut Slabs, band: SizeBand, queue: Queue, item: Handle) {
        let list = self.list_mut(band, queue);
        let header = slabs.header_mut(item);
        header.set(Field::QUEUE, queue as u32);
        header.newer = None;
        header.older = list.head;
        match list.head.replace(item) {
            Some(older) => slabs.header_mut(older).newer = Some(item),
            None => list.tail = Some(item),
        }
        list.len += 1;
    }

    /// Puts an item that is in no queue on the newer side of another, or else at the tail.
    pub fn insert_after(&mut self, slabs: &mut Slabs, band: SizeBand, item: Handle, older: Option<Handle>) {
        let list = self.list_mut(band, Queue::of(slabs.header(item)));
        list.len += 1;
        let newer = older.map_or(list.tail, |older| slabs.header(older).newer);
        let header = slabs.header_mut(item);
        (header.older, header.newer) = (older, newer);
        self.relink(slabs, band, item);
    }

    #[inline]
    pub fn unlink(&mut self, slabs: &mut Slabs, band: SizeBand, item: Handle) {
        let header = *slabs.header(item);
        self.list_mut(band, Queue::of(&header)).len -= 1;
        self.join(slabs, band, &header, header.older, header.newer);
    }

    /// Points the neighbours of an item that was copied at its new chunk.
    pub fn relink(&mut self, slabs: &mut Slabs, band: SizeBand, item: Handle) {
        let header = *slabs.header(item);
        self.join(slabs, band, &header, Some(item), Some(item));
    }

    /// Gives the item's newer neighbour `older`, and its older neighbour `newer`.
    #[inline]
    fn join(
        &mut self,
        slabs: &mut Slabs,
        band: SizeBand,
        of: &Header,
        older: Option<Handle>,
        newer: Option<Handle>,
    ) {
        let list = self.list_mut(band, Queue::of(of));
        match of.newer {
            Some(neighbour) => slabs.header_mut(neighbour).older = older,
            None => list.head = older,
        }
        match of.older {
            Some(neighbour) => slabs.header_mut(neighbour).newer = newer,
            None => list.tail = newer,
        }
    }

    pub fn save(&self, image: &mut ImageWriter) {
        for list in self.lists.as_flattened() {
            image.numbers([Handle::number(list.head), Handle::number(list.tail), list.len]);
        }
    }

    pub fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        for list in self.lists.as_flattened_mut() {
            let [head, tail, len] = image.numbers()?;
            *list = LruList { head: Handle::from_number(head), tail: Handle::from_number(tail), len };
        }
        Some(())
    }

    /// A queue's items from oldest to newest, with each link checked.
    #[cfg(any(test, fuzzing))]
    pub fn checked_items(&self, slabs: &Slabs, band: SizeBand, queue: Queue) -> Vec<Handle> {
        let list = self.list(band, queue);
        let items: Vec<_> = std::iter::successors(list.tail, |&item| slabs.header(item).newer).collect();
        assert_eq!((items.len(), items.last()), (list.len as usize, list.head.as_ref()));
        for (at, &item) in items.iter().enumerate() {
            let header = *slabs.header(item);
            assert_eq!((Queue::of(&header), header.older), (queue, at.checked_sub(1).map(|at| items[at])));
        }
        items
    }
}
