//! Values named by small numbers that stay the same until the value is removed.

use std::ops::{Index, IndexMut, Range};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::memory::{ImageReader, ImageWriter};
use crate::cpu;

/// Unlike the `slab` crate's, an entry costs no more than its value and id 0 is never given out, so
/// that ids pack into handles and the list of pages stays dense.
pub struct IdVec<T> {
    values: Vec<Option<T>>,
    vacant: Vec<u32>,
    len: usize,
}

impl<T> Default for IdVec<T> {
    fn default() -> Self {
        Self { values: vec![None], vacant: Vec::new(), len: 0 }
    }
}

impl<T> IdVec<T> {
    pub fn insert(&mut self, value: T) -> u32 {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.values.push(None);
            self.values.len() as u32 - 1
        });
        self.values[id as usize] = Some(value);
        self.len += 1;
        id
    }

    pub fn remove(&mut self, id: u32) -> T {
        self.vacant.push(id);
        self.len -= 1;
        self.values[id as usize].take().expect("the id is in use")
    }

    /// Takes out the last value. Only for emptying: nothing may be inserted afterwards.
    pub fn pop(&mut self) -> Option<T> {
        while let Some(value) = self.values.pop() {
            if value.is_some() {
                self.len -= 1;
                return value;
            }
        }
        None
    }

    pub fn get(&self, id: u32) -> Option<&T> {
        self.values.get(id as usize)?.as_ref()
    }

    pub fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        self.values.get_mut(id as usize)?.as_mut()
    }

    pub fn pair_mut(&mut self, first: u32, second: u32) -> (&mut T, &mut T) {
        match self.values.get_disjoint_mut([first as usize, second as usize]) {
            Ok([Some(first), Some(second)]) => (first, second),
            _ => unreachable!("the ids are distinct and in use"),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The heap bytes that it has written to.
    pub fn overhead(&self) -> usize {
        size_of_val(&self.values[..]) + size_of_val(&self.vacant[..])
    }

    /// Every id that may be in use.
    pub fn ids(&self) -> Range<u32> {
        1..self.values.len() as u32
    }

    pub fn save(&self, image: &mut ImageWriter, mut save: impl FnMut(&mut ImageWriter, u32, &T)) {
        image.list(self.ids(), |image, id| {
            image.number(self.get(id).is_some());
            self.get(id).into_iter().for_each(|value| save(image, id, value));
        });
    }

    /// It must be empty. After a failure it has the values that came before.
    pub fn restore(
        &mut self,
        image: &mut ImageReader,
        mut restore: impl FnMut(&mut ImageReader, u32) -> Option<T>,
    ) -> Option<()> {
        image.list(|image| {
            let id = self.values.len() as u32;
            if image.flag()? {
                self.values.push(Some(restore(image, id)?));
                self.len += 1;
            } else {
                self.values.push(None);
                self.vacant.push(id);
            }
            Some(())
        })
    }
}

impl<T> Index<u32> for IdVec<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: u32) -> &T {
        self.get(id).expect("the id is in use")
    }
}

impl<T> IndexMut<u32> for IdVec<T> {
    #[inline]
    fn index_mut(&mut self, id: u32) -> &mut T {
        self.get_mut(id).expect("the id is in use")
    }
}

/// Where some values were last seen, for prefetching one without access to them.
pub struct IdVecHint<T>(AtomicPtr<Option<T>>);

impl<T> Default for IdVecHint<T> {
    fn default() -> Self {
        Self(AtomicPtr::default())
    }
}

impl<T> IdVecHint<T> {
    pub fn follow(&self, list: &IdVec<T>) {
        let address = list.values.as_ptr().cast_mut();
        if self.0.load(Relaxed) != address {
            self.0.store(address, Relaxed);
        }
    }

    #[inline]
    pub fn prefetch(&self, id: u32) {
        cpu::prefetch(self.0.load(Relaxed).wrapping_add(id as usize));
    }
}
