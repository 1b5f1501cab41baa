//! One mapping, cut into pages that each have a single owner.
//!
//! Everything above this file reaches item memory through `&Page` and `&mut Page`, in safe Rust.
#![allow(unsafe_code)]

use std::io;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::libc;
use nix::unistd::{SysconfVar, sysconf};
use parking_lot::Mutex;

use crate::cpu;

/// The unit in which memory moves between classes, shards and indexes. It is small, so that a page
/// can be emptied within one hold of a lock, and so that little is stranded in each class.
pub const PAGE: usize = 16 << 10;

/// A huge page. The kernel refills smaller holes, so memory goes back in these.
const EXTENT: usize = 2 << 20;
pub const EXTENT_PAGES: usize = EXTENT / PAGE;

/// Sole ownership of one page. Dropping it leaks the page: give it back instead.
pub struct Page(NonNull<PageBytes>);

#[repr(align(64))]
struct PageBytes([u8; PAGE]);

// SAFETY: a `Page` is the only way to its bytes, like a `Box`.
unsafe impl Send for Page {}
// SAFETY: a shared `Page` only reads.
unsafe impl Sync for Page {}

impl Page {
    /// Sets it to zeros. One that has never been written isn't now either, and so still takes no memory.
    pub fn clear(&mut self) {
        if **self != [0; PAGE] {
            self.fill(0);
        }
    }
}

impl Deref for Page {
    type Target = [u8; PAGE];

    #[inline]
    fn deref(&self) -> &[u8; PAGE] {
        // SAFETY: the arena makes one `Page` per page, and stays mapped while any is out.
        unsafe { &self.0.as_ref().0 }
    }
}

impl DerefMut for Page {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8; PAGE] {
        // SAFETY: as in `deref`, and `&mut self` excludes every other borrow.
        unsafe { &mut self.0.as_mut().0 }
    }
}

/// The address range that all pages come from. It is reserved at the start, and the system backs
/// only the part that has been used. No page has two owners.
pub struct Arena {
    map: ManuallyDrop<MmapRaw>,
    /// From the mapping's start to the first page, which begins a huge page.
    skipped: usize,
    capacity: usize,
    taken: Mutex<PageBitmap>,
    /// How many bits of `taken` are set, readable without its lock.
    in_use: AtomicUsize,
    /// The pages below this have been faulted in, but for those of the first extent.
    backed: AtomicUsize,
}

/// A bit for each page that has an owner. It grows with use, as the arena's resident part does.
#[derive(Default)]
struct PageBitmap {
    words: Vec<u64>,
    /// A bit for each full word, so that a search covers a terabyte in microseconds.
    full: Vec<u64>,
    /// For each extent, whether a page of it has been taken since it was last given to the system.
    touched: Vec<bool>,
}

impl PageBitmap {
    fn lowest_free(&self) -> usize {
        let first_clear = |words: &[u64], at: usize| words.get(at).map_or(0, |w| w.trailing_ones() as usize);
        let group = self.full.iter().position(|&bits| bits != !0).unwrap_or(self.full.len());
        let word = group * 64 + first_clear(&self.full, group);
        word * 64 + first_clear(&self.words, word)
    }

    fn contains(&self, page: usize) -> bool {
        self.words.get(page / 64).is_some_and(|word| word >> (page % 64) & 1 == 1)
    }

    fn is_empty(&self, extent: usize) -> bool {
        self.words.iter().skip(extent * EXTENT_PAGES / 64).take(EXTENT_PAGES / 64).all(|&word| word == 0)
    }

    fn flip(&mut self, page: usize) {
        let word = page / 64;
        if word == self.words.len() {
            self.words.push(0);
            self.full.resize(word / 64 + 1, 0);
            self.touched.resize(page / EXTENT_PAGES + 1, false);
        }
        self.touched[page / EXTENT_PAGES] = true;
        self.words[word] ^= 1 << (page % 64);
        self.full[word / 64] &= !(1 << (word % 64));
        self.full[word / 64] |= u64::from(self.words[word] == !0) << (word % 64);
    }
}

fn system_page() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(EXTENT, |size| size as usize)
}

/// Gives the system's whole pages among these bytes back to it. They then read as zero, unless that fails.
///
/// # Safety
///
/// They must be anonymous memory, and no reference may count on their staying as they are.
unsafe fn discard(start: *const u8, len: usize) {
    /// For memory that `-k` has locked, from Linux 5.18 on.
    const MADV_DONTNEED_LOCKED: libc::c_int = 24;
    let unit = system_page();
    let skipped = start.align_offset(unit);
    let len = len.saturating_sub(skipped) / unit * unit;
    let start = start.wrapping_add(skipped).cast_mut().cast();
    // SAFETY: the range is within the caller's.
    let _ = len == 0
        || [libc::MADV_DONTNEED, MADV_DONTNEED_LOCKED]
            .into_iter()
            .any(|advice| unsafe { libc::madvise(start, len, advice) == 0 });
}

/// Gives the memory of some atomics back to the system, which sets most of them to zero.
pub fn discard_atomics(atomics: &[AtomicU32]) {
    // SAFETY: the heap is anonymous memory, and anyone may store zero in an atomic.
    unsafe { discard(atomics.as_ptr().cast(), size_of_val(atomics)) }
}

impl Arena {
    /// Reserves address space. Memory is used only as pages are first written.
    pub fn reserve(pages: usize) -> io::Result<Self> {
        let map: MmapRaw = MmapOptions::new().len(pages * PAGE + EXTENT).no_reserve_swap().map_anon()?.into();
        // Where the system's pages are larger, its huge pages are up to 512 MiB, and the last would
        // reach far beyond the limit. A kernel without huge pages refuses, and the cache is only slower.
        let _ = map.advise(if system_page() == 4096 { Advice::HugePage } else { Advice::NoHugePage });
        let skipped = map.as_ptr().align_offset(EXTENT);
        // An empty cache has its few pages here, and a huge one would be most of its memory.
        let _ = map.advise_range(Advice::NoHugePage, 0, (skipped + EXTENT).min(map.len()));
        let map = ManuallyDrop::new(map);
        let (in_use, backed) = (AtomicUsize::new(0), AtomicUsize::new(EXTENT_PAGES));
        Ok(Self { map, skipped, capacity: pages, taken: Mutex::default(), in_use, backed })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn in_use(&self) -> usize {
        self.in_use.load(Relaxed)
    }

    /// One more than the highest page that has been used and not released, in whole extents.
    pub fn high_water(&self) -> usize {
        (self.taken.lock().words.len() * 64).next_multiple_of(EXTENT_PAGES)
    }

    /// The pages of the extents that have been used and not released.
    pub fn touched(&self) -> usize {
        self.taken.lock().touched.iter().filter(|&&is_touched| is_touched).count() * EXTENT_PAGES
    }

    /// Takes the lowest free page, if its number is below `limit`. It holds whatever it held before.
    pub fn take_below(&self, limit: usize) -> Option<Page> {
        let mut taken = self.taken.lock();
        let number = taken.lowest_free();
        if number >= limit.min(self.capacity) {
            return None;
        }
        let page = Page(NonNull::new(self.address(number * PAGE).cast())?);
        taken.flip(number);
        self.in_use.store(self.in_use() + 1, Relaxed);
        cpu::set_poisoned(&*page, false);
        Some(page)
    }

    /// Faults in the next extent below `limit` if its pages will soon be taken.
    #[inline]
    pub fn back_ahead(&self, limit: usize) {
        let backed = self.backed.load(Relaxed);
        if backed >= limit {
            return;
        }
        let wanted = (self.in_use() + EXTENT_PAGES / 4).next_multiple_of(EXTENT_PAGES).min(limit);
        if wanted > backed && self.backed.compare_exchange(backed, wanted, Relaxed, Relaxed).is_ok() {
            let start = backed.max(wanted.saturating_sub(EXTENT_PAGES));
            // If the kernel is too old for this, the first write to each page faults it in.
            let _ = self.map.advise_range(
                Advice::PopulateWrite,
                self.skipped + start * PAGE,
                (wanted - start) * PAGE,
            );
        }
    }

    pub fn give_back(&self, page: Page) {
        let number = self.number(&page);
        cpu::set_poisoned(&*page, true);
        let mut taken = self.taken.lock();
        assert!(taken.contains(number), "a page of another arena was given back");
        taken.flip(number);
        self.in_use.store(self.in_use() - 1, Relaxed);
    }

    pub fn number(&self, page: &Page) -> usize {
        page.0.addr().get().wrapping_sub(self.address(0).addr()) / PAGE
    }

    #[inline]
    fn address(&self, offset: usize) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.skipped).wrapping_add(offset)
    }

    /// Gives the system the highest extent that is empty and not below page `floor`, if there is one.
    pub fn release_extent(&self, floor: usize) -> bool {
        let mut taken = self.taken.lock();
        let mut extents = floor.div_ceil(EXTENT_PAGES)..taken.touched.len();
        let Some(extent) = extents.rfind(|&extent| taken.touched[extent] && taken.is_empty(extent)) else {
            return false;
        };
        let start = extent * EXTENT_PAGES;
        self.discard(&taken, start..(start + EXTENT_PAGES).min(self.capacity));
        taken.touched[extent] = false;
        let kept = taken.touched.iter().rposition(|&is_touched| is_touched).map_or(0, |last| last + 1);
        taken.touched.truncate(kept);
        taken.words.truncate(kept * EXTENT_PAGES / 64);
        self.backed.fetch_min(start, Relaxed);
        true
    }

    /// Gives every free page back to the system, at the price of breaking up huge pages for good.
    pub fn release_free_pages(&self) {
        let _ = self.map.advise(Advice::NoHugePage);
        let taken = self.taken.lock();
        let end = (taken.words.len() * 64).min(self.capacity);
        let mut run_start = 0;
        for stop in (0..end).filter(|&page| taken.contains(page)).chain([end]) {
            self.discard(&taken, run_start..stop);
            run_start = stop + 1;
        }
    }

    fn discard(&self, taken: &PageBitmap, pages: Range<usize>) {
        assert!(pages.end <= self.capacity && !pages.clone().any(|page| taken.contains(page)));
        // SAFETY: no `Page` exists for this range, and none can be made while `taken` is locked.
        unsafe { discard(self.address(pages.start * PAGE), pages.len() * PAGE) }
    }

    pub fn racy_view(&self) -> RacyView<'_> {
        RacyView { start: self.address(0), last_word: self.capacity * PAGE, arena: PhantomData }
    }
}

/// A view of every page, whoever owns it, for warming the CPU's caches. See [`cpu::load_racy`].
#[derive(Clone, Copy)]
pub struct RacyView<'a> {
    start: *const u8,
    /// Just past the pages. Aligning them leaves at least one of the system's pages mapped there.
    last_word: usize,
    arena: PhantomData<&'a Arena>,
}

impl RacyView<'_> {
    /// Guesses the word at `offset`.
    #[inline]
    pub fn peek(self, offset: usize) -> [u8; 8] {
        // SAFETY: the word is within the mapping, which the borrow of the arena keeps.
        unsafe { cpu::load_racy(self.start.wrapping_add(offset.min(self.last_word))) }.to_ne_bytes()
    }

    #[inline]
    pub fn prefetch(self, offset: usize) {
        cpu::prefetch(self.start.wrapping_add(offset));
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // A page that is still out may still be read, so its mapping has to stay.
        if self.in_use() == 0 {
            #[cfg(asan)]
            // SAFETY: the slice is the whole mapping, and no `Page` overlaps it.
            cpu::set_poisoned(
                unsafe { std::slice::from_raw_parts(self.map.as_ptr(), self.map.len()) },
                false,
            );
            // SAFETY: `map` is not used again, and no `Page` points into it.
            unsafe { ManuallyDrop::drop(&mut self.map) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_free_page_goes_first() {
        let arena = Arena::reserve(5000).unwrap();
        let mut pages: Vec<_> = std::iter::from_fn(|| arena.take_below(usize::MAX)).map(Some).collect();
        assert_eq!(pages.len(), 5000);
        for number in [4999, 64, 4096, 0] {
            arena.give_back(pages[number].take().unwrap());
        }
        let again: Vec<_> = std::iter::from_fn(|| arena.take_below(4999)).map(|p| arena.number(&p)).collect();
        assert_eq!(again, [0, 64, 4096]);
    }

    #[test]
    fn releasing_spares_the_pages_in_use() {
        let arena = Arena::reserve(512).unwrap();
        let mut pages: Vec<_> = std::iter::from_fn(|| arena.take_below(512)).collect();
        for page in &mut pages {
            page.fill(7);
        }
        for p in pages.extract_if(.., |page| ![3, 300].contains(&arena.number(page))) {
            arena.give_back(p);
        }
        while arena.release_extent(0) {}
        assert_eq!((arena.high_water(), arena.touched()), (384, 256));
        arena.release_free_pages();
        assert!(pages.iter().all(|page| **page == [7; PAGE]));
        assert_eq!(arena.racy_view().peek(301 * PAGE), [0; 8]);
    }
}
