//! Where a shard's buckets and items probably are, readable without its lock.
//!
//! Prefetching a batch under the lock would take it three times per key. These copies of the
//! index's directory and the list of pages let it be taken once. They may be out of date, which
//! costs a useless prefetch and nothing else.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::slabs::{Handle, MAX_PAGES};
use crate::cache::memory::{PAGE, Page, Pool};

pub struct Hints {
    /// The arena's number for the page of each directory entry.
    directory: Box<[AtomicU32]>,
    directory_len: AtomicU32,
    /// The arena's number for the page in each slot.
    pages: Box<[AtomicU32]>,
    pool: Arc<Pool>,
}

impl Hints {
    /// Has room for a shard of `pages` pages. The system backs only the part that is written.
    pub fn new(pool: Arc<Pool>, pages: usize) -> Self {
        let pages = pages.min(MAX_PAGES);
        Self {
            directory: bytemuck::zeroed_slice_box(pages / 2),
            directory_len: AtomicU32::new(0),
            pages: bytemuck::zeroed_slice_box(pages),
            pool,
        }
    }

    pub(super) fn set_page(&self, slot: u32, page: &Page) {
        self.set(self.pages.get(slot as usize), page);
    }

    pub(super) fn set_directory_entry(&self, entry: usize, page: &Page) {
        self.set(self.directory.get(entry), page);
    }

    pub(super) fn set_directory_len(&self, len: usize) {
        self.directory_len.store(len as u32, Relaxed);
    }

    fn set(&self, hint: Option<&AtomicU32>, page: &Page) {
        hint.inspect(|hint| hint.store(self.pool.number(page) as u32, Relaxed));
    }

    /// The arena offset of the index page for a position.
    #[inline(always)]
    pub(super) fn index_page(&self, position: u32) -> usize {
        let entry = super::directory::entry_for(position, self.directory_len.load(Relaxed) as usize);
        Self::offset(self.directory.get(entry))
    }

    /// The arena offset of a chunk.
    #[inline(always)]
    pub(super) fn chunk(&self, handle: Handle) -> usize {
        Self::offset(self.pages.get(handle.slot() as usize)) + handle.offset()
    }

    #[inline(always)]
    fn offset(hint: Option<&AtomicU32>) -> usize {
        hint.map_or(0, |number| number.load(Relaxed) as usize * PAGE)
    }
}
