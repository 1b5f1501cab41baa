//! The [`Table`] itself: its parts, finding a key among them, and giving their pages back.

use std::sync::Arc;

use super::flash_index::FlashIndex;
use super::handle::{CHUNK_PREFIX, Handle};
use super::id_vec::IdVec;
use super::index::{Index, IndexEntry};
use super::layout::{PrefixId, Shape};
use super::new_item::NewItem;
use super::owned_chain::OwnedChain;
use super::prefixes::Prefixes;
use super::queues::Queues;
use super::reserved::ReservedItems;
use super::slabs::Slabs;
use super::subtable::IndexConfig;
use super::totals::BandTotals;
use super::usage::DictionaryUsage;
use super::view::TableView;
use crate::cache::class_id::ClassId;
use crate::cache::key::{Hash, Hasher, Key};
use crate::cache::memory::classes::{Class, ClassSet, Classes};
use crate::cache::memory::{Chain, Page, Pool};
use crate::cache::reserves::Reserves;

/// The items of one shard.
///
/// Every item has exactly one entry in the index and is on exactly one queue, every chunk in use
/// belongs to one item, and the totals are the sums over the items. `check_invariants` verifies all
/// of that, and the property tests call it after every step.
pub struct Table {
    pub(super) index: Index,
    pub(super) slabs: Slabs,
    pub(super) queues: Queues,
    pub(super) reserved: ReservedItems,
    pub(super) prefixes: Prefixes,
    pub(super) flash: Option<FlashIndex>,
    pub(super) chains: IdVec<OwnedChain>,
    /// The pages in `chains`.
    pub(super) chain_pages: usize,
    pub(super) totals: BandTotals,
    pub(super) usage: DictionaryUsage,
    pub(super) hasher: Hasher,
    pub(super) pool: Arc<Pool>,
}

impl Table {
    pub fn new(
        classes: Classes,
        index_config: IndexConfig,
        hasher: Hasher,
        view: Arc<TableView>,
        pool: Arc<Pool>,
        reserves: Arc<Reserves>,
    ) -> Self {
        Self {
            index: Index::new(index_config, view.clone()),
            slabs: Slabs::new(classes, view.clone()),
            queues: Queues::default(),
            reserved: ReservedItems::new(reserves),
            prefixes: Prefixes::new(view),
            flash: None,
            chains: IdVec::default(),
            chain_pages: 0,
            totals: BandTotals::default(),
            usage: DictionaryUsage::default(),
            hasher,
            pool,
        }
    }

    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<IndexEntry> {
        self.index.find(
            key.hash,
            #[inline(always)]
            |handle| {
                let (prefix, rest) = self.slabs.key(handle);
                self.prefixes.is_key(prefix, rest, key.bytes)
            },
        )
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.hasher.hash(key)
    }

    #[inline]
    pub fn hash_of(&self, item: Handle) -> Hash {
        hash_of(item, &self.slabs, &self.prefixes, &self.hasher)
    }

    /// How a new item would be stored here.
    #[inline]
    pub fn shape_for(&self, new_item: &NewItem) -> Shape {
        self.shape_with(self.prefixes.longest_of(new_item.key.bytes), new_item)
    }

    /// The same, for an item that another table stored without this prefix. It takes no more room here.
    pub fn shape_keeping(&mut self, prefix: &[u8], new_item: &NewItem) -> Shape {
        let id = self.prefixes.keep(prefix, new_item.key.bytes);
        self.shape_with(id, new_item)
    }

    /// The same, given a prefix of its key.
    #[inline]
    pub(super) fn shape_with(&self, prefix: PrefixId, new_item: &NewItem) -> Shape {
        let NewItem { key, meta, value } = new_item;
        let rest = &key.bytes[self.prefixes.bytes(prefix).len()..];
        Shape { prefix, ..Shape::of(rest, meta.flags, meta.cas, value.byte_len()) }
    }

    /// New items are stored without the longest of these that their keys start with.
    pub fn set_prefixes<'a>(&mut self, prefixes: impl Iterator<Item = &'a [u8]>) {
        self.prefixes.set_in_use(prefixes);
    }

    #[inline]
    pub fn class_for(&self, shape: Shape) -> Class {
        shape.class(&self.slabs.classes)
    }

    #[inline]
    pub fn class_id_for(&self, shape: Shape) -> ClassId {
        shape.class_id(&self.slabs.classes)
    }

    /// The class of the chunk that has its header.
    #[inline]
    pub(super) fn own_class(&self, shape: Shape) -> Class {
        let classes = &self.slabs.classes;
        if shape.is_chunked() { classes.fitting(shape.chunk_len()) } else { classes.best_fit(shape.size()) }
    }

    /// The classes that an item of this shape takes a chunk from.
    #[inline(always)]
    pub fn chunks_for(&self, shape: Shape) -> ClassSet {
        let classes = &self.slabs.classes;
        let mut chunks = ClassSet::of(self.own_class(shape));
        if shape.is_chunked() {
            for (piece, used) in (0..).zip(shape.pieces().0) {
                chunks.set(classes.of_piece(piece), used);
            }
        }
        chunks
    }

    /// Moves some buckets of a split or merge, if one is under way.
    pub fn advance_index(&mut self, buckets: usize) {
        let slabs = &self.slabs;
        let hash_of = |item| hash_of(item, slabs, &self.prefixes, &self.hasher);
        let freed = self.index.advance(buckets, |item| slabs.prefetch(item), hash_of);
        self.slabs.spare.extend(freed);
    }

    pub(super) fn owner(&self, piece: Handle) -> Handle {
        let owner: Option<Handle> = bytemuck::pod_read_unaligned(&self.slabs.chunk(piece)[4..CHUNK_PREFIX]);
        owner.expect("every piece has an item")
    }

    pub(super) fn set_owner(&mut self, piece: Handle, item: Handle) {
        let chunk = self.slabs.chunk_mut(piece);
        chunk[..4].copy_from_slice(&1u32.to_ne_bytes());
        chunk[4..CHUNK_PREFIX].copy_from_slice(bytemuck::bytes_of(&Some(item)));
    }

    /// The pages that hold items.
    pub fn item_pages(&self) -> usize {
        self.slabs.page_count() + self.chain_pages
    }

    pub fn index_pages(&self) -> usize {
        self.index.directory.pages()
    }

    pub fn flash_index_pages(&self) -> usize {
        self.flash.as_ref().map_or(0, FlashIndex::pages)
    }

    pub fn pages(&self) -> usize {
        self.item_pages() + self.index_pages() + self.flash_index_pages()
    }

    /// The heap bytes that keep track of its pages.
    pub fn overhead(&self) -> usize {
        let chains = self.chains.overhead()
            + self.chains.len() * Chain::OVERHEAD
            + self.chain_pages * size_of::<Page>();
        let indexes = self.index.directory.overhead() + self.flash.as_ref().map_or(0, FlashIndex::overhead);
        size_of::<Self>()
            + Queues::OVERHEAD
            + self.slabs.overhead()
            + self.prefixes.overhead()
            + chains
            + indexes
    }

    /// Gives about `pages` pages to the pool, and says whether any are left. The table is of no
    /// other use afterwards.
    pub fn dismantle(&mut self, pages: usize) -> bool {
        let mut freed = 0;
        while freed < pages {
            if let Some(chain) = self.chains.pop() {
                freed += chain.pages as usize;
                self.chain_pages -= chain.pages as usize;
                continue;
            }
            let page = self.slabs.dismantle().or_else(|| self.index.directory.dismantle());
            let Some(page) = page.or_else(|| self.flash.as_mut()?.dismantle()) else {
                return false;
            };
            self.pool.give_back(page);
            freed += 1;
        }
        true
    }
}

#[inline]
fn hash_of(item: Handle, slabs: &Slabs, prefixes: &Prefixes, hasher: &Hasher) -> Hash {
    match slabs.key(item) {
        (PrefixId::NONE, key) => hasher.hash(key),
        (prefix, rest) => hasher.hash(&prefixes.join(prefix, rest)),
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        self.dismantle(usize::MAX);
    }
}
