//! The index of items on flash: 16 bytes each, and no keys.
//!
//! A digest may be in either of two buckets of eight, which lets the index run at seven eighths
//! full. Dropping the oldest region of the log touches no entry: those below the log's floor are
//! simply dead, and their slots count as free. Any other region is emptied entry by entry.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use arrayvec::ArrayVec;

use super::flash_classes::FlashClasses;
use super::flash_directory::FlashDirectory;
pub use super::flash_directory::MAX_ROOTS;
use super::flash_entry::{FlashEntry, FlashTotals, digest_in};
use super::subtable::Subtable;
use crate::cache::key::Hash;
use crate::cache::memory::{ImageReader, ImageWriter, PAGE, Page, Pool};
use crate::cache::time::Now;

/// The entries of one bucket, which is two cache lines.
const WAYS: usize = 8;
const SLOTS: usize = PAGE / size_of::<u128>();
pub const ENTRIES_PER_PAGE: usize = SLOTS * 7 / 8;
const BUCKETS: usize = SLOTS / WAYS;
/// Early, because the page for a split is freed by evicting up to a few hundred items into the index.
const SPLIT_AT: u32 = SLOTS as u32 * 9 / 16;

/// The slots that a digest may be in.
fn candidates(digest: u64) -> impl Iterator<Item = usize> {
    // The bits between those that pick the shard and those that pick the page.
    let first = (digest >> 10) as usize % BUCKETS;
    let second = (first + 1 + (digest >> 17) as usize % 1024 % (BUCKETS - 1)) % BUCKETS;
    [first, second].into_iter().flat_map(|bucket| bucket * WAYS..(bucket + 1) * WAYS)
}

impl Subtable {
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

#[derive(Clone, Copy, PartialEq)]
enum Count {
    Add,
    Remove,
}

/// One shard's entries for the flash log, with the live totals of each region of the log. A digest
/// has at most one entry.
pub struct FlashIndex {
    directory: FlashDirectory,
    /// A position in the fullest subtable that is known to be waiting for a page to split into.
    crowded: Option<u32>,
    /// Where the log's oldest region starts, and how long its regions are.
    floor: u64,
    region_len: u64,
    /// The live entries in each region of the log, from the floor up. A record that runs on into later
    /// regions is an item of the first, and bytes of each.
    by_region: VecDeque<FlashTotals>,
    /// Where each such record starts and ends. Lengths are rounded up, so they may overlap.
    running_on: BTreeMap<u64, u64>,
    pub live: FlashTotals,
    pub classes: FlashClasses,
    /// Entries lost to a dropped region or a full index, since the shard last took the count.
    pub lost: FlashTotals,
}

impl FlashIndex {
    /// The index grows to about `max_pages`.
    pub fn new(max_pages: usize, floor: u64, region_len: u64) -> Self {
        Self {
            directory: FlashDirectory::new(max_pages),
            crowded: None,
            floor,
            region_len,
            by_region: VecDeque::new(),
            running_on: BTreeMap::new(),
            live: FlashTotals::default(),
            classes: FlashClasses::new(region_len),
            lost: FlashTotals::default(),
        }
    }

    pub fn set_max_pages(&mut self, pages: usize) {
        let before = self.directory.max_pages();
        self.directory.set_max_pages(pages);
        self.crowded.take_if(|_| self.directory.max_pages() < before);
    }

    pub(super) fn floor(&self) -> u64 {
        self.floor
    }

    pub fn pages(&self) -> usize {
        self.directory.pages()
    }

    /// Its bytes on the heap.
    pub fn overhead(&self) -> usize {
        self.directory.overhead()
            + self.by_region.capacity() * size_of::<FlashTotals>()
            + self.classes.overhead()
    }

    pub fn is_oversized(&self) -> bool {
        self.pages() > self.directory.max_pages()
    }

    fn capacity(&self) -> u64 {
        (self.directory.max_pages() * ENTRIES_PER_PAGE) as u64
    }

    pub fn is_full(&self) -> bool {
        self.live.items >= self.capacity()
    }

    pub fn is_nearly_full(&self) -> bool {
        self.live.items >= self.capacity() / 64 * 63
    }

    /// Catches up with the log, which may have dropped regions.
    pub fn raise_floor(&mut self, floor: u64) {
        if floor == self.floor {
            return;
        }
        let mut lost = FlashTotals::default();
        // What the dropped records had in later regions is dead with them.
        let kept = self.running_on.split_off(&floor);
        for end in std::mem::replace(&mut self.running_on, kept).into_values() {
            for (region, bytes) in self.parts_by_region(floor..end) {
                self.by_region[region].bytes -= bytes;
                lost.bytes += bytes;
            }
        }
        let regions = ((floor - self.floor) / self.region_len) as usize;
        self.by_region.drain(..regions.min(self.by_region.len())).for_each(|region| lost.add(region));
        self.live.combine(lost, u64::saturating_sub);
        self.lost.add(lost);
        self.classes.drop_below(floor);
        self.floor = floor;
    }

    /// How much of a stretch of the log lies in each of `by_region`.
    fn parts_by_region(&self, stretch: Range<u64>) -> impl Iterator<Item = (usize, u64)> + use<> {
        let Self { floor, region_len, .. } = *self;
        (stretch.start / region_len..stretch.end.div_ceil(region_len)).map(move |region| {
            let start = stretch.start.max(region * region_len);
            let end = stretch.end.min((region + 1) * region_len);
            ((region - floor / region_len) as usize, end - start)
        })
    }

    /// The live entries in each region of the log, by the region's number.
    pub fn by_region(&self) -> impl Iterator<Item = (u64, FlashTotals)> {
        (self.floor / self.region_len..).zip(self.by_region.iter().copied())
    }

    /// Adds an entry to the totals, or takes it off them, if it is live. Returns its own total.
    fn count(&mut self, slot: u128, change: Count) -> FlashTotals {
        let Some(entry) = FlashEntry::unpack(slot, self.floor) else { return FlashTotals::default() };
        let operation = if change == Count::Add { u64::saturating_add } else { u64::saturating_sub };
        let whole = FlashTotals::of(entry);
        let start = entry.location.position;
        self.live.combine(whole, operation);
        match change {
            Count::Add => self.classes.add(entry),
            Count::Remove => self.classes.remove(entry),
        }
        for (number, (region, bytes)) in self.parts_by_region(start..start + whole.bytes).enumerate() {
            let part = if number == 0 { whole } else { FlashTotals::default() };
            self.by_region.resize(self.by_region.len().max(region + 1), FlashTotals::default());
            self.by_region[region].combine(FlashTotals { bytes, ..part }, operation);
            match (number, change) {
                (1, Count::Add) => _ = self.running_on.insert(start, start + whole.bytes),
                (1, Count::Remove) => _ = self.running_on.remove(&start),
                _ => {}
            }
        }
        whole
    }

    fn subtable(&self, position: u32) -> &Subtable {
        let directory = self.directory.at(position);
        directory.subtable(directory.find(position))
    }

    fn subtable_mut(&mut self, position: u32) -> &mut Subtable {
        let directory = self.directory.at_mut(position);
        directory.subtable_mut(directory.find(position))
    }

    /// The number of a hash's slot, and what it holds.
    fn locate(&self, hash: Hash) -> Option<(usize, u128)> {
        let slots = self.subtable(hash.position()).slots();
        let mut slots = candidates(hash.digest()).filter_map(|at| Some((at, *slots.get(at)?)));
        slots.find(|&(_, slot)| slot != 0 && digest_in(slot) == hash.digest())
    }

    pub fn get(&self, hash: Hash) -> Option<FlashEntry> {
        FlashEntry::unpack(self.locate(hash)?.1, self.floor)
    }

    pub fn remove(&mut self, hash: Hash) -> Option<FlashEntry> {
        let (at, slot) = self.locate(hash)?;
        self.subtable_mut(hash.position()).set_slot(at, 0);
        self.count(slot, Count::Remove);
        FlashEntry::unpack(slot, self.floor)
    }

    /// Changes an entry where it lies. `change` must leave its digest as it is.
    pub fn update(&mut self, hash: Hash, change: impl FnOnce(&mut FlashEntry)) {
        let Some((at, old)) = self.locate(hash) else { return };
        let Some(mut entry) = FlashEntry::unpack(old, self.floor) else { return };
        change(&mut entry);
        self.subtable_mut(hash.position()).set_slot(at, entry.pack());
        self.count(old, Count::Remove);
        self.count(entry.pack(), Count::Add);
    }

    /// Whether it can take entries, which it can't until its roots have pages.
    pub fn is_ready(&self) -> bool {
        self.missing_roots() == 0
    }

    pub fn missing_roots(&self) -> usize {
        self.directory.missing_roots()
    }

    /// Adds an entry, in place of any with its digest.
    pub fn insert(&mut self, entry: FlashEntry) {
        let hash = Hash::from_digest(entry.digest);
        self.remove(hash);
        self.count(entry.pack(), Count::Add);
        self.settle(entry.pack());
        self.note_if_crowded(hash.position());
    }

    fn note_if_crowded(&mut self, position: u32) {
        let subtable = self.subtable(position);
        if subtable.len >= self.crowded.map_or(SPLIT_AT, |other| self.subtable(other).len)
            && subtable.depth < self.directory.max_depth(position)
        {
            self.crowded = Some(position);
        }
    }

    /// Finds a slot for a counted entry. If there is none, the oldest entry in its way is lost.
    fn settle(&mut self, slot: u128) {
        let floor = self.floor;
        let digest = digest_in(slot);
        let subtable = self.subtable_mut(Hash::from_digest(digest).position());
        let position_at =
            |at: usize| FlashEntry::unpack(subtable.slots()[at], floor).map(|entry| entry.location.position);
        let free_slot = |digest| {
            let free: ArrayVec<_, { 2 * WAYS }> =
                candidates(digest).filter(|&at| position_at(at).is_none()).collect();
            // The emptier bucket, which keeps buckets even.
            let in_first_bucket = free.chunk_by(|a, b| a / WAYS == b / WAYS).next()?.len();
            if free.len() > 2 * in_first_bucket { free.last().copied() } else { Some(free[0]) }
        };
        if let Some(at) = free_slot(digest) {
            subtable.set_slot(at, slot);
        } else if let Some((at, elsewhere)) =
            candidates(digest).find_map(|at| Some((at, free_slot(digest_in(subtable.slots()[at]))?)))
        {
            let displaced = subtable.set_slot(at, slot);
            subtable.set_slot(elsewhere, displaced);
        } else if let Some(oldest) = candidates(digest).min_by_key(|&at| position_at(at)) {
            let displaced = subtable.set_slot(oldest, slot);
            let lost = self.count(displaced, Count::Remove);
            self.lost.add(lost);
        }
    }

    pub fn wants_page(&self) -> bool {
        self.crowded.is_some() || !self.is_ready()
    }

    /// Entries hold their digests, so a whole subtable splits at once, in microseconds.
    pub fn add_page(&mut self, page: Page) {
        match self.crowded.take() {
            None => self.directory.back_root(page),
            Some(position) => {
                let directory = self.directory.at_mut(position);
                let (old, _) = directory.split(position, page);
                let old = directory.subtable_mut(old);
                let slots: Vec<_> = (0..SLOTS).map(|at| old.set_slot(at, 0)).collect();
                self.live_among(&slots).for_each(|slot| self.settle(slot));
            }
        }
    }

    fn live_among<'a>(&self, slots: &'a [u128]) -> impl Iterator<Item = u128> + use<'a> {
        let floor = self.floor;
        slots.iter().copied().filter(move |&slot| FlashEntry::unpack(slot, floor).is_some())
    }

    /// Clears a position's subtable of dead and expired entries, and merges it with its buddy if they
    /// are nearly empty or the index must shrink. Returns the page that frees.
    pub fn tidy(&mut self, position: u32, now: Now) -> Option<Page> {
        for at in 0..self.subtable(position).slots().len() {
            let slot = self.subtable(position).slots()[at];
            if slot != 0
                && FlashEntry::unpack(slot, self.floor).is_none_or(|entry| entry.expiry.has_passed(now))
            {
                self.subtable_mut(position).set_slot(at, 0);
                self.count(slot, Count::Remove);
            }
        }
        let buddy = self.directory.at(position).buddy(position).filter(|_| self.directory.has_its_shape())?;
        let own = self.subtable(position);
        let other = self.directory.at(position).subtable(buddy);
        if own.depth <= self.directory.max_depth(position) && own.len + other.len >= SPLIT_AT / 2 {
            return None;
        }
        self.crowded = None;
        let directory = self.directory.at_mut(position);
        directory.merge(position);
        let page = directory.remove(buddy)?;
        self.live_among(bytemuck::cast_slice(&page[..])).for_each(|slot| self.settle(slot));
        Some(page)
    }

    /// Takes a step towards the shape that suits its allowance, and says whether it did. It borrows pages even
    /// beyond the limit, and frees about as many.
    pub fn reshape(&mut self, spare: &mut Vec<Page>, pool: &Pool) -> bool {
        /// Each takes about a tenth of a millisecond.
        const PAGES_PER_STEP: usize = 8;
        /// New roots, and splits down to where the entries of one old page lie.
        const BORROWED: usize = MAX_ROOTS + 32;
        for done in 0..PAGES_PER_STEP {
            if self.directory.has_its_shape() {
                return done > 0;
            }
            spare.extend((spare.len()..BORROWED).map_while(|_| pool.take_below(usize::MAX)));
            if spare.len() < BORROWED {
                return done > 0;
            }
            self.crowded = None;
            let Some(page) = self.directory.take_old_page(spare) else { continue };
            for slot in self.live_among(bytemuck::cast_slice(&page[..])) {
                self.settle(slot);
                self.note_if_crowded(Hash::from_digest(digest_in(slot)).position());
                if let Some(page) = self.crowded.and_then(|_| spare.pop()) {
                    self.add_page(page);
                }
            }
            spare.push(page);
        }
        true
    }

    /// The first position after the subtable that holds this one.
    pub fn next_position(&self, position: u32) -> Option<u32> {
        self.directory.next_position(position)
    }

    /// Lets `change` put the contents of a position's page elsewhere in the arena.
    pub fn relocate(&mut self, position: u32, change: impl FnOnce(&mut Page) -> bool) {
        self.directory.at_mut(position).relocate(position, change);
    }

    pub(super) fn save(&self, image: &mut ImageWriter) {
        image.numbers([self.floor, self.region_len]);
        image.list(&self.by_region, |image, all| image.numbers([all.items, all.bytes, all.read, all.in_ram]));
        image.list(&self.running_on, |image, (&start, &end)| image.numbers([start, end]));
        self.classes.save(image);
        self.directory.save(image);
    }

    /// It must have no pages.
    pub(super) fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        [self.floor, self.region_len] = image.numbers()?;
        let totals = |[items, bytes, read, in_ram]: [u64; 4]| FlashTotals { items, bytes, read, in_ram };
        self.by_region = image.list(|image| image.numbers().map(totals))?;
        self.by_region.iter().for_each(|&region| self.live.add(region));
        self.running_on = image.list(|image| image.numbers().map(<(u64, u64)>::from))?;
        self.classes = FlashClasses::new(self.region_len);
        self.classes.restore(image)?;
        self.directory.restore(image)
    }

    /// Takes the page of a position's subtable, with whatever entries it has. Only for an index that is being emptied.
    pub(super) fn take_page(&mut self, position: u32) -> Option<Page> {
        for entry in self.entries_at(position).collect::<Vec<_>>() {
            self.remove(Hash::from_digest(entry.digest));
        }
        self.directory.at_mut(position).take_page(position)
    }

    /// Gives up any page at all. Only for an index that is being thrown away.
    pub fn dismantle(&mut self) -> Option<Page> {
        self.directory.dismantle()
    }

    /// The live entries of a position's subtable.
    pub fn entries_at(&self, position: u32) -> impl Iterator<Item = FlashEntry> {
        self.subtable(position).slots().iter().filter_map(|&slot| FlashEntry::unpack(slot, self.floor))
    }

    #[cfg(any(test, fuzzing))]
    pub fn check_invariants(&self) {
        use crate::cache::class_id::ClassId;
        let mut live = FlashTotals::default();
        let mut by_class = [0; ClassId::COUNT];
        let positions = std::iter::successors(Some(0), |&position| self.next_position(position));
        for entry in positions.flat_map(|position| self.entries_at(position)) {
            by_class[entry.location.class().index()] += u64::from(!entry.in_ram);
            assert_eq!(self.get(Hash::from_digest(entry.digest)), Some(entry));
            live.add(FlashTotals::of(entry));
        }
        assert_eq!(live, self.live);
        assert!(ClassId::all().all(|class| self.classes.items(class) == by_class[class.index()]));
        assert_eq!(live.bytes, self.by_region().map(|(_, region)| region.bytes).sum::<u64>());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Expiry, LogLocation};

    #[test]
    fn a_dropped_region_takes_only_its_own_records_bytes_off_later_ones() {
        const REGION: u64 = 64 << 10;
        let pool = Pool::new(PAGE, 0).unwrap();
        let mut index = FlashIndex::new(1, 0, REGION);
        index.add_page(pool.take().unwrap());
        // Each length has been rounded up, and reaches into the next record.
        for (digest, position, len) in [(1, 0, 72 << 10), (2, 63 << 10, 128 << 10), (3, 180 << 10, 4160)] {
            let location = LogLocation { position, len };
            let expiry = Expiry::NEVER;
            index.insert(FlashEntry { digest, location, expiry, was_read: false, in_ram: false });
        }
        index.raise_floor(REGION);
        assert_eq!(index.by_region().map(|(_, region)| region.bytes).collect::<Vec<_>>(), [0, 4160, 0]);
    }
}
