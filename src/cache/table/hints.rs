//! Where a shard's buckets and items probably are, readable without its lock.
//!
//! Prefetching a batch under the lock would take it three times per key. These copies of the
//! index's directory and the list of pages let it be taken once. They may be out of date, which
//! costs a useless prefetch and nothing else.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::bucket::BUCKET_LEN;
use super::handle::{Handle, MAX_PAGES};
use super::id_vec::{IdVec, IdVecHint};
use super::subtable::{IndexConfig, Subtable, SubtableId, entry_for};
use crate::cache::key::Hash;
use crate::cache::memory::{PAGE, Page, Pool, discard_atomics};

/// Copies that may be out of date. They are used only to prefetch, so a wrong one costs time and
/// nothing else.
pub struct Hints {
    /// The arena's number for the page of each directory entry, and its subtable.
    directory: Box<[[AtomicU32; 2]]>,
    directory_len: AtomicU32,
    /// The arena's number for the slab page of each id, and the size of its chunks.
    pages: Box<[[AtomicU32; 2]]>,
    subtables: IdVecHint<Subtable>,
    slab_pages: IdVecHint<Page>,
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
            subtables: IdVecHint::default(),
            slab_pages: IdVecHint::default(),
            pool,
        }
    }

    /// For a shard that has been emptied.
    pub fn discard(&self) {
        discard_atomics(self.directory.as_flattened());
        discard_atomics(self.pages.as_flattened());
    }

    pub(super) fn set_page(&self, page_id: u32, pages: &IdVec<Page>, chunk_size: usize) {
        self.slab_pages.follow(pages);
        if let Some([page_hint, size_hint]) = self.pages.get(page_id as usize) {
            page_hint.store(self.pool.number(&pages[page_id]) as u32, Relaxed);
            size_hint.store(chunk_size as u32, Relaxed);
        }
    }

    pub(super) fn set_directory_entry(&self, entry: usize, id: SubtableId, subtables: &IdVec<Subtable>) {
        self.subtables.follow(subtables);
        if let (Some([page_hint, id_hint]), Some(page)) = (self.directory.get(entry), &subtables[id].page) {
            page_hint.store(self.pool.number(page) as u32, Relaxed);
            id_hint.store(id, Relaxed);
        }
    }

    pub(super) fn set_directory_len(&self, len: usize) {
        self.directory_len.store(len as u32, Relaxed);
    }

    /// The arena offset of a hash's bucket. It also starts loading the directory's own record of it.
    #[inline]
    pub fn bucket(&self, hash: Hash, index_config: IndexConfig) -> usize {
        let entry = entry_for(index_config.position(hash), self.directory_len.load(Relaxed) as usize);
        let [page, subtable] = read(&self.directory, entry);
        self.subtables.prefetch(subtable);
        page as usize * PAGE + usize::from(hash.bucket()) * BUCKET_LEN
    }

    /// The arena offset of a chunk, and how much further its last byte is. It also starts loading the
    /// slabs' own record of its page.
    #[inline]
    pub fn chunk(&self, handle: Handle) -> (usize, usize) {
        self.slab_pages.prefetch(handle.page_id());
        let [page, size] = read(&self.pages, handle.page_id() as usize);
        (page as usize * PAGE + handle.offset(), size.saturating_sub(1) as usize)
    }
}

#[inline]
fn read(hints: &[[AtomicU32; 2]], at: usize) -> [u32; 2] {
    hints.get(at).map_or([0; 2], |[first, second]| [first.load(Relaxed), second.load(Relaxed)])
}
