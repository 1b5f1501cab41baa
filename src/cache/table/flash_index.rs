//! The index of items on flash: 16 bytes each, and no keys.
//!
//! ```text
//! 127          80 79             40 39      32 31       0
//! +--------------+-----------------+----------+----------+
//! | digest       | log position/32 | length   | expiry   |
//! +--------------+-----------------+----------+----------+
//! ```
//!
//! A digest may be in either of two buckets of eight, which lets the index run at seven eighths
//! full. Dropping the oldest part of the log touches no entry: those below the log's floor are
//! simply dead, and their slots count as free.

use std::collections::VecDeque;

use super::directory::{Directory, Segment, SegmentId};
use crate::cache::key::Hash;
use crate::cache::memory::{PAGE, Page};
use crate::cache::time::{Expiry, Now};

/// Records start at multiples of this.
pub const RECORD_ALIGN: u64 = 32;
const POSITION_BITS: u32 = 40;

/// Positions are stored modulo four times this, so a log no longer than it is never ambiguous.
pub const MAX_LOG_LEN: u64 = RECORD_ALIGN << (POSITION_BITS - 2);

pub const MAX_ROOTS: usize = 15;
const WAYS: usize = 8;
const SLOTS: usize = PAGE / size_of::<u128>();
const BUCKETS: usize = SLOTS / WAYS;
/// Early, because the page for a split is freed by evicting up to a few hundred items into the index.
const SPLIT_AT: u32 = SLOTS as u32 * 9 / 16;

/// Where a record is in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// Bytes written to the log before it. Never the same for two records.
    pub position: u64,
    /// At least the record's length, and at most a sixteenth more.
    pub len: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlashEntry {
    pub digest: u64,
    pub place: Place,
    pub expiry: Expiry,
}

/// Rounds a length up to a float with four bits of exponent and four of mantissa.
fn length_code(len: u32) -> u8 {
    let units = len.div_ceil(RECORD_ALIGN as u32).max(1);
    let shift = units.ilog2().saturating_sub(4);
    (shift * 16 + units.div_ceil(1 << shift)).min(255) as u8
}

const fn coded_length(code: u8) -> u32 {
    let (exponent, mantissa) = (code as u32 / 16, code as u32 % 16);
    (if exponent == 0 { mantissa } else { (16 + mantissa) << (exponent - 1) }) * RECORD_ALIGN as u32
}

pub const MAX_RECORD_LEN: usize = coded_length(u8::MAX) as usize;

impl FlashEntry {
    fn pack(self) -> u128 {
        let position = self.place.position / RECORD_ALIGN % (1 << POSITION_BITS);
        let length = length_code(self.place.len);
        u128::from(self.digest) << 80
            | u128::from(position) << 40
            | u128::from(length) << 32
            | u128::from(self.expiry.0)
    }

    /// Gives nothing for an empty slot, or for an entry below the log's `floor`.
    fn unpack(slot: u128, floor: u64) -> Option<Self> {
        let above_floor =
            ((slot >> 40) as u64).wrapping_sub(floor / RECORD_ALIGN) % (1 << POSITION_BITS) * RECORD_ALIGN;
        let place = Place { position: floor + above_floor, len: coded_length((slot >> 32) as u8) };
        let entry = Self { digest: digest_in(slot), place, expiry: Expiry(slot as u32) };
        (slot != 0 && above_floor <= MAX_LOG_LEN).then_some(entry)
    }
}

fn digest_in(slot: u128) -> u64 {
    (slot >> 80) as u64
}

/// The slots that a digest may be in.
fn candidates(digest: u64) -> impl Iterator<Item = usize> + Clone {
    // The bits between those that pick the shard and those that pick the page.
    let first = (digest >> 10) as usize % BUCKETS;
    let second = (first + 1 + (digest >> 17) as usize % 1024 % (BUCKETS - 1)) % BUCKETS;
    [first, second].into_iter().flat_map(|bucket| bucket * WAYS..(bucket + 1) * WAYS)
}

impl Segment {
    fn slots(&self) -> &[u128] {
        self.page.as_ref().map_or(&[], |page| bytemuck::cast_slice(&page[..]))
    }

    fn set_slot(&mut self, at: usize, value: u128) -> u128 {
        let page = self.page.as_mut().expect("a segment with slots has a page");
        let old = std::mem::replace(&mut bytemuck::cast_slice_mut(&mut page[..])[at], value);
        self.len = self.len + u32::from(value != 0) - u32::from(old != 0);
        old
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub items: u64,
    pub bytes: u64,
}

impl Tally {
    fn add(&mut self, sign: i64, other: Self) {
        self.items = self.items.saturating_add_signed(sign * other.items as i64);
        self.bytes = self.bytes.saturating_add_signed(sign * other.bytes as i64);
    }
}

pub struct FlashIndex {
    pub directory: Directory,
    max_depth: u32,
    /// A position in the fullest segment that is known to be waiting for a page to split into.
    crowded: Option<u32>,
    /// Where the log's oldest page starts, and how long its pages are.
    floor: u64,
    page_len: u64,
    /// The live entries in each page of the log, from the floor up.
    by_page: VecDeque<Tally>,
    pub live: Tally,
    /// Entries lost to a dropped log page or a full index, since the shard last took the count.
    pub lost: Tally,
}

impl FlashIndex {
    /// The index grows to about `max_pages`. With 8 to 15 roots, every segment is as deep as the
    /// others when it gets there, so they fill evenly and little of the allowance goes unused.
    pub fn new(max_pages: usize, floor: u64, page_len: u64) -> Self {
        let max_depth = (max_pages / MAX_ROOTS.div_ceil(2)).max(1).ilog2();
        Self {
            directory: Directory::new((max_pages >> max_depth).max(1), None),
            max_depth,
            crowded: None,
            floor,
            page_len,
            by_page: VecDeque::new(),
            live: Tally::default(),
            lost: Tally::default(),
        }
    }

    pub fn set_max_pages(&mut self, pages: usize) {
        let max_depth = (pages / self.directory.roots()).max(1).ilog2();
        if max_depth != self.max_depth {
            (self.max_depth, self.crowded) = (max_depth, None);
        }
    }

    pub fn is_oversized(&self) -> bool {
        self.directory.pages() > self.directory.roots() << self.max_depth
    }

    pub fn is_full(&self) -> bool {
        self.live.items as usize >= (self.directory.roots() << self.max_depth) * SLOTS * 7 / 8
    }

    /// Catches up with the log, which may have dropped pages.
    pub fn raise_floor(&mut self, floor: u64) {
        let pages = ((floor - self.floor) / self.page_len) as usize;
        for page in self.by_page.drain(..pages.min(self.by_page.len())) {
            self.live.add(-1, page);
            self.lost.add(1, page);
        }
        self.floor = floor;
    }

    /// The live bytes in each page of the log, from the oldest.
    pub fn bytes_by_page(&self) -> impl Iterator<Item = (u64, u64)> {
        (self.floor / self.page_len..).zip(self.by_page.iter().map(|page| page.bytes))
    }

    fn count(&mut self, sign: i64, slot: u128) -> Tally {
        let Some(entry) = FlashEntry::unpack(slot, self.floor) else { return Tally::default() };
        let page = ((entry.place.position - self.floor) / self.page_len) as usize;
        let tally = Tally { items: 1, bytes: entry.place.len.into() };
        if sign > 0 && page >= self.by_page.len() {
            self.by_page.resize(page + 1, Tally::default());
        }
        self.by_page.get_mut(page).into_iter().chain([&mut self.live]).for_each(|sum| sum.add(sign, tally));
        tally
    }

    fn locate(&self, digest: u64) -> (SegmentId, Option<usize>) {
        let id = self.directory.find(Hash::from_digest(digest).position());
        let slots = self.directory.segment(id).slots();
        (
            id,
            candidates(digest)
                .find(|&at| slots.get(at).is_some_and(|&slot| slot != 0 && digest_in(slot) == digest)),
        )
    }

    pub fn get(&self, hash: Hash) -> Option<FlashEntry> {
        let (id, at) = self.locate(hash.digest());
        FlashEntry::unpack(self.directory.segment(id).slots()[at?], self.floor)
    }

    pub fn remove(&mut self, hash: Hash) -> Option<FlashEntry> {
        let (id, at) = self.locate(hash.digest());
        let slot = self.directory.segment_mut(id).set_slot(at?, 0);
        self.count(-1, slot);
        FlashEntry::unpack(slot, self.floor)
    }

    /// Whether it can take entries, which it can't until its roots have pages.
    pub fn is_ready(&self) -> bool {
        !self.directory.lacks_root()
    }

    /// Adds an entry, in place of any with its digest.
    pub fn insert(&mut self, entry: FlashEntry) {
        let hash = Hash::from_digest(entry.digest);
        self.remove(hash);
        self.count(1, entry.pack());
        self.settle(entry.pack());
        let at = |position| self.directory.segment(self.directory.find(position));
        let segment = at(hash.position());
        if segment.len >= self.crowded.map_or(SPLIT_AT, |other| at(other).len)
            && segment.depth < self.max_depth
        {
            self.crowded = Some(hash.position());
        }
    }

    /// Finds a slot for a counted entry. If there is none, the oldest entry in its way is lost.
    fn settle(&mut self, slot: u128) {
        let (floor, digest) = (self.floor, digest_in(slot));
        let segment = self.directory.segment_mut(self.directory.find(Hash::from_digest(digest).position()));
        let position_at =
            |at: usize| FlashEntry::unpack(segment.slots()[at], floor).map(|entry| entry.place.position);
        let free_slot = |digest| {
            let mut free = candidates(digest).filter(|&at| position_at(at).is_none());
            let (first, all) = (free.next()?, free.clone());
            // The emptier bucket, which keeps buckets even.
            let (same, other) = all.fold((1, 0), |(same, other), at| match at / WAYS == first / WAYS {
                true => (same + 1, other),
                false => (same, other + 1),
            });
            if other > same { free.last() } else { Some(first) }
        };
        if let Some(at) = free_slot(digest) {
            segment.set_slot(at, slot);
        } else if let Some((at, elsewhere)) =
            candidates(digest).find_map(|at| Some((at, free_slot(digest_in(segment.slots()[at]))?)))
        {
            let displaced = segment.set_slot(at, slot);
            segment.set_slot(elsewhere, displaced);
        } else if let Some(oldest) = candidates(digest).min_by_key(|&at| position_at(at)) {
            let displaced = segment.set_slot(oldest, slot);
            let lost = self.count(-1, displaced);
            self.lost.add(1, lost);
        }
    }

    pub fn wants_page(&self) -> bool {
        self.crowded.is_some() || self.directory.lacks_root()
    }

    /// Entries hold their digests, so a whole segment splits at once, in microseconds.
    pub fn add_page(&mut self, page: Page) {
        match self.crowded.take() {
            None => self.directory.back_root(page),
            Some(position) => {
                let (old, _) = self.directory.split(position, page);
                self.redistribute(old);
            }
        }
    }

    fn redistribute(&mut self, id: SegmentId) {
        let segment = self.directory.segment_mut(id);
        let slots: Vec<_> = (0..SLOTS).map(|at| segment.set_slot(at, 0)).collect();
        let floor = self.floor;
        slots
            .into_iter()
            .filter(|&slot| FlashEntry::unpack(slot, floor).is_some())
            .for_each(|slot| self.settle(slot));
    }

    /// Clears a position's segment of dead and expired entries, and merges it with its buddy if they
    /// are nearly empty or the index must shrink. Returns the page that frees.
    pub fn tidy(&mut self, position: u32, now: Now) -> Option<Page> {
        let id = self.directory.find(position);
        for at in 0..self.directory.segment(id).slots().len() {
            let slot = self.directory.segment(id).slots()[at];
            if slot != 0
                && FlashEntry::unpack(slot, self.floor).is_none_or(|entry| entry.expiry.has_passed(now))
            {
                self.directory.segment_mut(id).set_slot(at, 0);
                self.count(-1, slot);
            }
        }
        let buddy = self.directory.buddy(position)?;
        let (own, other) = (self.directory.segment(id), self.directory.segment(buddy));
        if own.depth <= self.max_depth && own.len + other.len >= SPLIT_AT / 2 {
            return None;
        }
        self.directory.merge(position);
        self.redistribute(buddy);
        self.directory.remove(buddy)
    }

    /// The live entries of a position's segment.
    pub fn entries_at(&self, position: u32) -> impl Iterator<Item = FlashEntry> {
        let slots = self.directory.segment(self.directory.find(position)).slots();
        slots.iter().filter_map(|&slot| FlashEntry::unpack(slot, self.floor))
    }

    pub fn entries(&self) -> impl Iterator<Item = FlashEntry> {
        let positions = std::iter::successors(Some(0), |&position| self.directory.next_position(position));
        positions.flat_map(|position| self.entries_at(position))
    }

    #[cfg(any(test, fuzzing))]
    pub fn check_invariants(&self) {
        let mut live = Tally::default();
        for entry in self.entries() {
            assert_eq!(self.get(Hash::from_digest(entry.digest)), Some(entry));
            live.add(1, Tally { items: 1, bytes: entry.place.len.into() });
        }
        assert_eq!(live, self.live);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_round_up_by_a_sixteenth_at_most() {
        for len in (32..=MAX_RECORD_LEN as u32).step_by(32 * 7) {
            let coded = coded_length(length_code(len));
            assert!(len <= coded && coded <= len + len / 16, "{len} became {coded}");
            assert_eq!(length_code(coded), length_code(len));
        }
    }

    #[test]
    fn positions_survive_their_wrap() {
        let floor = (RECORD_ALIGN << POSITION_BITS) * 3 - 4096;
        let place = Place { position: floor + 8192, len: 64 };
        let entry = FlashEntry { digest: (1 << 48) - 1, place, expiry: Expiry(9) };
        assert_eq!(FlashEntry::unpack(entry.pack(), floor), Some(entry));
        assert_eq!(FlashEntry::unpack(entry.pack(), floor + 8192 + 32), None);
    }
}
