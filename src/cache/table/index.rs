//! The hash index: from a key's hash to its item's handle.
//!
//! A segment is 256 buckets of one cache line each:
//!
//! ```text
//! 0           12         16                                  64
//! +-----------+----------+-----------------------------------+
//! | 12 tags   | overflow | 12 handles                        |
//! +-----------+----------+-----------------------------------+
//! ```
//!
//! An item whose bucket is full goes to the next with room, and each bucket it passed counts it in
//! `overflow`. A lookup stops at the first bucket that nothing has passed, so no tombstones exist.
//!
//! A free slot has the tag 0, and may hold a *ghost* where its handle would be: a fingerprint of a key
//! that has gone, with the key's read count. Ghosts thus take no memory and cost no cache miss.
//! There are about as many as items, and each lasts until an item needs its slot.
//!
//! When a segment splits or two merge, the directory changes at once and the items follow a few
//! buckets at a time. Until they have, a lookup that misses in the new segment tries the old.

use std::sync::Arc;

use arrayvec::ArrayVec;
use bytemuck::{Pod, Zeroable};

use super::directory::{Directory, Segment, SegmentId};
use super::hints::Hints;
use super::layout::MAX_READS;
use super::slabs::Handle;
use crate::cache::key::Hash;
use crate::cache::memory::{PAGE, Page, Peephole};
use crate::cpu;

const SLOTS: usize = 12;
const BUCKETS: usize = 256;
pub const SLOTS_PER_PAGE: usize = SLOTS * BUCKETS;

/// Past four fifths full, too many lookups need a second cache line.
const SPLIT_AT: u32 = SLOTS_PER_PAGE as u32 * 4 / 5;
/// Two buddies merge when the result would be far from splitting again.
const MERGE_BELOW: u32 = SPLIT_AT / 2;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Bucket {
    tags: [u8; SLOTS],
    overflow: u32,
    /// A [`Handle`] under a tag. Under 0, a ghost or nothing.
    words: [u32; SLOTS],
}

const _: () = assert!(size_of::<Bucket>() == 64 && size_of::<Bucket>() * BUCKETS == PAGE);

/// The slots with this tag, given a bucket's first 16 bytes.
#[inline]
fn slots_tagged(head: [u8; 16], tag: u8) -> impl Iterator<Item = usize> {
    let mut found = cpu::matching_bytes(head, tag) & ((1 << SLOTS) - 1);
    std::iter::from_fn(move || {
        let slot = (found != 0).then(|| found.trailing_zeros() as usize)?;
        found &= found - 1;
        Some(slot)
    })
}

impl Bucket {
    #[inline]
    fn tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        slots_tagged(bytemuck::cast_ref::<_, [[u8; 16]; 4]>(self)[0], tag)
    }

    fn handles(&self) -> [Option<Handle>; SLOTS] {
        std::array::from_fn(|slot| if self.tags[slot] == 0 { None } else { bytemuck::cast(self.words[slot]) })
    }

    /// A bit for each slot whose word is this one, but for its read count. It compiles to a few vector
    /// instructions, with no branch to mispredict.
    #[inline]
    fn words_like(&self, wanted: u32) -> u32 {
        let mut same = [0; 16];
        same.iter_mut()
            .zip(self.words)
            .for_each(|(same, word)| *same = u8::from(word & !GHOST_READS == wanted));
        cpu::matching_bytes(same, 1)
    }

    #[inline]
    fn free_slots(&self) -> u32 {
        cpu::matching_bytes(bytemuck::cast_ref::<_, [[u8; 16]; 4]>(self)[0], 0) & ((1 << SLOTS) - 1)
    }

    #[inline]
    fn ghost_of(&self, hash: Hash) -> Option<usize> {
        lowest_bit(self.free_slots() & self.words_like(ghost(hash)))
    }

    /// The slot for a new entry: its own ghost's, an empty one, or that of a ghost picked by the hash.
    #[inline]
    fn free_slot(&self, hash: Hash) -> Option<usize> {
        let free = self.free_slots();
        let from_hash = free & !0 << (u32::from(hash.tag()) * SLOTS as u32 / 256);
        let choices = [free & self.words_like(ghost(hash)), free & self.words_like(0), from_hash, free];
        let ranked = choices.into_iter().rev().fold(0, |ranked, slots| ranked << 16 | u64::from(slots));
        (free != 0).then(|| ranked.trailing_zeros() as usize % 16)
    }
}

fn lowest_bit(bits: u32) -> Option<usize> {
    (bits != 0).then(|| bits.trailing_zeros() as usize)
}

/// The bits of a ghost that count reads.
const GHOST_READS: u32 = MAX_READS as u32;

/// The ghost of a key that was never read. It is never 0.
fn ghost(hash: Hash) -> u32 {
    (hash.0 >> 24) as u32 & !GHOST_READS | 1 << 31
}

impl Segment {
    #[inline]
    fn buckets(&self) -> Option<&[Bucket; BUCKETS]> {
        self.page.as_ref().map(|page| bytemuck::cast_ref(&**page))
    }

    #[inline]
    fn buckets_mut(&mut self) -> &mut [Bucket; BUCKETS] {
        bytemuck::cast_mut(&mut **self.page.as_mut().expect("a segment with entries has a page"))
    }
}

/// Where an entry is. It holds until the index next changes.
#[derive(Clone, Copy)]
pub struct Entry {
    pub handle: Handle,
    segment: SegmentId,
    bucket: u8,
    slot: u8,
}

/// A split or merge whose items are still moving.
#[derive(Clone, Copy)]
struct Move {
    from: SegmentId,
    to: SegmentId,
    next_bucket: usize,
    merging: bool,
}

/// How an index is sized.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub roots: usize,
    pub grows: bool,
}

impl Geometry {
    /// A uniform hash would fill every segment at the same time, so the index would double in one
    /// burst. This makes the first positions twice as dense as the last: splits then come at an
    /// even rate, and the bytes per item don't depend on the number of items.
    #[inline]
    pub fn position(self, hash: Hash) -> u32 {
        let x = u64::from(hash.position());
        if self.grows { ((((x * x) >> 32) + 2 * x) / 3) as u32 } else { x as u32 }
    }
}

pub const BUCKET_LEN: usize = size_of::<Bucket>();

/// The item that a hash probably names, going by the bucket at an arena offset. It takes no lock.
#[inline]
pub fn guess_item(hash: Hash, bucket: usize, arena: Peephole) -> Option<Handle> {
    let head: [u8; 16] = bytemuck::cast([arena.peek(bucket), arena.peek(bucket + 8)]);
    let Some(slot) = slots_tagged(head, hash.tag()).next() else {
        if head[SLOTS..] != [0; 4] {
            // The search goes on while buckets have overflowed, and often for more than one.
            (1..=3).for_each(|next| arena.load(bucket + next * BUCKET_LEN));
        }
        return None;
    };
    // The word that ends with the handle, since one that starts with it may leave the bucket.
    bytemuck::cast::<_, [Option<Handle>; 2]>(arena.peek(bucket + head.len() + slot * 4 - 4))[1]
}

pub struct Index {
    pub directory: Directory,
    geometry: Geometry,
    moving: Option<Move>,
    len: usize,
}

impl Index {
    pub fn new(geometry: Geometry, hints: Arc<Hints>) -> Self {
        Self { directory: Directory::new(geometry.roots, Some(hints)), geometry, moving: None, len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn slots(&self) -> usize {
        self.directory.pages().max(self.geometry.roots) * SLOTS_PER_PAGE
    }

    pub fn position(&self, hash: Hash) -> u32 {
        self.geometry.position(hash)
    }

    #[inline]
    fn home(&self, hash: Hash) -> SegmentId {
        self.directory.find(self.position(hash))
    }

    /// Finds the first entry with the hash's tag that `accept`s.
    #[inline(always)]
    pub fn find(&self, hash: Hash, accept: impl Fn(Handle) -> bool) -> Option<Entry> {
        let mut segment = self.home(hash);
        loop {
            let found = self.find_in(segment, hash, &accept);
            match self.moving {
                Some(Move { from, to, .. }) if found.is_none() && to == segment => segment = from,
                _ => return found,
            }
        }
    }

    #[inline(always)]
    fn find_in(&self, segment: SegmentId, hash: Hash, accept: &impl Fn(Handle) -> bool) -> Option<Entry> {
        let buckets = self.directory.segment(segment).buckets()?;
        let mut at = hash.bucket();
        loop {
            let bucket = &buckets[usize::from(at)];
            for slot in bucket.tagged(hash.tag()) {
                let handle: Option<Handle> = bytemuck::cast(bucket.words[slot]);
                if let Some(handle) = handle.filter(|&handle| accept(handle)) {
                    return Some(Entry { handle, segment, bucket: at, slot: slot as u8 });
                }
            }
            at = at.wrapping_add(1);
            if bucket.overflow == 0 || at == hash.bucket() {
                return None;
            }
        }
    }

    /// The entry of an item that is known to be here.
    #[inline]
    pub fn entry_of(&self, hash: Hash, handle: Handle) -> Entry {
        self.find(hash, |other| other == handle).expect("every item is in the index")
    }

    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        if let Some(buckets) = self.directory.segment(self.home(hash)).buckets() {
            cpu::prefetch(&buckets[usize::from(hash.bucket())]);
        }
    }

    /// Whether another entry fits, counting those that are still on their way to the segment.
    #[inline]
    pub fn has_room(&self, hash: Hash) -> bool {
        let home = self.home(hash);
        let arriving =
            self.moving.filter(|moving| moving.to == home).map_or(0, |moving| self.len_of(moving.from));
        ((self.len_of(home) + arriving) as usize) < SLOTS_PER_PAGE
    }

    fn len_of(&self, segment: SegmentId) -> u32 {
        self.directory.segment(segment).len
    }

    #[inline]
    pub fn insert(&mut self, hash: Hash, handle: Handle) {
        let segment = self.directory.segment_mut(self.home(hash));
        assert!((segment.len as usize) < SLOTS_PER_PAGE, "room was made first");
        segment.len += 1;
        self.len += 1;
        let (buckets, mut at) = (segment.buckets_mut(), hash.bucket());
        loop {
            let bucket = &mut buckets[usize::from(at)];
            if let Some(slot) = bucket.free_slot(hash) {
                (bucket.tags[slot], bucket.words[slot]) = (hash.tag(), bytemuck::cast(Some(handle)));
                return;
            }
            bucket.overflow += 1;
            at = at.wrapping_add(1);
        }
    }

    #[inline]
    pub fn repoint(&mut self, entry: Entry, handle: Handle) {
        let buckets = self.directory.segment_mut(entry.segment).buckets_mut();
        buckets[usize::from(entry.bucket)].words[usize::from(entry.slot)] = bytemuck::cast(Some(handle));
    }

    #[inline]
    pub fn remove(&mut self, hash: Hash, entry: Entry) {
        let segment = self.directory.segment_mut(entry.segment);
        segment.len -= 1;
        self.len -= 1;
        let (buckets, mut at) = (segment.buckets_mut(), hash.bucket());
        while at != entry.bucket {
            buckets[usize::from(at)].overflow -= 1;
            at = at.wrapping_add(1);
        }
        let (bucket, slot) = (&mut buckets[usize::from(at)], usize::from(entry.slot));
        (bucket.tags[slot], bucket.words[slot]) = (0, 0);
    }

    #[inline]
    pub fn replace_with_ghost(&mut self, hash: Hash, entry: Entry, reads: u8) {
        self.remove(hash, entry);
        // Ghosts are looked for in their own bucket alone, so an entry that overflowed leaves none.
        if entry.bucket == hash.bucket() {
            let buckets = self.directory.segment_mut(entry.segment).buckets_mut();
            buckets[usize::from(entry.bucket)].words[usize::from(entry.slot)] =
                ghost(hash) | u32::from(reads);
        }
    }

    /// How often a key that isn't here has been read, if its ghost still is.
    #[inline]
    pub fn ghost_reads(&self, hash: Hash) -> Option<u8> {
        let bucket = &self.directory.segment(self.home(hash)).buckets()?[usize::from(hash.bucket())];
        Some((bucket.words[bucket.ghost_of(hash)?] & GHOST_READS) as u8)
    }

    /// Counts a miss as a read of the key's ghost, which it gets if it had none. So an item that is stored
    /// because it was asked for is told apart from one that nobody has asked for yet.
    #[inline]
    pub fn note_miss(&mut self, hash: Hash) {
        let segment = self.directory.segment_mut(self.home(hash));
        if segment.page.is_some() {
            let bucket = &mut segment.buckets_mut()[usize::from(hash.bucket())];
            if let Some(word) = bucket.free_slot(hash).map(|slot| &mut bucket.words[slot]) {
                let reads = if *word & !GHOST_READS == ghost(hash) { *word & GHOST_READS } else { 0 };
                *word = ghost(hash) | (reads + 1).min(GHOST_READS);
            }
        }
    }

    /// The items in the bucket that a hash would go to.
    pub fn neighbours(&self, hash: Hash) -> impl Iterator<Item = Handle> {
        let buckets = self.directory.segment(self.home(hash)).buckets();
        buckets.into_iter().flat_map(move |all| all[usize::from(hash.bucket())].handles()).flatten()
    }

    /// The items in a position's segment, which is all of them only while nothing is moving.
    pub fn handles_at(&self, position: u32) -> impl Iterator<Item = Handle> {
        let buckets = self.directory.segment(self.directory.find(position)).buckets();
        buckets.into_iter().flatten().flat_map(Bucket::handles).flatten()
    }

    #[inline]
    pub fn wants_split(&self, hash: Hash) -> bool {
        self.len_of(self.home(hash)) >= SPLIT_AT && self.geometry.grows && self.moving.is_none()
    }

    pub fn split(&mut self, hash: Hash, page: Page) {
        let (from, to) = self.directory.split(self.position(hash), page);
        self.moving = Some(Move { from, to, next_bucket: 0, merging: false });
    }

    /// Whether the whole index is empty enough that looking for segments to merge is worthwhile.
    pub fn is_sparse(&self) -> bool {
        let pages = self.directory.pages();
        pages > self.geometry.roots && self.len < pages * MERGE_BELOW as usize / 2
    }

    pub fn merge_if_sparse(&mut self, position: u32) {
        let to = self.directory.find(position);
        let Some(from) = self.directory.buddy(position) else { return };
        if self.moving.is_none() && self.len_of(from) + self.len_of(to) < MERGE_BELOW {
            self.directory.merge(position);
            self.moving = Some(Move { from, to, next_bucket: 0, merging: true });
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
    pub fn advance(
        &mut self,
        buckets: usize,
        prefetch: impl Fn(Handle),
        hash_of: impl Fn(Handle) -> Hash,
    ) -> Option<Page> {
        let Move { from, next_bucket, merging, .. } = self.moving?;
        let end = next_bucket.saturating_add(buckets).min(BUCKETS);
        let handles =
            |index: &Self, at: usize| index.directory.segment(from).buckets().map(|all| all[at].handles());
        handles(self, next_bucket)?.into_iter().flatten().for_each(&prefetch);
        for at in next_bucket..end {
            handles(self, (at + 1) % BUCKETS)?.into_iter().flatten().for_each(&prefetch);
            let mut misplaced = ArrayVec::<_, SLOTS>::new();
            for (slot, handle) in handles(self, at)?.into_iter().enumerate() {
                let Some((handle, hash)) = handle.map(|handle| (handle, hash_of(handle))) else { continue };
                // An item that stays but had overflowed gets another chance at its own bucket.
                if self.home(hash) != from || usize::from(hash.bucket()) != at {
                    self.remove(hash, Entry { handle, segment: from, bucket: at as u8, slot: slot as u8 });
                    misplaced.push((hash, handle));
                }
            }
            misplaced.into_iter().for_each(|(hash, handle)| self.insert(hash, handle));
        }
        self.moving = self.moving.filter(|_| end < BUCKETS).map(|moving| Move { next_bucket: end, ..moving });
        if merging && self.moving.is_none() { self.directory.remove(from) } else { None }
    }
}
