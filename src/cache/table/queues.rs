//! The queues that order each band's items: lists linked through the item headers.

use super::handle::Handle;
use super::layout::{Field, Header};
use super::slabs::Slabs;
use crate::cache::memory::classes::SizeBand;
use crate::cache::memory::{ImageReader, ImageWriter};
use crate::cache::origin::Origin;
use crate::cache::reserves::MAX_RESERVES;

/// Which of its band's queues an item is on. [`crate::cache::shard`] decides that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Written items, in the order in which they were stored.
    Hot,
    /// Fills, by their read count when they were queued.
    WarmOnce,
    WarmTwice,
    WarmOften,
    /// Written items that are in use.
    WarmWritten,
    /// Fills that would have gone but for their family's protection: those not in use, and those that are.
    /// Statistics show these two as cold.
    Protected,
    ProtectedInUse,
    /// The same for written items. It also holds what a restart loads one by one, and everything in flat mode.
    Cold,
    /// Items with short lifetimes, which are evicted only when nothing else is left.
    Temp,
    /// Items without expiry under `expirezero_does_not_evict`, which are never evicted.
    Kept,
    /// The items of a [reserve](crate::cache::reserves) that are written, and its fills.
    /// Each reserve has one list of each for all bands, and a band only counts them. Statistics show them as hot and warm.
    ReservedHot,
    ReservedWarm,
}

impl Queue {
    pub const ALL: [Self; 12] = [
        Self::Hot,
        Self::WarmOnce,
        Self::WarmTwice,
        Self::WarmOften,
        Self::WarmWritten,
        Self::Protected,
        Self::ProtectedInUse,
        Self::Cold,
        Self::Temp,
        Self::Kept,
        Self::ReservedHot,
        Self::ReservedWarm,
    ];
    pub const RESERVED: [Self; 2] = [Self::ReservedHot, Self::ReservedWarm];
    pub const HOT: [Self; 2] = [Self::Hot, Self::ReservedHot];
    pub const WARM: [Self; 4] = [Self::WarmOnce, Self::WarmTwice, Self::WarmOften, Self::WarmWritten];
    pub const COLD: [Self; 3] = [Self::Protected, Self::ProtectedInUse, Self::Cold];
    pub const IN_USE: [Self; 4] = [Self::WarmTwice, Self::WarmOften, Self::WarmWritten, Self::ProtectedInUse];

    /// The queues that eviction takes from. A used item moves to its own or to a later one.
    pub const EVICTABLE: [Self; 9] = [
        Self::Temp,
        Self::Cold,
        Self::Protected,
        Self::ProtectedInUse,
        Self::Hot,
        Self::WarmWritten,
        Self::WarmOnce,
        Self::WarmTwice,
        Self::WarmOften,
    ];

    /// Where an ordinary item belongs that is queued now. Only a written one that is in use is warm.
    #[inline]
    pub fn for_item(origin: Origin, reads: u8, is_in_use: bool) -> Self {
        match origin {
            Origin::Fill => Self::ALL[usize::from(reads).min(Self::WarmOften as usize)],
            Origin::Written if is_in_use => Self::WarmWritten,
            Origin::Written => Self::Hot,
        }
    }

    /// Where a queue doesn't tell, its items count as written.
    #[inline]
    pub fn origin(self) -> Origin {
        match self {
            Self::Hot | Self::WarmWritten | Self::Cold | Self::Temp | Self::Kept | Self::ReservedHot => {
                Origin::Written
            }
            _ => Origin::Fill,
        }
    }

    #[inline]
    pub fn of(header: &Header) -> Self {
        Self::ALL[(header.get(Field::QUEUE) as usize).min(Self::ALL.len() - 1)]
    }

    #[inline]
    pub fn is_protected(self) -> bool {
        matches!(self, Self::Protected | Self::ProtectedInUse | Self::Cold)
    }

    #[inline]
    pub fn is_evictable(self) -> bool {
        !matches!(self, Self::Temp | Self::Kept) && !self.is_reserved()
    }

    #[inline]
    pub fn is_reserved(self) -> bool {
        matches!(self, Self::ReservedHot | Self::ReservedWarm)
    }

    /// Whether an item that belongs in the other may stay in this one.
    #[inline]
    pub fn is_like(self, other: Self) -> bool {
        self.is_evictable() && other.is_evictable()
            || self == other
            || self.is_reserved() && other.is_reserved()
    }
}

/// The items that share a set of queues: those of one size, or those of one reserve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Partition {
    Band(SizeBand),
    Reserve(usize),
}

impl Partition {
    pub const COUNT: usize = SizeBand::COUNT + MAX_RESERVES;

    #[inline]
    pub fn index(self) -> usize {
        match self {
            Self::Band(band) => band.index(),
            Self::Reserve(reserve) => SizeBand::COUNT + reserve,
        }
    }

    pub fn queues(self) -> &'static [Queue] {
        match self {
            Self::Band(_) => &Queue::ALL[..Queue::ReservedHot as usize],
            Self::Reserve(_) => &Queue::RESERVED,
        }
    }

    #[inline]
    pub fn evictable_queues(self) -> &'static [Queue] {
        match self {
            Self::Band(_) => &Queue::EVICTABLE,
            Self::Reserve(_) => &Queue::RESERVED,
        }
    }
}

/// One queue. Its head is the newest item.
#[derive(Clone, Copy, Default)]
pub struct LruList {
    pub(super) head: Option<Handle>,
    pub tail: Option<Handle>,
    pub len: u32,
}

impl LruList {
    #[inline]
    pub(super) fn push(&mut self, slabs: &mut Slabs, queue: Queue, item: Handle) {
        let header = slabs.header_mut(item);
        header.set(Field::QUEUE, queue as u32);
        header.newer = None;
        header.older = self.head;
        match self.head.replace(item) {
            Some(older) => slabs.header_mut(older).newer = Some(item),
            None => self.tail = Some(item),
        }
        self.len += 1;
    }

    /// Puts an item that is in no list on the newer side of another, or else at the tail.
    pub(super) fn insert_after(&mut self, slabs: &mut Slabs, item: Handle, older: Option<Handle>) {
        debug_assert!(older != Some(item));
        self.len += 1;
        let newer = older.map_or(self.tail, |older| slabs.header(older).newer);
        let header = slabs.header_mut(item);
        (header.older, header.newer) = (older, newer);
        self.relink(slabs, item);
    }

    #[inline]
    pub(super) fn unlink(&mut self, slabs: &mut Slabs, item: Handle) {
        let header = *slabs.header(item);
        debug_assert_eq!({ header.newer }.is_none(), self.head == Some(item), "it is in another list");
        debug_assert_eq!({ header.older }.is_none(), self.tail == Some(item), "it is in another list");
        self.len -= 1;
        self.join(slabs, &header, header.older, header.newer);
    }

    /// Points the neighbours of an item that was copied at its new chunk.
    pub(super) fn relink(&mut self, slabs: &mut Slabs, item: Handle) {
        let header = *slabs.header(item);
        self.join(slabs, &header, Some(item), Some(item));
    }

    /// Gives the item's newer neighbour `older`, and its older neighbour `newer`.
    #[inline]
    fn join(&mut self, slabs: &mut Slabs, of: &Header, older: Option<Handle>, newer: Option<Handle>) {
        match of.newer {
            Some(neighbour) => slabs.header_mut(neighbour).older = older,
            None => self.head = older,
        }
        match of.older {
            Some(neighbour) => slabs.header_mut(neighbour).newer = newer,
            None => self.tail = newer,
        }
    }

    pub(super) fn save(&self, image: &mut ImageWriter) {
        image.numbers([Handle::number(self.head), Handle::number(self.tail), self.len]);
    }

    pub(super) fn restore(image: &mut ImageReader) -> Option<Self> {
        let [head, tail, len] = image.numbers()?;
        Some(Self { head: Handle::from_number(head), tail: Handle::from_number(tail), len })
    }

    /// Its items from oldest to newest, with each link checked.
    #[cfg(any(test, fuzzing))]
    pub(super) fn checked_items(&self, slabs: &Slabs, queue: Queue) -> Vec<Handle> {
        let items: Vec<_> = std::iter::successors(self.tail, |&item| slabs.header(item).newer).collect();
        assert_eq!((items.len(), items.last()), (self.len as usize, self.head.as_ref()));
        for (at, &item) in items.iter().enumerate() {
            let header = *slabs.header(item);
            assert_eq!((Queue::of(&header), header.older), (queue, at.checked_sub(1).map(|at| items[at])));
        }
        items
    }
}

/// Every band's queues.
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
    pub fn list_mut(&mut self, band: SizeBand, queue: Queue) -> &mut LruList {
        &mut self.lists[band.index()][queue as usize]
    }

    pub fn save(&self, image: &mut ImageWriter) {
        for list in self.lists.as_flattened() {
            list.save(image);
        }
    }

    pub fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        for list in self.lists.as_flattened_mut() {
            *list = LruList::restore(image)?;
        }
        Some(())
    }
}
