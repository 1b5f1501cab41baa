//! How an item lies in memory.
//!
//! ```text
//! 0       1               4        5     10      14      18       22         26
//! +-------+---------------+--------+-----+-------+-------+--------+----------+-----+-------+------+--------+-------+
//! | key   | marks, queue, | prefix | CAS | newer | older | expiry | accessed | key | flags | more | chunks | value |
//! | length| value length  |        |     |       |       |        |          |     |       | CAS  |        |       |
//! +-------+---------------+--------+-----+-------+-------+--------+----------+-----+-------+------+--------+-------+
//! ```
//!
//! The key is stored without its [prefix](super::prefixes). A CAS has 39 bits here, which is two months of 100,000
//! stores a second. The rest of a higher one, or of one that a client chose, takes four more bytes.
//!
//! Flags are stored only when they aren't zero. A value of about 2 KiB or more is *chunked*: its
//! first bytes fill a chain of whole pages, the next fill up to three pieces of 8, 4 and 2 KiB, and
//! only what is left follows the key. So no size wastes more than the slack of one small chunk.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};

use super::handle::{CHUNK_PREFIX, Handle};
use crate::cache::class_id::ClassId;
use crate::cache::key::MAX_KEY_LEN;
use crate::cache::memory::PAGE;
use crate::cache::memory::classes::{Class, Classes, LARGEST_ITEM_CHUNK, PIECE_CHUNKS, SizeBand};
use crate::cache::time::{AccessTime, Expiry, Now};

/// Reads are counted up to this.
pub const MAX_READS: u8 = Field::READS.max() as u8;

pub const HEADER: usize = size_of::<Header>();
/// What `-I` and the sizes in replies count for a header, whatever it takes.
pub const NOMINAL_HEADER: usize = 28;

/// The header's part of a CAS. The bit above it says that there is more.
const SHORT_CAS_BITS: u32 = 39;
const CHUNKED: usize = size_of::<ChunkedValue>();

/// The bytes of value in each size of piece.
pub const PIECES: [usize; 3] =
    [PIECE_CHUNKS[0] - CHUNK_PREFIX, PIECE_CHUNKS[1] - CHUNK_PREFIX, PIECE_CHUNKS[2] - CHUNK_PREFIX];
/// From this length a value is chunked. Larger size classes would leave too much of a page unused.
const CHUNKED_FROM: usize = PIECES[2];

const _: () = {
    assert!(HEADER == 26);
    assert!(CHUNKED_FROM <= Field::LENGTH.max() as usize);
    let longest_tail = PAGE - 1 - PIECES[0] - PIECES[1] - PIECES[2];
    assert!(HEADER + MAX_KEY_LEN + 8 + CHUNKED + longest_tail <= LARGEST_ITEM_CHUNK);
};

/// A prefix's number in one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct PrefixId(pub(super) u8);

impl PrefixId {
    /// The empty prefix.
    pub const NONE: Self = Self(0);
    pub const COUNT: usize = 256;

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The fixed start of every item, as drawn above.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Header {
    /// Holds each [`Field`]. Never 0, which is how a free chunk starts.
    bits: u32,
    pub(super) prefix: PrefixId,
    cas_low: u32,
    cas_high: u8,
    pub(super) newer: Option<Handle>,
    pub(super) older: Option<Handle>,
    expiry: u32,
    /// Its spare bit is [`Metadata::is_limited`].
    accessed: u32,
}

/// Some of a header's bits.
#[derive(Clone, Copy)]
pub struct Field {
    shift: u32,
    width: u32,
}

impl Field {
    /// Without the prefix. Never 0.
    const KEY_LEN: Self = Self { shift: 0, width: 8 };
    /// The value's length, or [`CHUNKED_FROM`] if it is chunked.
    const LENGTH: Self = Self { shift: 8, width: 11 };
    const HAS_FLAGS: Self = Self { shift: 19, width: 1 };
    pub(super) const QUEUE: Self = Self { shift: 20, width: 4 };
    /// How often its key has been read, as far as is remembered.
    const READS: Self = Self { shift: 24, width: 2 };
    /// Read or overwritten since it was queued, so its place there makes it look older than it is.
    const USED: Self = Self { shift: 26, width: 1 };
    const FETCHED: Self = Self { shift: 27, width: 1 };
    const STALE: Self = Self { shift: 28, width: 1 };
    const WON: Self = Self { shift: 29, width: 1 };
    /// It came from flash and hasn't changed, so its record there may still stand for it.
    const CLEAN: Self = Self { shift: 30, width: 1 };

    const COMPRESSED: Self = Self { shift: 31, width: 1 };

    const fn max(self) -> u32 {
        (1 << self.width) - 1
    }
}

/// What clients can learn of an item, besides its key and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub flags: u32,
    pub cas: u64,
    pub expiry: Expiry,
    pub accessed: AccessTime,
    pub marks: Marks,
    /// Its value is in the form that [`super::compressed`] draws. Clients can't tell.
    pub is_compressed: bool,
    /// Its value may be from before a restart, and so under a [limit](crate::cache::RestartLimit). Where none is in force,
    /// this means nothing.
    pub is_limited: bool,
}

impl Metadata {
    /// The byte of marks that the restart file and the flash log store.
    pub fn marks_byte(&self) -> u8 {
        let Marks { fetched, stale, won } = self.marks;
        u8::from(fetched) | u8::from(stale) << 1 | u8::from(won) << 2 | u8::from(self.is_compressed) << 3
    }

    pub fn from_stored(flags: u32, cas: u64, expiry: Expiry, accessed: AccessTime, marks: u8) -> Self {
        let [fetched, stale, won, is_compressed] = [0, 1, 2, 3].map(|bit| marks >> bit & 1 == 1);
        Self {
            flags,
            cas,
            expiry,
            accessed,
            marks: Marks { fetched, stale, won },
            is_compressed,
            is_limited: false,
        }
    }
}

/// An item's flags that the meta commands show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    /// It has been read since it was stored.
    pub fetched: bool,
    /// It was invalidated, and is served only until someone stores a fresh value.
    pub stale: bool,
    /// A client has been told to fetch a fresh value.
    pub won: bool,
}

#[inline]
fn is_long(cas: u64) -> bool {
    cas >> SHORT_CAS_BITS != 0
}

#[inline]
fn short_part(cas: u64) -> (u32, u8) {
    (cas as u32, (cas >> 32) as u8 & 0x7f | u8::from(is_long(cas)) << 7)
}

/// What follows the flags, if a CAS is long.
#[inline]
pub(super) fn rest_of_cas(cas: u64) -> u32 {
    (cas >> SHORT_CAS_BITS) as u32
}

impl Header {
    /// A header that is in no queue.
    #[inline]
    pub fn new(shape: Shape, meta: &Metadata, reads: u8) -> Self {
        let expiry = meta.expiry.0;
        let accessed = meta.accessed.0 | if meta.is_limited { AccessTime::SPARE } else { 0 };
        let (cas_low, cas_high) = short_part(meta.cas);
        let mut header = Self {
            bits: 0,
            prefix: shape.prefix,
            cas_low,
            cas_high,
            newer: None,
            older: None,
            expiry,
            accessed,
        };
        debug_assert!(shape.key_len > 0, "it would look like a free chunk");
        header.set(Field::KEY_LEN, shape.key_len as u32);
        header.set(Field::LENGTH, shape.value_len.min(CHUNKED_FROM) as u32);
        header.set(Field::HAS_FLAGS, shape.has_flags.into());
        header.set(Field::READS, reads.into());
        header.set(Field::COMPRESSED, meta.is_compressed.into());
        header.set_marks(meta.marks);
        header
    }

    /// A copy without the links, given the four bytes at each offset.
    #[inline(always)]
    pub(super) fn read(word_at: impl Fn(usize) -> u32) -> Self {
        let byte_at = |at| word_at(at).to_ne_bytes()[0];
        Self {
            bits: word_at(offset_of!(Self, bits)),
            prefix: PrefixId(byte_at(offset_of!(Self, prefix))),
            cas_low: word_at(offset_of!(Self, cas_low)),
            cas_high: byte_at(offset_of!(Self, cas_high)),
            newer: None,
            older: None,
            expiry: word_at(offset_of!(Self, expiry)),
            accessed: word_at(offset_of!(Self, accessed)),
        }
    }

    #[inline]
    pub fn get(&self, field: Field) -> u32 {
        self.bits >> field.shift & field.max()
    }

    #[inline]
    pub(super) fn set(&mut self, field: Field, value: u32) {
        debug_assert!(value <= field.max());
        self.bits = self.bits & !(field.max() << field.shift) | value << field.shift;
    }

    #[inline]
    pub fn marks(&self) -> Marks {
        let is_set = |field| self.get(field) == 1;
        Marks { fetched: is_set(Field::FETCHED), stale: is_set(Field::STALE), won: is_set(Field::WON) }
    }

    #[inline]
    pub(super) fn set_marks(&mut self, marks: Marks) {
        self.set(Field::FETCHED, marks.fetched.into());
        self.set(Field::STALE, marks.stale.into());
        self.set(Field::WON, marks.won.into());
    }

    /// The next item towards the head of its queue.
    #[inline]
    pub fn newer(&self) -> Option<Handle> {
        self.newer
    }

    pub fn expiry(&self) -> Expiry {
        Expiry(self.expiry)
    }

    /// The slabs must be told too, which [`super::Table::set_expiry`] does.
    pub(super) fn set_expiry(&mut self, expiry: Expiry) {
        self.expiry = expiry.0;
    }

    pub fn accessed(&self) -> AccessTime {
        AccessTime(self.accessed & !AccessTime::SPARE)
    }

    #[inline]
    pub fn set_accessed(&mut self, time: AccessTime) {
        self.accessed = self.accessed & AccessTime::SPARE | time.0;
    }

    pub fn is_limited(&self) -> bool {
        self.accessed & AccessTime::SPARE != 0
    }

    pub fn coarsen_access_time(&mut self, now: Now) {
        self.set_accessed(self.accessed().coarsened(now));
    }

    pub fn reads(&self) -> u8 {
        self.get(Field::READS) as u8
    }

    /// Whether it has been read or overwritten since it was queued.
    pub fn was_used(&self) -> bool {
        self.get(Field::USED) == 1
    }

    pub fn set_used(&mut self, used: bool) {
        self.set(Field::USED, used.into());
    }

    #[inline]
    pub fn is_compressed(&self) -> bool {
        self.get(Field::COMPRESSED) == 1
    }

    pub fn is_clean(&self) -> bool {
        self.get(Field::CLEAN) == 1
    }

    pub fn set_clean(&mut self, clean: bool) {
        self.set(Field::CLEAN, clean.into());
    }

    /// Takes over the read count and the mark of another copy of the item.
    pub fn copy_use(&mut self, from: &Self) {
        self.set(Field::READS, from.get(Field::READS));
        self.set_used(from.was_used());
    }

    /// Whether it was last used in an earlier period of so many milliseconds. With 0, each use has a period of its own.
    #[inline(always)]
    pub fn is_from_earlier_period(&self, period: u64, now: Now) -> bool {
        now.millis.checked_rem(period).is_none_or(|into| self.accessed().age(now) > into)
    }

    /// Counts a command that needed the item, whether or not it was sent the value. After the first read, at most
    /// one counts in each period of `burst_millis`. So a burst counts once, and steady use keeps counting.
    #[inline]
    pub fn count_read(&mut self, fetched: bool, burst_millis: u64, now: Now) {
        if self.reads() == 0 || self.reads() < MAX_READS && self.is_from_earlier_period(burst_millis, now) {
            self.set(Field::READS, u32::from(self.reads()) + 1);
        }
        self.set(Field::FETCHED, self.get(Field::FETCHED) | u32::from(fetched));
    }

    #[inline]
    pub fn key_len(&self) -> usize {
        self.get(Field::KEY_LEN) as usize
    }

    #[inline]
    pub fn has_flags(&self) -> bool {
        self.get(Field::HAS_FLAGS) == 1
    }

    #[inline]
    pub(super) fn has_long_cas(&self) -> bool {
        self.cas_high >> 7 == 1
    }

    /// `word_at` gives the four bytes at an offset in the item's chunk.
    #[inline(always)]
    pub(super) fn meta(&self, word_at: impl Fn(usize) -> u32) -> Metadata {
        let short_cas = u64::from(self.cas_high & 0x7f) << 32 | u64::from(self.cas_low);
        let rest_of_cas = if self.has_long_cas() { word_at(self.body_offset() - 4) } else { 0 };
        Metadata {
            flags: if self.has_flags() { word_at(HEADER + self.key_len()) } else { 0 },
            cas: u64::from(rest_of_cas) << SHORT_CAS_BITS | short_cas,
            expiry: self.expiry(),
            accessed: self.accessed(),
            marks: self.marks(),
            is_compressed: self.is_compressed(),
            is_limited: self.is_limited(),
        }
    }

    #[inline(always)]
    pub(super) fn shape(&self, value_len: usize) -> Shape {
        let (has_flags, has_long_cas) = (self.has_flags(), self.has_long_cas());
        Shape { prefix: self.prefix, key_len: self.key_len(), has_flags, has_long_cas, value_len }
    }

    /// Says whether it could, which it can if both the old and the new are short.
    pub(super) fn set_short_cas(&mut self, cas: u64) -> bool {
        let fits = !self.has_long_cas() && !is_long(cas);
        if fits {
            (self.cas_low, self.cas_high) = short_part(cas);
        }
        fits
    }

    /// The value's length, unless it is chunked.
    #[inline]
    pub fn short_len(&self) -> Option<usize> {
        Some(self.get(Field::LENGTH) as usize).filter(|&len| len < CHUNKED_FROM)
    }

    /// Where the value or its [`ChunkedValue`] starts.
    #[inline]
    pub fn body_offset(&self) -> usize {
        HEADER + self.key_len() + 4 * usize::from(self.has_flags()) + 4 * usize::from(self.has_long_cas())
    }
}

/// Where the parts of a chunked value are.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct ChunkedValue {
    pub value_len: u32,
    /// An id in the table's list of chains, if the value fills a page.
    pub chain: u32,
    pub pieces: [Option<Handle>; 3],
}

/// The size that `-I` limits and that replies give. It doesn't depend on how the item is stored.
#[inline]
pub fn nominal_size(key_len: usize, flags: u32, value_len: usize) -> usize {
    NOMINAL_HEADER + key_len + 4 * usize::from(flags != 0) + value_len
}

/// All that decides which chunks an item needs.
#[derive(Clone, Copy)]
pub struct Shape {
    pub(super) prefix: PrefixId,
    /// Without the prefix.
    pub(super) key_len: usize,
    pub(super) has_flags: bool,
    pub(super) has_long_cas: bool,
    pub value_len: usize,
}

impl Shape {
    /// With the whole key.
    #[inline]
    pub fn of(key: &[u8], flags: u32, cas: u64, value_len: usize) -> Self {
        Self {
            prefix: PrefixId::NONE,
            key_len: key.len(),
            has_flags: flags != 0,
            has_long_cas: is_long(cas),
            value_len,
        }
    }

    #[inline]
    pub fn with_value_len(self, value_len: usize) -> Self {
        Self { value_len, ..self }
    }

    #[inline]
    pub fn is_chunked(self) -> bool {
        self.value_len >= CHUNKED_FROM
    }

    #[inline]
    pub fn class(self, classes: &Classes) -> Class {
        if self.is_chunked() { classes.large() } else { classes.fitting(self.size()) }
    }

    #[inline(always)]
    pub fn class_id(self, classes: &Classes) -> ClassId {
        classes.id_of_band(self.band(classes))
    }

    #[inline(always)]
    pub fn band(self, classes: &Classes) -> SizeBand {
        if self.is_chunked() {
            SizeBand::of_large(self.size())
        } else {
            SizeBand::of_class(classes.fitting(self.size()))
        }
    }

    /// Which of [`PIECES`] the value uses, and how many bytes are then left.
    #[inline]
    pub fn pieces(self) -> ([bool; 3], usize) {
        let mut left = self.value_len % PAGE;
        let mut used = [false; 3];
        for (used, piece) in used.iter_mut().zip(PIECES) {
            if left >= piece {
                left -= piece;
                *used = true;
            }
        }
        (used, left)
    }

    /// The bytes in the item's own chunk.
    #[inline]
    pub fn chunk_len(self) -> usize {
        self.fixed_len() + if self.is_chunked() { CHUNKED + self.pieces().1 } else { self.value_len }
    }

    /// The bytes of the pieces and pages that it takes, besides its own chunk.
    #[inline]
    pub fn other_room(self) -> usize {
        if !self.is_chunked() {
            return 0;
        }
        let pieces = PIECE_CHUNKS.into_iter().zip(self.pieces().0).filter(|&(_, is_used)| is_used);
        pieces.map(|(chunk, _)| chunk).sum::<usize>() + self.value_len / PAGE * PAGE
    }

    /// What it needs of memory, which is the size that statistics add up.
    #[inline(always)]
    pub fn size(self) -> usize {
        self.fixed_len() + self.value_len
    }

    #[inline]
    fn fixed_len(self) -> usize {
        HEADER + self.key_len + 4 * usize::from(self.has_flags) + 4 * usize::from(self.has_long_cas)
    }
}
