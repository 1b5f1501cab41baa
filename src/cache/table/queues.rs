//! The queues that order each class's items: lists linked through the item headers.

use super::layout::{Field, HEADER, Header};
use super::slabs::{Handle, Slabs};
use crate::cache::classes::{CLASSES, Class, ClassSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    Hot,
    Warm,
    Cold,
    /// Items with short lifetimes, which are evicted only when nothing else is left.
    Temp,
    /// Items without expiry under `expirezero_does_not_evict`, which are never evicted.
    Kept,
}

impl Queue {
    pub const ALL: [Self; 5] = [Self::Hot, Self::Warm, Self::Cold, Self::Temp, Self::Kept];

    #[inline]
    pub fn of(header: &Header) -> Self {
        Self::ALL[(header.get(Field::QUEUE) as usize).min(Self::Kept as usize)]
    }

    /// Whether it is one of the three that items move between.
    #[inline]
    pub fn is_lru(self) -> bool {
        matches!(self, Self::Hot | Self::Warm | Self::Cold)
    }
}

impl Slabs {
    #[inline(always)]
    pub fn header(&self, item: Handle) -> &Header {
        bytemuck::from_bytes(&self.chunk(item)[..HEADER])
    }

    #[inline(always)]
    pub fn header_mut(&mut self, item: Handle) -> &mut Header {
        bytemuck::from_bytes_mut(&mut self.chunk_mut(item)[..HEADER])
    }
}

#[derive(Clone, Copy, Default)]
pub struct List {
    head: Option<Handle>,
    pub tail: Option<Handle>,
    pub len: u32,
}

pub struct Queues {
    lists: [[List; Queue::ALL.len()]; CLASSES],
    /// Every class that has ever had an item, so that searches skip the rest.
    pub used: ClassSet,
}

impl Default for Queues {
    fn default() -> Self {
        Self { lists: [Default::default(); CLASSES], used: ClassSet::default() }
    }
}

impl Queues {
    #[inline(always)]
    pub fn list(&self, class: Class, queue: Queue) -> &List {
        &self.lists[usize::from(class) % CLASSES][queue as usize]
    }

    #[inline(always)]
    fn list_mut(&mut self, class: Class, queue: Queue) -> &mut List {
        &mut self.lists[usize::from(class) % CLASSES][queue as usize]
    }

    #[inline]
    pub fn push(&mut self, slabs: &mut Slabs, class: Class, queue: Queue, item: Handle) {
        self.used.set(class, true);
        let list = self.list_mut(class, queue);
        let header = slabs.header_mut(item);
        header.set(Field::QUEUE, queue as u32);
        (header.newer, header.older) = (None, list.head);
        match list.head.replace(item) {
            Some(older) => slabs.header_mut(older).newer = Some(item),
            None => list.tail = Some(item),
        }
        list.len += 1;
    }

    #[inline]
    pub fn unlink(&mut self, slabs: &mut Slabs, class: Class, item: Handle) {
        let header = *slabs.header(item);
        self.list_mut(class, Queue::of(&header)).len -= 1;
        self.join(slabs, class, &header, header.older, header.newer);
    }

    /// Points the neighbours of an item that was copied at its new chunk.
    pub fn relink(&mut self, slabs: &mut Slabs, class: Class, item: Handle) {
        let header = *slabs.header(item);
        self.join(slabs, class, &header, Some(item), Some(item));
    }

    /// Gives the item's newer neighbour `older`, and its older neighbour `newer`.
    #[inline(always)]
    fn join(
        &mut self,
        slabs: &mut Slabs,
        class: Class,
        of: &Header,
        older: Option<Handle>,
        newer: Option<Handle>,
    ) {
        let list = self.list_mut(class, Queue::of(of));
        match of.newer {
            Some(neighbour) => slabs.header_mut(neighbour).older = older,
            None => list.head = older,
        }
        match of.older {
            Some(neighbour) => slabs.header_mut(neighbour).newer = newer,
            None => list.tail = newer,
        }
    }

    /// A queue's items from oldest to newest, with each link checked.
    #[cfg(any(test, fuzzing))]
    pub fn checked_items(&self, slabs: &Slabs, class: Class, queue: Queue) -> Vec<Handle> {
        let list = self.list(class, queue);
        let items: Vec<_> = std::iter::successors(list.tail, |&item| slabs.header(item).newer).collect();
        assert_eq!((items.len(), items.last()), (list.len as usize, list.head.as_ref()));
        for (at, &item) in items.iter().enumerate() {
            let header = *slabs.header(item);
            assert_eq!((Queue::of(&header), header.older), (queue, at.checked_sub(1).map(|at| items[at])));
        }
        items
    }
}
