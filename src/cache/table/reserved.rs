//! A table's share of each reserve: the lists of its items, and what they take.

use std::sync::Arc;

use super::queues::{LruList, Queue};
use crate::cache::memory::{ImageReader, ImageWriter};
use crate::cache::reserves::Reserves;

#[derive(Clone, Default)]
struct Share {
    lists: [LruList; Queue::RESERVED.len()],
    used: u64,
}

/// The reserves' accounts have what it holds, until it is dropped or [released](Self::release_all).
pub struct ReservedItems {
    pub reserves: Arc<Reserves>,
    shares: Box<[Share]>,
}

impl ReservedItems {
    pub fn new(reserves: Arc<Reserves>) -> Self {
        Self { shares: vec![Share::default(); reserves.len()].into(), reserves }
    }

    pub fn list(&self, reserve: usize, queue: Queue) -> &LruList {
        &self.shares[reserve].lists[usize::from(queue == Queue::ReservedWarm)]
    }

    pub(super) fn list_mut(&mut self, reserve: usize, queue: Queue) -> &mut LruList {
        &mut self.shares[reserve].lists[usize::from(queue == Queue::ReservedWarm)]
    }

    pub fn items(&self, reserve: usize) -> u64 {
        self.shares[reserve].lists.iter().map(|list| u64::from(list.len)).sum()
    }

    #[cfg(any(test, fuzzing))]
    pub fn used(&self, reserve: usize) -> u64 {
        self.shares[reserve].used
    }

    pub(super) fn charge(&mut self, reserve: usize, bytes: u64) {
        self.shares[reserve].used += bytes;
        self.reserves[reserve].charge(bytes);
    }

    pub(super) fn release(&mut self, reserve: usize, bytes: u64) {
        self.shares[reserve].used -= bytes;
        self.reserves[reserve].release(bytes);
    }

    /// For a table that has been flushed.
    pub(super) fn release_all(&mut self) {
        (0..self.shares.len()).for_each(|reserve| self.release(reserve, self.shares[reserve].used));
    }

    pub(super) fn save(&self, image: &mut ImageWriter) {
        for Share { lists, used } in &self.shares {
            lists.iter().for_each(|list| list.save(image));
            image.number(*used);
        }
    }

    /// The reserves have the prefixes that they had.
    pub(super) fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        for reserve in 0..self.shares.len() {
            self.shares[reserve].lists = [LruList::restore(image)?, LruList::restore(image)?];
            self.charge(reserve, image.number()?);
        }
        Some(())
    }
}

impl Drop for ReservedItems {
    fn drop(&mut self) {
        self.release_all();
    }
}
