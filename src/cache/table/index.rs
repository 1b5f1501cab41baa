//! The hash index: from a key's hash to its item's handle.
//!
//! When a subtable splits or two merge, the directory changes at once and the items follow a few
//! buckets at a time. Until they have, a lookup that misses in the new subtable tries the old.

use std::sync::Arc;

use arrayvec::ArrayVec;

use super::bucket::{BUCKETS, Bucket, GHOST_READS, SLOTS, ghost};
use super::directory::Directory;
use super::handle::Handle;
use super::subtable::{IndexConfig, SubtableId};
use super::view::TableView;
use crate::cache::key::{Hash, POSITIONS};
use crate::cache::memory::{ImageReader, Page};
use crate::cpu;

pub const SLOTS_PER_PAGE: usize = SLOTS * BUCKETS;

/// Past seven eighths full, too many lookups need a second cache line.
pub const SPLIT_AT: u32 = SLOTS_PER_PAGE as u32 * 7 / 8;
/// Two buddies merge when the result would be far from splitting again.
const MERGE_BELOW: u32 = SPLIT_AT / 2;

/// Where an entry is. It holds until the index next changes.
#[derive(Clone, Copy)]
pub struct IndexEntry {
    pub handle: Handle,
    subtable: SubtableId,
    bucket: u8,
    slot: u8,
}

/// A split or merge whose items are still moving.
#[derive(Clone, Copy)]
struct Migration {
    from: SubtableId,
    to: SubtableId,
    next_bucket: usize,
    merging: bool,
}

/// A hash table of handles. It holds no keys, so a caller confirms each match against the item. At
/// most one split or merge is under way.
pub struct Index {
    pub(super) directory: Directory,
    config: IndexConfig,
    moving: Option<Migration>,
    len: usize,
    pub(super) view: Arc<TableView>,
}

impl Index {
    pub fn new(config: IndexConfig, view: Arc<TableView>) -> Self {
        Self {
            directory: Directory::new(config.roots, Some(view.clone())),
            config,
            moving: None,
            len: 0,
            view,
        }
    }

    /// Nothing was moving when its directory was saved.
    pub(super) fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        self.directory.restore(image)?;
        self.len = self.directory.len();
        Some(())
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The pages that it takes as soon as anything is stored.
    #[inline]
    pub fn missing_roots(&self) -> usize {
        self.directory.missing_roots()
    }

    pub fn add_root(&mut self, page: Page) {
        self.directory.back_root(page);
    }

    pub fn slots(&self) -> usize {
        self.directory.pages().max(self.config.roots) * SLOTS_PER_PAGE
    }

    fn position(&self, hash: Hash) -> u32 {
        self.config.position(hash)
    }

    #[inline]
    fn subtable_for(&self, hash: Hash) -> SubtableId {
        self.directory.find(self.position(hash))
    }

    /// Finds the first entry with the hash's tag that `accept`s.
    #[inline(always)]
    pub fn find(&self, hash: Hash, accept: impl Fn(Handle) -> bool + Copy) -> Option<IndexEntry> {
        let mut subtable = self.subtable_for(hash);
        loop {
            let found = self.find_in(subtable, hash, accept);
            match self.moving {
                Some(Migration { from, to, .. }) if found.is_none() && to == subtable => subtable = from,
                _ => return found,
            }
        }
    }

    #[inline(always)]
    fn find_in(
        &self,
        subtable: SubtableId,
        hash: Hash,
        accept: impl Fn(Handle) -> bool,
    ) -> Option<IndexEntry> {
        let buckets = self.directory.subtable(subtable).buckets()?;
        let mut at = hash.bucket();
        loop {
            let bucket = &buckets[usize::from(at)];
            for slot in bucket.tagged(hash.tag()) {
                let handle: Option<Handle> = bytemuck::cast(bucket.words[slot]);
                if let Some(handle) = handle
                    && accept(handle)
                {
                    return Some(IndexEntry { handle, subtable, bucket: at, slot: slot as u8 });
                }
            }
            at = at.wrapping_add(1);
            if !bucket.overflow.may_have(hash) || at == hash.bucket() {
                return None;
            }
        }
    }

    /// The entry of an item that is known to be here.
    #[inline]
    pub fn entry_of(&self, hash: Hash, handle: Handle) -> IndexEntry {
        self.find(hash, |other| other == handle).expect("every item is in the index")
    }

    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        if let Some(buckets) = self.directory.subtable(self.subtable_for(hash)).buckets() {
            // An entry that has overflowed is mostly in the next.
            for bucket in [hash.bucket(), hash.bucket().wrapping_add(1)] {
                cpu::prefetch(&buckets[usize::from(bucket)]);
            }
        }
    }

    /// Whether another entry fits, counting those that are still on their way to the subtable.
    #[inline]
    pub fn has_room(&self, hash: Hash) -> bool {
        let subtable = self.subtable_for(hash);
        let arriving =
            self.moving.filter(|moving| moving.to == subtable).map_or(0, |moving| self.len_of(moving.from));
        ((self.len_of(subtable) + arriving) as usize) < SLOTS_PER_PAGE
    }

    fn len_of(&self, subtable: SubtableId) -> u32 {
        self.directory.subtable(subtable).len
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: Hash, handle: Handle) {
        let _change = self.view.versions.change(hash.tag());
        let subtable = self.directory.subtable_mut(self.subtable_for(hash));
        assert!((subtable.len as usize) < SLOTS_PER_PAGE, "room was made first");
        subtable.len += 1;
        self.len += 1;
        let buckets = subtable.buckets_mut();
        let mut at = hash.bucket();
        loop {
            let bucket = &mut buckets[usize::from(at)];
            if let Some(slot) = bucket.free_slot(hash) {
                bucket.tags[slot] = hash.tag();
                bucket.words[slot] = bytemuck::cast(Some(handle));
                return;
            }
            bucket.overflow.add(hash);
            at = at.wrapping_add(1);
        }
    }

    #[inline]
    pub(super) fn repoint(&mut self, entry: IndexEntry, handle: Handle) {
        let buckets = self.directory.subtable_mut(entry.subtable).buckets_mut();
        let (bucket, slot) = (&mut buckets[usize::from(entry.bucket)], usize::from(entry.slot));
        debug_assert!(bucket.handles()[slot] == Some(entry.handle), "the entry is out of date");
        let _change = self.view.versions.change(bucket.tags[slot]);
        bucket.words[slot] = bytemuck::cast(Some(handle));
    }

    #[inline]
    pub(super) fn remove(&mut self, hash: Hash, entry: IndexEntry) {
        let _change = self.view.versions.change(hash.tag());
        let subtable = self.directory.subtable_mut(entry.subtable);
        subtable.len -= 1;
        self.len -= 1;
        let buckets = subtable.buckets_mut();
        let mut at = hash.bucket();
        while at != entry.bucket {
            buckets[usize::from(at)].overflow.remove(hash);
            at = at.wrapping_add(1);
        }
        let bucket = &mut buckets[usize::from(at)];
        let slot = usize::from(entry.slot);
        debug_assert_eq!(bucket.tags[slot], hash.tag(), "the entry is out of date");
        debug_assert!(bucket.handles()[slot] == Some(entry.handle), "the entry is out of date");
        bucket.tags[slot] = 0;
        bucket.words[slot] = 0;
    }

    #[inline]
    pub(super) fn replace_with_ghost(&mut self, hash: Hash, entry: IndexEntry, reads: u8) {
        self.remove(hash, entry);
        // Ghosts are looked for in their own bucket alone, so an entry that overflowed leaves none.
        if entry.bucket == hash.bucket() {
            let buckets = self.directory.subtable_mut(entry.subtable).buckets_mut();
            buckets[usize::from(entry.bucket)].words[usize::from(entry.slot)] =
                ghost(hash) | u32::from(reads);
        }
    }

    /// How often a key that isn't here has been read, if its ghost still is.
    #[inline]
    pub fn ghost_reads(&self, hash: Hash) -> Option<u8> {
        let bucket = &self.directory.subtable(self.subtable_for(hash)).buckets()?[usize::from(hash.bucket())];
        Some((bucket.words[bucket.ghost_of(hash)?] & GHOST_READS) as u8)
    }

    /// Counts a miss as a read of the key's ghost, which it gets if it had none. So an item that is stored
    /// because it was asked for is told apart from one that nobody has asked for yet.
    #[inline]
    pub fn note_miss(&mut self, hash: Hash) {
        let subtable = self.directory.subtable_mut(self.subtable_for(hash));
        if subtable.page.is_some() {
            let bucket = &mut subtable.buckets_mut()[usize::from(hash.bucket())];
            if let Some(word) = bucket.free_slot(hash).map(|slot| &mut bucket.words[slot]) {
                let reads = if *word & !GHOST_READS == ghost(hash) { *word & GHOST_READS } else { 0 };
                *word = ghost(hash) | (reads + 1).min(GHOST_READS);
            }
        }
    }

    /// The items in the subtable for a position of the hash, which is all of them only while nothing is moving.
    pub fn handles_of_page(&self, position: u64) -> impl Iterator<Item = Handle> {
        let buckets = self.directory.subtable(self.subtable_for(Hash::at(0, position as u32))).buckets();
        buckets.into_iter().flatten().flat_map(Bucket::handles).flatten()
    }

    /// The first position of the hash after that subtable. It is [`POSITIONS`] after the last.
    pub fn end_of_page(&self, position: u64) -> u64 {
        let next = self.directory.next_position(self.position(Hash::at(0, position as u32)));
        next.filter(|_| position < POSITIONS).map_or(POSITIONS, |next| self.config.first_at(next))
    }

    #[inline]
    pub fn wants_split(&self, hash: Hash) -> bool {
        self.len_of(self.subtable_for(hash)) >= SPLIT_AT && self.moving.is_none()
    }

    pub fn split(&mut self, hash: Hash, page: Page) {
        debug_assert!(self.moving.is_none());
        let (from, to) = self.directory.split(self.position(hash), page);
        self.moving = Some(Migration { from, to, next_bucket: 0, merging: false });
    }

    /// Looks a little way from `position` for two subtables to merge, unless some are moving already. Says whether any now are.
    pub fn begin_merge(&mut self, position: &mut u32) -> bool {
        for _ in 0..64 {
            if !self.is_sparse() || self.is_moving() {
                break;
            }
            self.merge_if_below(*position, MERGE_BELOW);
            *position = self.directory.next_position(*position).unwrap_or(0);
        }
        self.is_moving()
    }

    /// Whether the whole index is empty enough that looking for subtables to merge is worthwhile.
    fn is_sparse(&self) -> bool {
        let pages = self.directory.pages();
        pages > self.config.roots && self.len < pages * MERGE_BELOW as usize / 2
    }

    /// Merges a position's subtable with its buddy, if they have fewer entries than this together.
    pub(super) fn merge_if_below(&mut self, position: u32, entries: u32) {
        let to = self.directory.find(position);
        let Some(from) = self.directory.buddy(position) else { return };
        if self.moving.is_none() && self.len_of(from) + self.len_of(to) < entries {
            self.directory.merge(position);
            self.moving = Some(Migration { from, to, next_bucket: 0, merging: true });
        }
    }

    #[inline]
    pub fn is_moving(&self) -> bool {
        self.moving.is_some()
    }

    pub fn is_growing(&self) -> bool {
        self.moving.is_some_and(|moving| !moving.merging)
    }

    /// Moves the items of some buckets to where they now belong. Returns the page that a finished
    /// merge frees.
    pub(super) fn advance(
        &mut self,
        buckets: usize,
        prefetch: impl Fn(Handle),
        hash_of: impl Fn(Handle) -> Hash,
    ) -> Option<Page> {
        let Migration { from, next_bucket, merging, .. } = self.moving?;
        let end = next_bucket.saturating_add(buckets).min(BUCKETS);
        let handles =
            |index: &Self, at: usize| index.directory.subtable(from).buckets().map(|all| all[at].handles());
        handles(self, next_bucket)?.into_iter().flatten().for_each(&prefetch);
        for at in next_bucket..end {
            handles(self, (at + 1) % BUCKETS)?.into_iter().flatten().for_each(&prefetch);
            let mut misplaced = ArrayVec::<_, SLOTS>::new();
            for (slot, handle) in handles(self, at)?.into_iter().enumerate() {
                let Some((handle, hash)) = handle.map(|handle| (handle, hash_of(handle))) else { continue };
                // An item that stays but had overflowed gets another chance at its own bucket.
                if self.subtable_for(hash) != from || usize::from(hash.bucket()) != at {
                    self.remove(
                        hash,
                        IndexEntry { handle, subtable: from, bucket: at as u8, slot: slot as u8 },
                    );
                    misplaced.push((hash, handle));
                }
            }
            for (hash, handle) in misplaced {
                self.insert(hash, handle);
            }
        }
        self.moving =
            self.moving.filter(|_| end < BUCKETS).map(|moving| Migration { next_bucket: end, ..moving });
        if merging && self.moving.is_none() { self.directory.remove(from) } else { None }
    }
}
