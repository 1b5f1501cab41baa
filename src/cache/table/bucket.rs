//! One bucket of the hash index.
//!
//! A subtable is 256 buckets of one cache line each:
//!
//! ```text
//! 0           12         16                                  64
//! +-----------+----------+-----------------------------------+
//! | 12 tags   | overflow | 12 handles                        |
//! +-----------+----------+-----------------------------------+
//! ```
//!
//! An item whose bucket is full goes to the next with room, and each bucket it passed counts it in
//! `overflow`. That has eight counters, of which the tag picks one. A lookup stops at the first bucket that
//! nothing with its counter has passed, so no tombstones exist, and a miss seldom needs a second line.
//!
//! A free slot has the tag 0, and may hold a *ghost* where its handle would be: a fingerprint of a key
//! that has gone, with the key's read count. Ghosts thus take no memory and cost no cache miss.
//! There are about as many as items, and each lasts until an item needs its slot.

use bytemuck::{Pod, Zeroable};

use super::handle::Handle;
use super::layout::MAX_READS;
use super::subtable::Subtable;
use crate::cache::key::Hash;
use crate::cache::memory::{PAGE, RacyView};
use crate::cpu;

/// As many as fit in a cache line, and then as many buckets as fit in a page.
pub const SLOTS: usize = 12;
pub const BUCKETS: usize = 256;

/// Eight counts of four bits. One that fills up stays so, which only makes searches longer.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Overflow(u32);

impl Overflow {
    const FULL: u32 = 15;

    #[inline]
    fn shift(hash: Hash) -> u32 {
        u32::from(hash.tag() % 8) * 4
    }

    #[inline]
    fn count(self, hash: Hash) -> u32 {
        self.0 >> Self::shift(hash) & Self::FULL
    }

    /// Whether a hash's entry may be in a later bucket.
    #[inline]
    pub fn may_have(self, hash: Hash) -> bool {
        self.count(hash) != 0
    }

    #[inline]
    pub fn add(&mut self, hash: Hash) {
        if self.count(hash) != Self::FULL {
            self.0 += 1 << Self::shift(hash);
        }
    }

    #[inline]
    pub fn remove(&mut self, hash: Hash) {
        if self.count(hash) != Self::FULL {
            self.0 -= 1 << Self::shift(hash);
        }
    }
}

/// One cache line of the index, as drawn above.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Bucket {
    pub tags: [u8; SLOTS],
    pub overflow: Overflow,
    /// A [`Handle`] under a tag. Under 0, a ghost or nothing.
    pub words: [u32; SLOTS],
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
    pub fn tagged(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        slots_tagged(bytemuck::cast_ref::<_, [[u8; 16]; 4]>(self)[0], tag)
    }

    pub fn handles(&self) -> [Option<Handle>; SLOTS] {
        std::array::from_fn(|slot| if self.tags[slot] == 0 { None } else { bytemuck::cast(self.words[slot]) })
    }

    /// A bit for each slot whose word is this one, but for its read count. It compiles to a few vector
    /// instructions, with no branch to mispredict.
    #[inline]
    fn words_like(&self, wanted: u32) -> u32 {
        let mut same = [0; 16];
        for (same, word) in same.iter_mut().zip(self.words) {
            *same = u8::from(word & !GHOST_READS == wanted);
        }
        cpu::matching_bytes(same, 1)
    }

    #[inline]
    fn free_slots(&self) -> u32 {
        cpu::matching_bytes(bytemuck::cast_ref::<_, [[u8; 16]; 4]>(self)[0], 0) & ((1 << SLOTS) - 1)
    }

    #[inline]
    pub fn ghost_of(&self, hash: Hash) -> Option<usize> {
        lowest_bit(self.free_slots() & self.words_like(ghost(hash)))
    }

    /// The slot for a new entry: its own ghost's, an empty one, or that of a ghost picked by the hash.
    #[inline]
    pub fn free_slot(&self, hash: Hash) -> Option<usize> {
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
pub const GHOST_READS: u32 = MAX_READS as u32;

/// The ghost of a key that was never read. It is never 0.
pub fn ghost(hash: Hash) -> u32 {
    (hash.0 >> 24) as u32 & !GHOST_READS | 1 << 31
}

impl Subtable {
    #[inline]
    pub fn buckets(&self) -> Option<&[Bucket; BUCKETS]> {
        self.page.as_ref().map(|page| bytemuck::cast_ref(&**page))
    }

    #[inline]
    pub fn buckets_mut(&mut self) -> &mut [Bucket; BUCKETS] {
        bytemuck::cast_mut(&mut **self.page.as_mut().expect("a segment with entries has a page"))
    }
}

pub const BUCKET_LEN: usize = size_of::<Bucket>();

/// Shows `accept` the handles with a hash's tag in the index page at an arena offset, until it takes one. It takes no lock, so they
/// may be anything.
#[inline(always)]
pub fn find_unlocked<T>(
    hash: Hash,
    page: usize,
    arena: RacyView,
    accept: impl Fn(Handle) -> Option<T>,
) -> Option<T> {
    /// Hardly any entry is further from its own bucket.
    const MOST_BUCKETS: u8 = 8;
    for step in 0..MOST_BUCKETS {
        let bucket = page + usize::from(hash.bucket().wrapping_add(step)) * BUCKET_LEN;
        let head = [arena.word(bucket), arena.word(bucket + 8)];
        for slot in slots_tagged(bytemuck::cast(head), hash.tag()) {
            // Read the eight bytes that end with the handle. Starting at the last slot would cross into the next cache line.
            let [_, handle]: [Option<Handle>; 2] =
                bytemuck::cast(arena.word(bucket + size_of_val(&head) + slot * 4 - 4));
            if let Some(handle) = handle
                && let Some(accepted) = accept(handle)
            {
                return Some(accepted);
            }
        }
        if !bytemuck::cast::<_, [Overflow; 2]>(head[1])[1].may_have(hash) {
            break;
        }
    }
    None
}
