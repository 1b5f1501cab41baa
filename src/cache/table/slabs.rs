//! A shard's pages, cut into chunks.
//!
//! Each page keeps its own free list, so an emptied page leaves its class at once. Each also knows
//! the earliest expiry on it, so the crawler reads only pages on which something is due.

use std::sync::Arc;

use super::handle::{CHUNK_PREFIX, Handle, MAX_PAGES};
use super::id_vec::IdVec;
use super::layout::{HEADER, Header, PrefixId};
use super::view::TableView;
use crate::cache::memory::classes::{CLASSES, Class, ClassSet, Classes, FIXED_CLASSES};
use crate::cache::memory::{ImageReader, ImageWriter, Page};
use crate::cache::time::{Expiry, Now};
use crate::cpu;

/// Ends a page's free list.
const NO_CHUNK: u16 = u16::MAX;

/// What is known of one page without reading it.
#[derive(Clone, Copy)]
struct PageState {
    class: Class,
    used: u16,
    free_list: u16,
    /// Chunks from this offset on have never been used, and aren't in the free list.
    untouched: u16,
    /// Its place in its class's `open` list, if it is there.
    open_at: u32,
    /// Nothing on the page expires before this.
    earliest: Expiry,
}

const VACANT: PageState =
    PageState { class: 0, used: 0, free_list: NO_CHUNK, untouched: 0, open_at: 0, earliest: Expiry::NEVER };

/// The pages of one class.
#[derive(Clone, Default)]
pub struct ClassPages {
    /// The pages that have a free chunk.
    open: Vec<u32>,
    per_page: u32,
    pub pages: u32,
    pub free_chunks: u32,
}

/// The allocator of one shard's chunks. A page has chunks of one class only.
pub struct Slabs {
    pub(super) classes: Classes,
    /// Apart from `states`, since every lookup reads this and it should stay in the CPU's cache.
    pages: IdVec<Page>,
    states: Vec<PageState>,
    by_class: Box<[ClassPages; CLASSES]>,
    /// The classes whose free chunks add up to a page.
    loose: ClassSet,
    /// Pages that belong to no class.
    pub(super) spare: Vec<Page>,
    /// Nothing in the shard expires before this.
    earliest: Expiry,
    /// The next page that the search for due pages looks at, and the earliest expiry behind it.
    next_swept: u32,
    earliest_swept: Expiry,
    pub(super) view: Arc<TableView>,
}

impl Slabs {
    pub fn new(classes: Classes, view: Arc<TableView>) -> Self {
        let mut by_class = Box::new(std::array::from_fn(|_| ClassPages::default()));
        for class in classes.all() {
            by_class[usize::from(class)].per_page = classes.per_page(class) as u32;
        }
        Self {
            classes,
            pages: IdVec::default(),
            states: vec![VACANT],
            by_class,
            loose: ClassSet::default(),
            spare: Vec::new(),
            earliest: Expiry::NEVER,
            next_swept: 0,
            earliest_swept: Expiry::NEVER,
            view,
        }
    }

    /// The chunk and whatever follows it on its page.
    #[inline(always)]
    pub fn chunk(&self, handle: Handle) -> &[u8] {
        &self.pages[handle.page_id()][handle.offset()..]
    }

    #[inline]
    pub fn chunk_mut(&mut self, handle: Handle) -> &mut [u8] {
        &mut self.pages[handle.page_id()][handle.offset()..]
    }

    #[inline(always)]
    pub fn header(&self, item: Handle) -> &Header {
        bytemuck::from_bytes(&self.chunk(item)[..HEADER])
    }

    #[inline(always)]
    pub fn header_mut(&mut self, item: Handle) -> &mut Header {
        bytemuck::from_bytes_mut(&mut self.chunk_mut(item)[..HEADER])
    }

    /// An item's prefix, and the rest of its key.
    #[inline(always)]
    pub(super) fn key(&self, item: Handle) -> (PrefixId, &[u8]) {
        let header = self.header(item);
        (header.prefix, &self.chunk(item)[HEADER..][..header.key_len()])
    }

    /// Starts loading an item's header and most keys, which seldom lie within one cache line.
    #[inline]
    pub fn prefetch(&self, handle: Handle) {
        let start = self.chunk(handle).as_ptr();
        cpu::prefetch(start);
        cpu::prefetch(start.wrapping_add(56));
    }

    pub fn class_of(&self, page_id: u32) -> Class {
        self.states[page_id as usize].class
    }

    #[inline]
    pub(super) fn chunk_size_of(&self, chunk: Handle) -> usize {
        self.classes.chunk_size(self.class_of(chunk.page_id()))
    }

    /// Has new items go to chunks of this size, if they fit and would otherwise take those of the next fixed class. It
    /// does nothing if every exact-fit class still has pages.
    pub(super) fn cut_exact_class(&mut self, chunk_size: usize) {
        let exact = || FIXED_CLASSES as Class..CLASSES as Class;
        let is_unused = |&class: &Class| self.of_class(class).pages == 0 && !self.classes.is_current(class);
        let same = exact().find(|&class| self.classes.chunk_size(class) == chunk_size);
        if let Some(class) = same.or_else(|| exact().find(is_unused)) {
            self.classes.set_exact(class, chunk_size);
            self.by_class[usize::from(class)].per_page = self.classes.per_page(class) as u32;
        }
    }

    pub fn of_class(&self, class: Class) -> &ClassPages {
        &self.by_class[usize::from(class)]
    }

    /// The size of a class's free chunks, together.
    pub fn free_bytes(&self, class: Class) -> u64 {
        u64::from(self.of_class(class).free_chunks) * self.classes.chunk_size(class) as u64
    }

    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// What its pages cost on the heap, with their copies in the view and their places in the lists of open pages.
    pub fn overhead(&self) -> usize {
        size_of_val(&*self.by_class)
            + self.pages.overhead()
            + self.states.len() * (size_of::<PageState>() + size_of::<[u32; 3]>())
    }

    pub fn can_grow(&self) -> bool {
        self.pages.len() + 1 < MAX_PAGES
    }

    pub fn add_page(&mut self, class: Class, page: Page) {
        cpu::set_poisoned(&*page, true);
        let page_id = self.pages.insert(page);
        self.view.set_page(page_id, &self.pages, self.classes.chunk_size(class));
        self.states.resize(self.states.len().max(page_id as usize + 1), VACANT);
        self.states[page_id as usize] = PageState { class, ..VACANT };
        let list = &mut self.by_class[usize::from(class)];
        list.pages += 1;
        list.free_chunks += list.per_page;
        self.loose.set(class, true);
        self.open(page_id);
    }

    /// Takes a chunk of a class that has a free one.
    #[inline]
    pub fn allocate(&mut self, class: Class) -> Handle {
        let size = self.classes.chunk_size(class);
        let list = &mut self.by_class[usize::from(class)];
        let page_id = *list.open.last().expect("room was made first");
        let state = &mut self.states[page_id as usize];
        let page = &self.pages[page_id];
        let offset = usize::from(if state.free_list == NO_CHUNK { state.untouched } else { state.free_list });
        if state.free_list == NO_CHUNK {
            state.untouched += size as u16;
        } else {
            state.free_list = u16::from_ne_bytes([page[offset + 4], page[offset + 5]]);
        }
        debug_assert!(offset.is_multiple_of(size), "the free list is damaged");
        cpu::set_poisoned(&page[offset..offset + size], false);
        state.used += 1;
        if u32::from(state.used) == list.per_page {
            list.open.pop();
        }
        list.free_chunks -= 1;
        if list.free_chunks + 1 == list.per_page {
            self.loose.set(class, false);
        }
        Handle::new(page_id, offset)
    }

    #[inline]
    pub fn free(&mut self, handle: Handle) {
        debug_assert!(self.is_in_use(handle), "a chunk is freed twice");
        let page_id = handle.page_id();
        let state = &mut self.states[page_id as usize];
        let chunk = &mut self.pages[page_id][handle.offset()..][..self.classes.chunk_size(state.class)];
        chunk[..4].fill(0);
        chunk[4..6].copy_from_slice(&state.free_list.to_ne_bytes());
        cpu::set_poisoned(&chunk[CHUNK_PREFIX..], true);
        state.free_list = handle.offset() as u16;
        state.used -= 1;
        let class = state.class;
        let used = u32::from(state.used);
        let list = &mut self.by_class[usize::from(class)];
        list.free_chunks += 1;
        if list.free_chunks == list.per_page {
            self.loose.set(class, true);
        }
        if used + 1 == list.per_page {
            self.open(page_id);
        } else if used == 0 {
            self.close(page_id);
            self.retire(page_id);
        }
    }

    fn open(&mut self, page_id: u32) {
        let state = &mut self.states[page_id as usize];
        let open = &mut self.by_class[usize::from(state.class)].open;
        state.open_at = open.len() as u32;
        open.push(page_id);
    }

    /// Stops allocation from a page that has a free chunk.
    fn close(&mut self, page_id: u32) {
        let PageState { class, open_at, used, .. } = self.states[page_id as usize];
        let list = &mut self.by_class[usize::from(class)];
        let closed = list.open.swap_remove(open_at as usize);
        debug_assert_eq!(closed, page_id);
        if let Some(&moved) = list.open.get(open_at as usize) {
            self.states[moved as usize].open_at = open_at;
        }
        list.free_chunks -= list.per_page - u32::from(used);
        self.loose.set(class, list.free_chunks >= list.per_page);
    }

    /// Makes a closed page spare, whatever is on it.
    pub fn retire(&mut self, page_id: u32) {
        let state = std::mem::replace(&mut self.states[page_id as usize], VACANT);
        self.by_class[usize::from(state.class)].pages -= 1;
        let page = self.pages.remove(page_id);
        cpu::set_poisoned(&*page, false);
        self.spare.push(page);
    }

    #[inline]
    pub fn has_loose(&self, among: ClassSet) -> bool {
        self.loose.find_in(among).is_some()
    }

    /// The classes with so many free chunks that their own stores won't soon use them up.
    pub fn roomy_classes(&self) -> ClassSet {
        let mut roomy = ClassSet::default();
        for class in self.loose {
            let list = self.of_class(class);
            roomy.set(class, list.free_chunks >= list.per_page * (2 + list.pages / 32));
        }
        roomy
    }

    /// Closes a page of one of these classes whose chunks all fit on the class's other pages.
    pub fn close_loose_page(&mut self, among: ClassSet) -> Option<u32> {
        /// Comparing a few pages finds a nearly emptiest one in bounded time.
        const CANDIDATES: usize = 32;
        let class = self.loose.find_in(among)?;
        let recent = self.of_class(class).open.iter().rev().take(CANDIDATES);
        let page_id = *recent.min_by_key(|&&page_id| self.states[page_id as usize].used)?;
        self.close(page_id);
        Some(page_id)
    }

    /// Copies a chunk to a new one of its class.
    pub fn duplicate(&mut self, from: Handle) -> Handle {
        debug_assert!(self.is_in_use(from));
        let class = self.class_of(from.page_id());
        let to = self.allocate(class);
        let size = self.classes.chunk_size(class);
        let (source, target) = self.pages.pair_mut(from.page_id(), to.page_id());
        target[to.offset()..][..size].copy_from_slice(&source[from.offset()..][..size]);
        to
    }

    /// The chunks in use on a page.
    pub fn chunks_on(&self, page_id: u32) -> impl Iterator<Item = Handle> {
        let state = self.states[page_id as usize];
        let offsets = (0..usize::from(state.untouched)).step_by(self.classes.chunk_size(state.class).max(1));
        offsets
            .map(move |offset| Handle::new(page_id, offset))
            .filter(|&handle| self.chunk(handle)[..4] != [0; 4])
    }

    pub(super) fn class_if_in_use(&self, page_id: u32) -> Option<Class> {
        self.states.get(page_id as usize).map(|state| state.class).filter(|&class| class != 0)
    }

    /// Whether a chunk that is in use starts here.
    pub(super) fn is_in_use(&self, handle: Handle) -> bool {
        self.states.get(handle.page_id() as usize).is_some_and(|state| {
            handle.offset() < state.untouched.into()
                && handle.offset().is_multiple_of(self.classes.chunk_size(state.class))
                && self.chunk(handle)[..4] != [0; 4]
        })
    }

    /// Whether a handle from some time ago names an item now, which needn't be the same one.
    pub fn is_item(&self, handle: Handle) -> bool {
        self.is_in_use(handle) && self.classes.holds_items(self.class_of(handle.page_id()))
    }

    pub fn page_ids(&self) -> std::ops::Range<u32> {
        self.pages.ids()
    }

    /// Lets `change` put a page's contents elsewhere in the arena. Handles stay as they are.
    pub fn relocate(&mut self, page_id: u32, change: impl FnOnce(&mut Page) -> bool) {
        debug_assert!(self.view.versions.is_changing(0), "readers could follow the old page");
        if self.pages.get_mut(page_id).is_some_and(change) {
            self.view.set_page(page_id, &self.pages, self.classes.chunk_size(self.class_of(page_id)));
        }
    }

    /// Gives up any page at all. Only for slabs that are being thrown away.
    pub fn dismantle(&mut self) -> Option<Page> {
        let page = self.spare.pop().or_else(|| self.pages.pop())?;
        cpu::set_poisoned(&*page, false);
        Some(page)
    }

    #[inline]
    pub fn note_expiry(&mut self, page_id: u32, expiry: Expiry) {
        if expiry != Expiry::NEVER {
            for earliest in
                [&mut self.states[page_id as usize].earliest, &mut self.earliest, &mut self.earliest_swept]
            {
                *earliest = expiry.min(*earliest);
            }
        }
    }

    pub fn has_due(&self, now: Now) -> bool {
        self.earliest.has_passed(now)
    }

    /// Looks a bounded way for a page on which something may have expired. The caller must note
    /// the expiry of each item that stays on it.
    pub fn next_due_page(&mut self, now: Now) -> Option<u32> {
        /// It runs under the shard's lock, and a shard may have a million pages.
        const LOOKS: usize = 1024;
        for _ in 0..LOOKS {
            let page_id = self.next_swept;
            let Some(state) = self.states.get_mut(page_id as usize) else {
                self.earliest = std::mem::replace(&mut self.earliest_swept, Expiry::NEVER);
                self.next_swept = 0;
                return None;
            };
            self.next_swept += 1;
            if state.earliest.has_passed(now) {
                state.earliest = Expiry::NEVER;
                return Some(page_id);
            }
            self.earliest_swept = self.earliest_swept.min(state.earliest);
        }
        None
    }

    pub fn save(&self, image: &mut ImageWriter) {
        self.classes.save(image);
        self.pages.save(image, |image, page_id, page| {
            let PageState { class, used, free_list, untouched, earliest, .. } = self.states[page_id as usize];
            image.numbers([class.into(), used.into(), free_list.into(), untouched.into(), earliest.0]);
            image.page(page);
        });
    }

    /// It must have no pages.
    pub fn restore(&mut self, image: &mut ImageReader) -> Option<()> {
        *self = Self::new(Classes::restore(image)?, self.view.clone());
        self.pages.restore(image, |image, page_id| {
            let class = image.number().filter(|&class: &Class| usize::from(class) < CLASSES)?;
            let [used, free_list, untouched] = image.numbers()?;
            let earliest = Expiry(image.number()?);
            let list = &mut self.by_class[usize::from(class)];
            list.pages += 1;
            list.free_chunks += list.per_page.checked_sub(u32::from(used))?;
            self.states.resize(page_id as usize, VACANT);
            self.states.push(PageState { class, used, free_list, untouched, earliest, open_at: 0 });
            image.page()
        })?;
        self.states.resize(self.page_ids().end as usize, VACANT);
        for page_id in self.page_ids() {
            let PageState { class, used, earliest, .. } = self.states[page_id as usize];
            let &ClassPages { per_page, free_chunks, .. } = self.of_class(class);
            if class != 0 {
                self.view.set_page(page_id, &self.pages, self.classes.chunk_size(class));
                self.note_expiry(page_id, earliest);
                self.loose.set(class, free_chunks >= per_page);
            }
            if u32::from(used) < per_page {
                self.open(page_id);
            }
        }
        Some(())
    }

    #[cfg(any(test, fuzzing))]
    pub fn check_expiry(&self, handle: Handle, expiry: Expiry) {
        assert!(self.states[handle.page_id() as usize].earliest <= expiry && self.earliest <= expiry);
    }

    /// Returns how many chunks are in use.
    #[cfg(any(test, fuzzing))]
    pub fn check_invariants(&self) -> usize {
        let mut counted = vec![(0, 0, 0); CLASSES];
        for page_id in self.page_ids().filter(|&page_id| self.class_of(page_id) != 0) {
            let state = self.states[page_id as usize];
            assert_eq!(self.chunks_on(page_id).count(), usize::from(state.used));
            let list = self.of_class(state.class);
            let free = list.per_page - u32::from(state.used);
            assert!(free == 0 || list.open[state.open_at as usize] == page_id);
            let (pages, open, free_chunks) = &mut counted[usize::from(state.class)];
            *pages += 1;
            if free > 0 {
                *open += 1;
            }
            *free_chunks += free;
        }
        for class in self.classes.all() {
            let list = self.of_class(class);
            assert_eq!(counted[usize::from(class)], (list.pages, list.open.len(), list.free_chunks));
            assert_eq!(self.has_loose(ClassSet::of(class)), list.free_chunks >= list.per_page);
        }
        self.states.iter().map(|state| usize::from(state.used)).sum()
    }
}
