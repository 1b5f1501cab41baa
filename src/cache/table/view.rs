//! What can be read of a shard's table without its lock: copies of the index's directory, the list of pages and the prefixes.
//!
//! With them a reader gets from a hash to an item's bytes in the arena. It may see anything on the way, and trusts that only if
//! its key's [version](super::versions) hasn't moved. So whoever holds the lock keeps these rules:
//!
//! | Change | Versions | Where |
//! |---|---|---|
//! | an entry comes, goes or names another chunk | its tag's | `Index` |
//! | an item's value, CAS, expiry, or stale or won mark changes in place | its tag's, for the whole command | `ShardSet::lock_key`, and `edit` asserts it |
//! | a piece of a value moves | its item's tag's | `compaction` |
//! | the directory changes, a page moves, or the table is replaced | all | `Directory`, `Slabs`, `Shard` |
//!
//! A chunk is freed only after its entry has gone, and the number of a page or a prefix is reused only when no item has it. So
//! those need no version of their own.
//!
//! An item's links and its record of use change without a version. A reply takes the fetched mark and the access time from an
//! unlocked read only for a repeat, which has that mark and was used within the second. Any other get checks both under the lock.
//!
//! A miss proves nothing: the entry may be moving between index pages, or its page may not fit in the view.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::handle::{Handle, MAX_PAGES};
use super::id_vec::{IdVec, IdVecHint};
use super::layout::PrefixId;
use super::owned_chain::OwnedChain;
use super::subtable::{IndexConfig, Subtable, SubtableId, entry_for};
use super::versions::Versions;
use crate::cache::key::{Hash, MAX_KEY_LEN, has_words, word_at};
use crate::cache::memory::{Atomics, PAGE, Page, Pool};

/// A prefix's length, and then its bytes.
const PREFIX_WORDS: usize = 1 + MAX_KEY_LEN.div_ceil(8);

/// Mirrors a shard's current table. A table outside any shard gets an empty view.
pub struct TableView {
    pub versions: Versions,
    /// The flushes that the table has caught up with.
    generation: AtomicU32,
    directory_len: AtomicU32,
    /// For each entry of the directory, its page and its subtable's id.
    directory: Atomics,
    /// For each slab page's id, the page and the size of its chunks.
    pages: Atomics,
    prefixes: Atomics,
    subtables: IdVecHint<Subtable>,
    slab_pages: IdVecHint<Page>,
    pub(super) chains: IdVecHint<OwnedChain>,
    pool: Arc<Pool>,
}

impl TableView {
    /// Has room for a shard of `pages` pages. The system backs only the part that is written.
    pub fn new(pool: Arc<Pool>, pages: usize) -> Arc<Self> {
        let pages = pages.min(MAX_PAGES);
        Arc::new(Self {
            versions: Versions::default(),
            generation: AtomicU32::new(0),
            directory_len: AtomicU32::new(0),
            directory: Atomics::new(pages / 2),
            pages: Atomics::new(pages),
            prefixes: Atomics::new(if pages > 0 { PrefixId::COUNT * PREFIX_WORDS } else { 0 }),
            subtables: IdVecHint::default(),
            slab_pages: IdVecHint::default(),
            chains: IdVecHint::default(),
            pool,
        })
    }

    /// Gives its memory back, for a shard whose new table has no pages yet.
    pub fn discard(&self) {
        self.directory.discard();
        self.pages.discard();
    }

    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation.load(Relaxed)
    }

    pub fn set_generation(&self, generation: u32) {
        self.generation.store(generation, Relaxed);
    }

    /// The low half is one more than the page's number in the arena, so that 0 is no page.
    fn set(&self, slots: &Atomics, at: usize, page: Option<&Page>, detail: u32) {
        let number = page.map_or(0, |page| self.pool.number(page) as u64 + 1);
        if let Some(slot) = slots.get(at) {
            slot.store(u64::from(detail) << 32 | number, Relaxed);
        }
    }

    pub(super) fn set_page(&self, page_id: u32, pages: &IdVec<Page>, chunk_size: usize) {
        self.slab_pages.follow(pages);
        self.set(&self.pages, page_id as usize, Some(&pages[page_id]), chunk_size as u32);
    }

    pub(super) fn set_directory(
        &self,
        all: &[SubtableId],
        changed: Range<usize>,
        subtables: &IdVec<Subtable>,
    ) {
        let _change = self.versions.change_all();
        self.subtables.follow(subtables);
        self.directory_len.store(all.len() as u32, Relaxed);
        for entry in changed {
            self.set(&self.directory, entry, subtables[all[entry]].page.as_ref(), all[entry]);
        }
    }

    fn prefix(&self, id: PrefixId) -> Option<&[AtomicU64; PREFIX_WORDS]> {
        self.prefixes.as_chunks().0.get(id.index())
    }

    pub(super) fn set_prefix(&self, id: PrefixId, bytes: &[u8]) {
        let Some([len, words @ ..]) = self.prefix(id) else { return };
        len.store(bytes.len() as u64, Relaxed);
        for (word, at) in words.iter().zip((0..bytes.len()).step_by(8)) {
            word.store(word_at(bytes, at), Relaxed);
        }
    }

    /// Whether the first `len` bytes of a key are this prefix.
    #[inline(always)]
    pub(super) fn is_prefix(&self, id: PrefixId, key: &[u8], len: usize) -> bool {
        let Some([stored_len, words @ ..]) = self.prefix(id) else { return false };
        stored_len.load(Relaxed) == len as u64 && has_words(key, 0..len, |at| words[at / 8].load(Relaxed))
    }

    #[inline(always)]
    fn subtable(&self, hash: Hash, index_config: IndexConfig) -> Option<(usize, SubtableId)> {
        get(
            &self.directory,
            entry_for(index_config.position(hash), self.directory_len.load(Relaxed) as usize),
        )
    }

    /// The arena offset of the index page that has a hash.
    #[inline(always)]
    pub(super) fn index_page(&self, hash: Hash, index_config: IndexConfig) -> Option<usize> {
        self.subtable(hash, index_config).map(|(page, _)| page)
    }

    /// The arena offset of a chunk.
    #[inline(always)]
    pub(super) fn chunk(&self, handle: Handle) -> Option<usize> {
        get(&self.pages, handle.page_id() as usize).map(|(page, _)| page + handle.offset())
    }

    /// As [`Self::index_page`], and it starts loading the directory's own record of that page, for a request that takes the lock.
    #[inline(always)]
    pub fn prepare_index_page(&self, hash: Hash, index_config: IndexConfig) -> Option<usize> {
        let (page, subtable) = self.subtable(hash, index_config)?;
        self.subtables.prefetch(subtable);
        Some(page)
    }

    /// The same for a chunk, with its size.
    #[inline(always)]
    pub fn prepare_chunk(&self, handle: Handle) -> Option<(usize, usize)> {
        self.slab_pages.prefetch(handle.page_id());
        get(&self.pages, handle.page_id() as usize)
            .map(|(page, size)| (page + handle.offset(), size as usize))
    }
}

/// A page's offset in the arena, and the detail that was stored with it.
#[inline(always)]
fn get(slots: &Atomics, at: usize) -> Option<(usize, u32)> {
    let word = slots.get(at)?.load(Relaxed);
    Some(((word as u32).checked_sub(1)? as usize * PAGE, (word >> 32) as u32))
}
