//! One mapping, cut into pages that each have a single owner.
//!
//! Everything above this file reaches item memory through `&Page` and `&mut Page`, in safe Rust.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::libc;
use parking_lot::Mutex;

use super::backing::{self, Backing};
use super::bitmap::PageBitmap;
use super::racy_view::RacyView;
use super::units::{EXTENT, EXTENT_PAGES, PAGE, huge_page_advice, system_page};
use crate::cpu;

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
    state: Mutex<State>,
    /// How many pages have an owner, readable without the lock.
    in_use: AtomicUsize,
    /// The pages below this have been faulted in, but for those of the first extent.
    backed: AtomicUsize,
    /// The extents below this came with the file, and may not be huge pages yet.
    inherited: AtomicUsize,
}

#[derive(Default)]
struct State {
    taken: PageBitmap,
    backing: Option<Backing>,
}

impl State {
    fn is_in_file(&self, extent: usize) -> bool {
        self.backing.as_ref().is_some_and(|backing| backing.has(extent))
    }
}

/// Gives the system's whole pages among these bytes back to it. Anonymous ones then read as zero, unless that fails.
///
/// # Safety
///
/// No reference may count on their staying as they are.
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

/// Words that start as zero, and take memory only where they are written.
pub struct Atomics(Box<[AtomicU64]>);

impl Atomics {
    pub fn new(len: usize) -> Self {
        let atomics = Self(bytemuck::zeroed_slice_box(len));
        // The allocator may have written the zeros.
        atomics.discard();
        atomics
    }

    /// Gives their memory back to the system, which sets most of them to zero.
    pub fn discard(&self) {
        // SAFETY: the heap is anonymous memory, so they become zero, and anyone may store zero in an atomic.
        unsafe { discard(self.as_ptr().cast(), size_of_val::<[_]>(self)) }
    }
}

impl Deref for Atomics {
    type Target = [AtomicU64];

    #[inline]
    fn deref(&self) -> &[AtomicU64] {
        &self.0
    }
}

impl Arena {
    /// Reserves address space. Memory is used only as pages are first written.
    pub fn map(pages: usize) -> io::Result<Self> {
        let len = (pages * PAGE).next_multiple_of(EXTENT) + EXTENT;
        let map: MmapRaw = MmapOptions::new().len(len).no_reserve_swap().map_anon()?.into();
        // A kernel without huge pages refuses, and the cache is only slower.
        let _ = map.advise(huge_page_advice());
        let skipped = map.as_ptr().align_offset(EXTENT);
        // An empty cache has its few pages here, and a huge one would be most of its memory.
        let _ = map.advise_range(Advice::NoHugePage, 0, (skipped + EXTENT).min(map.len()));
        let map = ManuallyDrop::new(map);
        let [in_use, backed, inherited] = [0, EXTENT_PAGES, 0].map(AtomicUsize::new);
        Ok(Self { map, skipped, capacity: pages, state: Mutex::default(), in_use, backed, inherited })
    }

    /// Has the pages live in a file that is memory, from `start` on, which is a multiple of [`EXTENT`]. None has been taken
    /// yet, and each will hold what the file has there.
    pub fn live_in(&self, file: Arc<File>, start: u64) {
        let mut state = self.state.lock();
        assert_eq!(state.taken.end(), 0);
        state.backing = Some(Backing::new(file, start));
    }

    /// What [`Arena::live_in`] was given.
    pub fn file(&self) -> Option<(Arc<File>, u64)> {
        self.state.lock().backing.as_ref().map(|backing| (backing.file.clone(), backing.start))
    }

    /// For each extent up to the last in use, whether it is in that file.
    pub fn extents_in_file(&self) -> Vec<bool> {
        let state = self.state.lock();
        (0..state.taken.end()).map(|extent| state.is_in_file(extent)).collect()
    }

    pub fn is_all_in_file(&self) -> bool {
        let state = self.state.lock();
        state.backing.is_some() && state.taken.touched().all(|extent| state.is_in_file(extent))
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn in_use(&self) -> usize {
        self.in_use.load(Relaxed)
    }

    /// One more than the highest page that has been used and not released, in whole extents.
    pub fn high_water(&self) -> usize {
        self.state.lock().taken.end() * EXTENT_PAGES
    }

    /// The pages of the extents that have been used and not released.
    pub fn touched(&self) -> usize {
        self.state.lock().taken.touched().count() * EXTENT_PAGES
    }

    /// Takes the lowest free page, if its number is below `limit`. It holds whatever it held before.
    pub fn take_below(&self, limit: usize) -> Option<Page> {
        loop {
            let mut state = self.state.lock();
            let number =
                Some(state.taken.lowest_free()).filter(|&number| number < limit.min(self.capacity))?;
            if state.taken.is_touched(number / EXTENT_PAGES) {
                return self.claim(&mut state, number);
            }
            drop(state);
            self.touch(number / EXTENT_PAGES);
        }
    }

    /// Adds up to so many of the lowest free pages below `limit`, under one hold of the lock. It stops at an extent that isn't ready.
    pub fn take_ready(&self, count: usize, limit: usize, pages: &mut Vec<Page>) {
        let state = &mut *self.state.lock();
        pages.extend((0..count).map_while(|_| {
            let number = state.taken.lowest_free();
            let is_ready = number < limit.min(self.capacity) && state.taken.is_touched(number / EXTENT_PAGES);
            is_ready.then(|| self.claim(state, number))?
        }));
    }

    /// Takes up to so many of the lowest free pages, whatever their numbers. Threads that each ask for an extent's worth
    /// ready their extents side by side.
    pub fn take_many(&self, count: usize) -> Vec<Page> {
        let mut state = self.state.lock();
        let first = state.taken.lowest_free();
        let extent = first / EXTENT_PAGES;
        if count != EXTENT_PAGES || first + count > self.capacity || !state.taken.touch(extent) {
            drop(state);
            return (0..count).map_while(|_| self.take_below(usize::MAX)).collect();
        }
        let pages = (first..first + count).filter_map(|number| self.claim(&mut state, number)).collect();
        self.backed.fetch_max(first + count, Relaxed);
        drop(state);
        self.allocate(extent);
        // SAFETY: this call has all of the extent's pages, and has lent none.
        unsafe { self.map_file(&mut self.state.lock(), extent..extent + 1) };
        self.collapse(extent);
        pages
    }

    /// Maps the extents that have these pages, which the file holds already. No page has been taken yet.
    pub fn inherit(&self, pages: impl Iterator<Item = usize>) {
        let state = &mut *self.state.lock();
        assert_eq!(self.in_use(), 0);
        pages
            .filter(|&page| page < self.capacity)
            .for_each(|page| _ = state.taken.touch(page / EXTENT_PAGES));
        let extents: Vec<_> = state.taken.touched().collect();
        for run in extents.chunk_by(|&extent, &next| next == extent + 1) {
            // SAFETY: no `Page` exists, and the lock keeps it so.
            unsafe { self.map_file(state, run[0]..run[0] + run.len()) };
        }
        self.backed.fetch_max(state.taken.end() * EXTENT_PAGES, Relaxed);
        self.inherited.store(state.taken.end(), Relaxed);
    }

    /// Makes some more of those extents huge pages. Says whether any are left.
    pub fn collapse_inherited(&self) -> bool {
        const PER_STEP: usize = 4;
        let end = self.inherited.update(Relaxed, Relaxed, |end| end.saturating_sub(PER_STEP));
        let is_in_file = |&extent: &usize| self.state.lock().is_in_file(extent);
        (end.saturating_sub(PER_STEP)..end).filter(is_in_file).for_each(|extent| self.collapse(extent));
        end > PER_STEP
    }

    /// Takes these pages, up to the first that has an owner or is in no extent that is in use. They hold whatever they
    /// held before.
    pub fn take_numbered(&self, numbers: &[u32]) -> Vec<Page> {
        let state = &mut *self.state.lock();
        let take = |number: usize| {
            let exists = number < self.capacity && state.taken.is_touched(number / EXTENT_PAGES);
            exists.then(|| self.claim(state, number))?
        };
        numbers.iter().map(|&number| number as usize).map_while(take).collect()
    }

    /// Readies an extent for its first page. What takes time is done unlocked.
    fn touch(&self, extent: usize) {
        if self.state.lock().taken.is_touched(extent) {
            return;
        }
        self.allocate(extent);
        let mut state = self.state.lock();
        if state.taken.touch(extent) {
            // SAFETY: an untouched extent has no `Page`, and the lock keeps it so.
            unsafe { self.map_file(&mut state, extent..extent + 1) };
        }
        drop(state);
        self.collapse(extent);
    }

    /// Gives the file a huge page for an extent, if the system has one.
    fn allocate(&self, extent: usize) {
        if let Some((file, start)) = self.file().filter(|_| extent > 0) {
            backing::allocate_huge(&file, start + (extent * EXTENT) as u64);
        }
    }

    /// # Safety
    ///
    /// The extents have pages of the arena, and no reference points into them.
    unsafe fn map_file(&self, state: &mut State, extents: Range<usize>) {
        if let Some(backing) = &mut state.backing {
            let address = self.address(extents.start * EXTENT);
            // SAFETY: the mapping has whole extents, and the caller gives up what is there.
            unsafe { backing.map(extents, address) };
        }
    }

    fn claim(&self, state: &mut State, number: usize) -> Option<Page> {
        if state.taken.contains(number) {
            return None;
        }
        let page = Page(NonNull::new(self.address(number * PAGE).cast())?);
        state.taken.flip(number);
        self.in_use.store(self.in_use() + 1, Relaxed);
        cpu::set_poisoned(&*page, false);
        Some(page)
    }

    /// An empty cache has its few pages in the first extent, so that one stays as it is.
    fn collapse(&self, extent: usize) {
        if extent > 0 && self.state.lock().is_in_file(extent) {
            backing::collapse(self.address(extent * EXTENT));
        }
    }

    /// Faults in the extent below `limit` that will be in use after so many more pages. Says whether it had to.
    #[inline]
    pub fn back_ahead(&self, pages: usize, limit: usize) -> bool {
        let backed = self.backed.load(Relaxed);
        if backed >= limit {
            return false;
        }
        let wanted = (self.in_use() + pages).next_multiple_of(EXTENT_PAGES).min(limit);
        let has_to =
            wanted > backed && self.backed.compare_exchange(backed, wanted, Relaxed, Relaxed).is_ok();
        if has_to {
            let start = backed.max(wanted.saturating_sub(EXTENT_PAGES));
            self.touch((wanted - 1) / EXTENT_PAGES);
            // If the kernel is too old for this, the first write to each page faults it in.
            let _ = self.map.advise_range(
                Advice::PopulateWrite,
                self.skipped + start * PAGE,
                (wanted - start) * PAGE,
            );
        }
        has_to
    }

    pub fn give_back(&self, page: Page) {
        self.give_back_all([page]);
    }

    /// It holds the lock throughout.
    pub fn give_back_all(&self, pages: impl IntoIterator<Item = Page>) {
        let taken = &mut self.state.lock().taken;
        for page in pages {
            let number = self.number(&page);
            cpu::set_poisoned(&*page, true);
            assert!(taken.contains(number), "a page of another arena was given back");
            taken.flip(number);
            self.in_use.store(self.in_use() - 1, Relaxed);
        }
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
        let State { taken, backing } = &mut *self.state.lock();
        let Some(extent) = taken.release_extent(floor.div_ceil(EXTENT_PAGES)) else { return false };
        let address = self.address(extent * EXTENT);
        match backing.as_mut().filter(|backing| backing.has(extent)) {
            // SAFETY: no `Page` exists for the extent, and none can be made while the lock is held.
            Some(backing) => unsafe { backing.unmap(extent, address) },
            // SAFETY: the same.
            None => unsafe { discard(address, EXTENT) },
        }
        self.backed.fetch_min(extent * EXTENT_PAGES, Relaxed);
        true
    }

    /// Gives the memory of pages to the system. It is for a cache that is never used again: it breaks up huge pages for
    /// good, and the file may have no room to take them back.
    pub fn discard<'a>(&self, pages: impl Iterator<Item = &'a mut Page>) {
        let mut numbers: Vec<_> = pages.map(|page| self.number(page)).collect();
        numbers.sort_unstable();
        for run in numbers.chunk_by(|&page, &next| next == page + 1) {
            let run = run[0]..run[0] + run.len();
            assert!(run.end <= self.capacity, "a page of another arena was discarded");
            // SAFETY: the caller has lent each of these pages for writing.
            unsafe { discard(self.address(run.start * PAGE), run.len() * PAGE) };
            self.state.lock().backing.iter().for_each(|backing| backing.punch(run.clone()));
        }
    }

    #[inline]
    pub fn racy_view(&self) -> RacyView<'_> {
        // SAFETY: the borrow keeps the pages mapped, and aligning them has left at least one of the system's pages after them.
        unsafe { RacyView::new(self.address(0), self.capacity * PAGE) }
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
    use std::os::unix::fs::MetadataExt;

    use nix::sys::memfd::{MFdFlags, memfd_create};

    use super::*;

    #[test]
    fn the_lowest_free_page_goes_first() {
        let arena = Arena::map(5000).unwrap();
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
        let arena = Arena::map(512).unwrap();
        let mut pages: Vec<_> = std::iter::from_fn(|| arena.take_below(512)).collect();
        for page in &mut pages {
            page.fill(7);
        }
        for p in pages.extract_if(.., |page| ![3, 300].contains(&arena.number(page))) {
            arena.give_back(p);
        }
        while arena.release_extent(0) {}
        assert_eq!((arena.high_water(), arena.touched()), (384, 256));
        arena.discard(pages[..1].iter_mut());
        assert!(*pages[0] == [0; PAGE] && *pages[1] == [7; PAGE]);
    }

    #[test]
    fn pages_in_a_file_outlive_their_arena_and_released_ones_leave_it() {
        let file = Arc::new(File::from(memfd_create("", MFdFlags::empty()).unwrap()));
        let arena_in_file = || {
            let arena = Arena::map(300).unwrap();
            arena.live_in(file.clone(), EXTENT as u64);
            arena
        };
        let extents_held = || file.metadata().unwrap().blocks() as usize * 512 / EXTENT;
        let arena = arena_in_file();
        for mut page in std::iter::from_fn(|| arena.take_below(300)).collect::<Vec<_>>() {
            let number = arena.number(&page);
            page.fill(number as u8);
            arena.give_back(page);
        }
        assert_eq!(extents_held(), 3);
        assert!(arena.release_extent(0));
        assert_eq!((extents_held(), arena.racy_view().word(299 * PAGE), extents_held()), (2, 0, 2));
        drop(arena);

        let arena = arena_in_file();
        arena.inherit([3, 200].into_iter());
        let pages = arena.take_numbered(&[200, 3, 200, 4]);
        assert!(pages.len() == 2 && *pages[0] == [200; PAGE] && *pages[1] == [3; PAGE]);
        assert!(arena.take_numbered(&[299]).is_empty());
    }
}
