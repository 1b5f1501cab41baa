//! One shard's items and everything that finds or orders them.
//!
//! A table keeps its parts consistent and decides nothing: what to evict and when is the shard's
//! business. A flush replaces the whole table.

mod directory;
pub mod flash_index;
mod hints;
pub mod index;
mod item;
pub mod layout;
pub mod queues;
pub mod slabs;
mod slots;
pub mod usage;

use std::sync::Arc;

pub use hints::Hints;
pub use item::{Item, Value, number_in};

use self::flash_index::FlashIndex;
use self::index::{Entry, Geometry, Index};
use self::layout::{Field, HEADER, Header, Meta, PIECES, Shape, Spread};
use self::queues::{Queue, Queues};
use self::slabs::{CHUNK_PREFIX, Handle, Slabs};
use self::slots::Slots;
use self::usage::Usage;
use super::classes::{CLASSES, Class, ClassSet, Classes, Lane};
use super::compression::{DictionaryId, Prefix};
use super::key::{Hash, Hasher, Key};
use super::memory::{Chain, PAGE, Page, Pool, StoredChain};
use super::time::Expiry;

/// An item that is about to be stored. Its value's `rest` is less than a page.
pub struct Draft<'a> {
    pub key: Key<'a>,
    pub meta: Meta,
    pub value: Value<'a>,
}

/// Where a new item starts in the order of eviction.
#[derive(Clone, Copy)]
pub struct Standing {
    pub queue: Queue,
    /// How often its key has been read.
    pub reads: u8,
}

impl Draft<'_> {
    #[inline]
    pub fn shape(&self) -> Shape {
        Shape::of(self.key.bytes, self.meta.flags, self.value.byte_len())
    }

    /// The shape that it would have if it weren't compressed, which is what clients are told of.
    #[inline]
    pub fn plain_shape(&self) -> Shape {
        let prefix =
            self.meta.is_compressed.then(|| self.value.parts().next().and_then(Prefix::of)).flatten();
        prefix.map_or(self.shape(), |prefix| Shape { value_len: prefix.plain_len, ..self.shape() })
    }
}

pub struct Table {
    pub index: Index,
    pub slabs: Slabs,
    pub queues: Queues,
    pub flash: Option<FlashIndex>,
    chains: Slots<StoredChain>,
    /// The pages in `chains`.
    pub chain_pages: usize,
    /// The sizes of each class's items, added up.
    pub bytes: [u64; CLASSES],
    pub usage: Usage,
    hasher: Hasher,
    pool: Arc<Pool>,
}

impl Table {
    pub fn new(
        classes: Classes,
        geometry: Geometry,
        hasher: Hasher,
        hints: Arc<Hints>,
        pool: Arc<Pool>,
    ) -> Self {
        Self {
            index: Index::new(geometry, hints.clone()),
            slabs: Slabs::new(classes, hints),
            queues: Queues::default(),
            flash: None,
            chains: Slots::default(),
            chain_pages: 0,
            bytes: [0; CLASSES],
            usage: Usage::default(),
            hasher,
            pool,
        }
    }

    #[inline]
    pub fn item(&self, handle: Handle) -> Item<'_> {
        Item::new(self, handle)
    }

    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<Entry> {
        self.index.find(key.hash, |handle| key_in(&self.slabs, handle) == key.bytes)
    }

    #[inline]
    pub fn hash_of(&self, item: Handle) -> Hash {
        self.hasher.hash(key_in(&self.slabs, item))
    }

    #[inline]
    pub fn class_for(&self, shape: Shape) -> Class {
        shape.class(&self.slabs.classes)
    }

    /// The classes that an item of this shape takes a chunk from.
    #[inline]
    pub fn chunks_for(&self, shape: Shape) -> ClassSet {
        let classes = &self.slabs.classes;
        let mut chunks = ClassSet::of(classes.fitting(shape.chunk_len()));
        if shape.is_spread() {
            (0..).zip(shape.pieces().0).for_each(|(piece, used)| chunks.set(classes.of_piece(piece), used));
        }
        chunks
    }

    /// Adds an item whose key isn't here. Its chunks and an index slot must be free.
    #[inline]
    pub fn insert(&mut self, draft: &Draft, standing: Standing) -> Handle {
        let item = self.build(draft, standing);
        self.index.insert(draft.key.hash, item);
        item
    }

    /// Puts a new item in an old one's entry. Its chunks must be free.
    pub fn replace(&mut self, old: Entry, draft: &Draft, standing: Standing) -> Handle {
        self.mark_dirty(draft.key.hash, old.handle);
        let item = self.build(draft, standing);
        self.index.repoint(old, item);
        self.destroy(old.handle);
        item
    }

    /// Writes over an item with the same key, if the new one belongs in the same chunk. That spares
    /// the cache misses of unlinking it, which are most of an overwrite's cost.
    #[inline(always)]
    pub fn overwrite(&mut self, item: Handle, draft: &Draft, queue: Queue) -> bool {
        let (old, new) = (self.item(item), draft.shape());
        let same_queue = old.queue() == queue || old.queue().is_evictable() && queue.is_evictable();
        let (class, old_size) = (old.class(), old.size());
        if new.is_spread() || class != self.class_for(new) || !same_queue {
            return false;
        }
        self.mark_dirty(draft.key.hash, item);
        self.count_usage(item, Usage::remove_item);
        let was = *self.slabs.header(item);
        let mut header = Header::new(new, &draft.meta, was.reads());
        (header.newer, header.older) = (was.newer, was.older);
        header.set(Field::QUEUE, was.get(Field::QUEUE));
        header.set_used(true);
        self.write(item, header, draft.meta.flags, None, draft.value.rest);
        self.bytes[usize::from(class)] += new.size() as u64;
        self.bytes[usize::from(class)] -= old_size as u64;
        true
    }

    /// Ends the life of a clean item's record, since the item is about to change or to go for good.
    #[inline]
    pub fn mark_dirty(&mut self, hash: Hash, item: Handle) {
        if let Some(flash) = &mut self.flash
            && self.slabs.header(item).is_clean()
        {
            self.slabs.header_mut(item).set_clean(false);
            flash.remove(hash);
        }
    }

    /// Removes an item, with its record if it is clean, and leaves its ghost.
    #[inline]
    pub fn remove(&mut self, hash: Hash, entry: Entry) {
        self.mark_dirty(hash, entry.handle);
        self.index.replace_with_ghost(hash, entry, self.slabs.header(entry.handle).reads());
        self.destroy(entry.handle);
    }

    #[inline]
    fn build(&mut self, draft: &Draft, standing: Standing) -> Handle {
        let (shape, mut rest) = (draft.shape(), draft.value.rest);
        let item = self.slabs.allocate(self.slabs.classes.fitting(shape.chunk_len()));
        let spread = shape.is_spread().then(|| self.spread(item, shape, draft.value.chain, &mut rest));
        self.slabs.chunk_mut(item)[HEADER..][..shape.key_len].copy_from_slice(draft.key.bytes);
        self.write(item, Header::new(shape, &draft.meta, standing.reads), draft.meta.flags, spread, rest);
        let lane = shape.lane(&self.slabs.classes);
        self.queues.push(&mut self.slabs, lane, standing.queue, item);
        self.bytes[usize::from(self.slabs.classes.of_lane(lane))] += shape.size() as u64;
        item
    }

    /// Stores the parts of a value that don't go in its item's chunk, and takes them off `rest`.
    fn spread(&mut self, item: Handle, shape: Shape, chain: Option<&Arc<Chain>>, rest: &mut &[u8]) -> Spread {
        let (used, _) = shape.pieces();
        let pieces = std::array::from_fn(|at| {
            let bytes = used[at].then(|| rest.split_off(..PIECES[at])).flatten()?;
            let piece = self.slabs.allocate(self.slabs.classes.of_piece(at));
            self.slabs.chunk_mut(piece)[CHUNK_PREFIX..][..bytes.len()].copy_from_slice(bytes);
            self.set_owner(piece, item);
            Some(piece)
        });
        self.chain_pages += shape.value_len / PAGE;
        let chain = chain.map_or(0, |chain| self.chains.insert(StoredChain::new(chain)));
        Spread { value_len: shape.value_len as u32, chain, pieces }
    }

    /// Writes all of an item's chunk but its key.
    #[inline(always)]
    fn write(&mut self, item: Handle, header: Header, flags: u32, spread: Option<Spread>, tail: &[u8]) {
        let chunk = self.slabs.chunk_mut(item);
        chunk[..HEADER].copy_from_slice(bytemuck::bytes_of(&header));
        let mut at = HEADER + header.key_len();
        let mut put = |bytes: &[u8]| {
            chunk[at..][..bytes.len()].copy_from_slice(bytes);
            at += bytes.len();
        };
        if header.has_flags() {
            put(&flags.to_ne_bytes());
        }
        if let Some(spread) = spread {
            put(bytemuck::bytes_of(&spread));
        }
        put(tail);
        self.slabs.note_expiry(item.slot(), header.expiry());
        self.count_usage(item, Usage::add_item);
    }

    #[inline]
    fn count_usage(&mut self, item: Handle, count: fn(&mut Usage, DictionaryId, usize, usize)) {
        if let Some(Prefix { dictionary, plain_len }) = self.item(item).prefix() {
            let stored_len = self.item(item).value_len();
            count(&mut self.usage, dictionary, plain_len, stored_len);
        }
    }

    /// Frees an item that the index no longer names.
    #[inline]
    fn destroy(&mut self, handle: Handle) {
        self.count_usage(handle, Usage::remove_item);
        let item = self.item(handle);
        let (lane, size, spread) = (item.lane(), item.size(), item.spread());
        self.queues.unlink(&mut self.slabs, lane, handle);
        self.bytes[usize::from(self.slabs.classes.of_lane(lane))] -= size as u64;
        self.slabs.free(handle);
        if let Some(Spread { value_len, chain, pieces }) = spread {
            pieces.into_iter().flatten().for_each(|piece| self.slabs.free(piece));
            self.chain_pages -= value_len as usize / PAGE;
            if chain != 0 {
                self.chains.remove(chain);
            }
        }
    }

    /// Moves an item to the head of a queue.
    #[inline]
    pub fn requeue(&mut self, lane: Lane, item: Handle, queue: Queue) {
        self.queues.unlink(&mut self.slabs, lane, item);
        self.queues.push(&mut self.slabs, lane, queue, item);
    }

    /// Starts loading the item that follows a queue's tail, which the next move will write to.
    #[inline]
    pub fn prefetch_tail(&self, lane: Lane, queue: Queue) {
        if let Some(next) = self.queues.list(lane, queue).tail.and_then(|tail| self.slabs.header(tail).newer)
        {
            self.slabs.prefetch(next);
        }
    }

    pub fn set_expiry(&mut self, hash: Hash, item: Handle, expiry: Expiry) {
        if let Some(flash) = &mut self.flash
            && self.slabs.header(item).is_clean()
        {
            // An entry that doesn't know of a copy in RAM is another key's, with the same digest.
            flash.update(hash, |entry| entry.expiry = if entry.in_ram { expiry } else { entry.expiry });
        }
        self.slabs.header_mut(item).set_expiry(expiry);
        self.slabs.note_expiry(item.slot(), expiry);
    }

    /// Moves some buckets of a split or merge, if one is under way.
    pub fn advance_index(&mut self, buckets: usize) {
        let (slabs, hasher) = (&self.slabs, &self.hasher);
        let freed =
            self.index.advance(buckets, |item| slabs.prefetch(item), |item| hasher.hash(key_in(slabs, item)));
        self.slabs.spare.extend(freed);
    }

    /// Makes a page spare by moving its chunks to others of its class, if one of these classes has
    /// the room. Returns the class and how many chunks moved.
    pub fn compact(&mut self, among: ClassSet) -> Option<(Class, usize)> {
        let slot = self.slabs.close_loose_page(among)?;
        let (class, chunks) = (self.slabs.class_of(slot), self.slabs.chunks_on(slot).collect::<Vec<_>>());
        for &from in &chunks {
            let to = self.slabs.duplicate(from);
            if self.slabs.classes.holds_items(class) {
                self.item_moved(from, to)
            } else {
                self.piece_moved(from, to)
            }
        }
        self.slabs.retire(slot);
        Some((class, chunks.len()))
    }

    fn item_moved(&mut self, from: Handle, to: Handle) {
        let item = self.item(to);
        let (lane, expiry, spread) = (item.lane(), item.meta().expiry, item.spread());
        self.index.repoint(self.index.entry_of(self.hash_of(to), from), to);
        self.queues.relink(&mut self.slabs, lane, to);
        self.slabs.note_expiry(to.slot(), expiry);
        spread
            .into_iter()
            .flat_map(|spread| spread.pieces)
            .flatten()
            .for_each(|piece| self.set_owner(piece, to));
    }

    fn piece_moved(&mut self, from: Handle, to: Handle) {
        let owner = self.owner(to);
        let at = self.slabs.header(owner).body_offset();
        let spread: &mut Spread =
            bytemuck::from_bytes_mut(&mut self.slabs.chunk_mut(owner)[at..][..size_of::<Spread>()]);
        spread.pieces = { spread.pieces }.map(|piece| if piece == Some(from) { Some(to) } else { piece });
    }

    fn owner(&self, piece: Handle) -> Handle {
        let owner: Option<Handle> = bytemuck::pod_read_unaligned(&self.slabs.chunk(piece)[4..CHUNK_PREFIX]);
        owner.expect("every piece has an item")
    }

    fn set_owner(&mut self, piece: Handle, item: Handle) {
        let chunk = self.slabs.chunk_mut(piece);
        chunk[..4].copy_from_slice(&1u32.to_ne_bytes());
        chunk[4..CHUNK_PREFIX].copy_from_slice(bytemuck::bytes_of(&Some(item)));
    }

    pub fn chain_ids(&self) -> std::ops::Range<u32> {
        self.chains.ids()
    }

    /// A chain's pages, unless someone is reading them.
    pub fn unshared_chain(&mut self, id: u32) -> Option<&mut [Page]> {
        self.chains.get_mut(id).and_then(StoredChain::unshared)
    }

    pub fn index_pages(&self) -> usize {
        self.index.directory.pages()
    }

    pub fn flash_index_pages(&self) -> usize {
        self.flash.as_ref().map_or(0, |flash| flash.directory.pages())
    }

    pub fn pages(&self) -> usize {
        self.slabs.page_count() + self.chain_pages + self.index_pages() + self.flash_index_pages()
    }

    /// The heap bytes that keep track of its pages.
    pub fn overhead(&self) -> usize {
        let chains = self.chains.len() * Chain::OVERHEAD + self.chain_pages * size_of::<Page>();
        size_of::<Self>() + self.slabs.page_count() * Slabs::OVERHEAD + chains
    }

    /// Gives about `pages` pages to the pool, and says whether any are left. The table is of no
    /// other use afterwards.
    pub fn dismantle(&mut self, pages: usize) -> bool {
        let mut freed = 0;
        while freed < pages {
            if let Some(chain) = self.chains.pop() {
                freed += chain.chain().pages().len();
                self.chain_pages -= chain.chain().pages().len();
                continue;
            }
            let page = self.slabs.dismantle().or_else(|| self.index.directory.dismantle());
            let Some(page) = page.or_else(|| self.flash.as_mut()?.directory.dismantle()) else {
                return false;
            };
            self.pool.give_back(page);
            freed += 1;
        }
        true
    }

    /// Walks the queues, index and pages, and checks that they tell one story.
    #[cfg(any(test, fuzzing))]
    pub fn check_invariants(&self) {
        let (mut items, mut pieces, mut chains, mut chain_pages) = (0, 0, 0, 0);
        let (mut clean, mut compressed) = (0, 0);
        for class in self.slabs.classes.ids() {
            let mut bytes = 0;
            let lists =
                self.slabs.classes.lanes(class).flat_map(|lane| Queue::ALL.map(|queue| (lane, queue)));
            for handle in lists.flat_map(|(lane, queue)| self.queues.checked_items(&self.slabs, lane, queue))
            {
                let (item, hash) = (self.item(handle), self.hash_of(handle));
                assert_eq!(
                    self.find(Key { bytes: item.key(), hash }).map(|entry| entry.handle),
                    Some(handle)
                );
                assert_eq!(item.class(), class);
                assert_eq!(
                    self.slabs.class_of(handle.slot()),
                    self.slabs.classes.fitting(item.shape().chunk_len())
                );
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
                for piece in item.spread().into_iter().flat_map(|spread| spread.pieces).flatten() {
                    assert_eq!(self.owner(piece), handle);
                    pieces += 1;
                }
                (items, bytes) = (items + 1, bytes + item.size() as u64);
                chains += usize::from(item.chain().is_some());
                compressed += u64::from(item.is_compressed());
                chain_pages += item.value_len() / PAGE;
            }
            assert_eq!(bytes, self.bytes[usize::from(class)]);
        }
        assert_eq!((items, chains, chain_pages), (self.index.len(), self.chains.len(), self.chain_pages));
        assert_eq!(compressed, self.usage.total().items);
        assert_eq!(items + pieces, self.slabs.check_invariants());
        assert_eq!(clean, self.flash.as_ref().map_or(0, |flash| flash.live.in_ram));
        self.flash.iter().for_each(FlashIndex::check_invariants);
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        self.dismantle(usize::MAX);
    }
}

#[inline]
fn key_in(slabs: &Slabs, item: Handle) -> &[u8] {
    &slabs.chunk(item)[HEADER..][..slabs.header(item).key_len()]
}
