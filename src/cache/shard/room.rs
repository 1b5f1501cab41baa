//! Making room for a store: free pages first, then flushed and expired items, then eviction.

use super::{Blocked, Shard};
use crate::cache::PAGE;
use crate::cache::eviction::{Tier, Want};
use crate::cache::key::Hash;
use crate::cache::memory::Page;
use crate::cache::memory::classes::{Class, ClassSet, SizeBand};
use crate::cache::table::handle::Handle;
use crate::cache::table::index::IndexEntry;
use crate::cache::table::layout::Shape;
use crate::cache::time::{Expiry, Now};

/// How much may be done under one hold of the lock, in items freed or moved.
const WORK_PER_HOLD: usize = 1024;

/// How far one attempt to free a page has got.
pub enum ReclaimResult {
    Page(Page),
    /// Something was freed, and it is worth asking again.
    Freed,
    Exhausted,
}

/// What a page is needed for.
#[derive(Clone, Copy)]
enum PagePurpose {
    /// Another shard, or a value that is being put together.
    Elsewhere,
    IndexRoot,
    Chunk(Class),
    /// The store can go ahead without these two.
    IndexSplit,
    FlashIndex,
}

impl PagePurpose {
    fn is_optional(self) -> bool {
        matches!(self, Self::IndexSplit | Self::FlashIndex)
    }
}

/// Who is to have the room that is freed.
#[derive(Clone, Copy)]
struct ReclaimRequest {
    want: Want,
    /// Classes whose free chunks must stay.
    needed: ClassSet,
}

/// The account of one hold of the lock.
#[derive(Default)]
struct WorkDone {
    done: usize,
    fruitless_sweeps: usize,
}

impl WorkDone {
    /// About what freeing an item costs, for clearing, sweeping or giving back a page.
    const PER_PAGE: usize = 8;
    const BYTES_COPIED_PER_UNIT: usize = 1024;
    /// After this many searches for expired items have found none, evicting is the cheaper way.
    const MAX_FRUITLESS_SWEEPS: usize = 4;

    fn is_spent(&self) -> bool {
        self.done >= WORK_PER_HOLD
    }
}

impl Shard {
    /// Sees to it that the chunks for an item of this shape are free, and that the indexes have the pages
    /// they want. Says whether any item may have gone or moved.
    #[inline]
    pub(super) fn make_room(&mut self, hash: Hash, shape: Shape, now: Now) -> Result<bool, Blocked> {
        let chunks = self.table.chunks_for(shape);
        match self.next_page_needed(hash, chunks, true) {
            Some(purpose) => self.supply_pages(purpose, hash, chunks, shape, now).map(|()| true),
            None => Ok(false),
        }
    }

    #[inline]
    fn next_page_needed(&self, hash: Hash, chunks: ClassSet, optional: bool) -> Option<PagePurpose> {
        let table = &self.table;
        if table.index().missing_roots() > 0 {
            Some(PagePurpose::IndexRoot)
        } else if optional && table.flash().is_some_and(|flash| flash.wants_page()) {
            Some(PagePurpose::FlashIndex)
        } else if optional && table.index().wants_split(hash) {
            Some(PagePurpose::IndexSplit)
        } else {
            let mut classes = chunks;
            classes.find(|&class| table.slabs().of_class(class).free_chunks == 0).map(PagePurpose::Chunk)
        }
    }

    fn supply_pages(
        &mut self,
        first: PagePurpose,
        hash: Hash,
        chunks: ClassSet,
        shape: Shape,
        now: Now,
    ) -> Result<(), Blocked> {
        let mut work = WorkDone::default();
        let mut has_reclaimed = false;
        let mut tries_optional = true;
        let mut next = Some(first);
        while let Some(purpose) = next {
            let class = Some(self.table.class_for(shape));
            let want = Want { class, may_borrow: !purpose.is_optional(), highest: Tier::Held };
            // An index needs a whole page, which the evicted items' chunks may add up to only if they are moved together.
            let needed = if matches!(purpose, PagePurpose::Chunk(_)) { chunks } else { ClassSet::default() };
            let request = ReclaimRequest { want, needed };
            let progress = if work.is_spent() {
                ReclaimResult::Exhausted
            } else {
                self.step_towards_page(purpose, request, &mut work, now)
            };
            match progress {
                ReclaimResult::Page(page) => {
                    work.done += WorkDone::PER_PAGE;
                    self.supply(purpose, hash, page);
                }
                ReclaimResult::Freed => has_reclaimed = true,
                ReclaimResult::Exhausted if purpose.is_optional() && self.flash_copies.is_empty() => {
                    tries_optional = false
                }
                ReclaimResult::Exhausted => return Err(Blocked::NeedsPages),
            }
            next = self.next_page_needed(hash, chunks, tries_optional);
        }
        if has_reclaimed {
            self.events_of(self.table.class_id_for(shape)).direct_reclaims += 1;
        }
        Ok(())
    }

    #[inline]
    fn step_towards_page(
        &mut self,
        purpose: PagePurpose,
        request: ReclaimRequest,
        work: &mut WorkDone,
        now: Now,
    ) -> ReclaimResult {
        match self.free_page(purpose) {
            Some(page) => ReclaimResult::Page(page),
            None if self.free_something(request, work, now) => ReclaimResult::Freed,
            None => ReclaimResult::Exhausted,
        }
    }

    #[inline]
    fn free_page(&mut self, purpose: PagePurpose) -> Option<Page> {
        if matches!(purpose, PagePurpose::Chunk(_)) && !self.table.slabs().can_grow() {
            // Every handle is taken, so only the shard's own pages can be reused.
            self.return_spare_pages();
            return None;
        }
        self.spare_page()
    }

    #[inline]
    pub(super) fn spare_page(&mut self) -> Option<Page> {
        let pool = &self.context.pool;
        let borrow = || self.is_borrowing.then(|| pool.take_below(usize::MAX))?;
        self.table.spare_pages().pop().or_else(|| pool.take()).or_else(borrow)
    }

    fn supply(&mut self, purpose: PagePurpose, hash: Hash, page: Page) {
        match (purpose, self.table.flash_mut()) {
            (PagePurpose::IndexRoot, _) => self.table.index_mut().add_root(page),
            (PagePurpose::Chunk(class), _) => self.table.add_page(class, page),
            (PagePurpose::IndexSplit, _) => self.table.index_mut().split(hash, page),
            (PagePurpose::FlashIndex, Some(flash)) => flash.add_page(page),
            (PagePurpose::FlashIndex | PagePurpose::Elsewhere, _) => self.table.spare_pages().push(page),
        }
    }

    #[cold]
    pub fn return_spare_pages(&mut self) {
        if !self.table.spare_pages().is_empty() {
            self.context.pool.give_back_all(self.table.spare_pages().drain(..));
        }
    }

    /// Makes room in an index page that has filled up, since its split has had to wait for another or for a page.
    #[cold]
    pub(super) fn split_full_page(&mut self, hash: Hash) -> Result<(), Blocked> {
        self.table.advance_index(usize::MAX);
        while !self.table.index().has_room(hash) {
            let page = self.free_page(PagePurpose::IndexSplit).ok_or(Blocked::NeedsPages)?;
            self.table.index_mut().split(hash, page);
            self.table.advance_index(usize::MAX);
        }
        Ok(())
    }

    /// Works towards a page for someone else, for one hold of the lock. It evicts from no tier above `highest`.
    pub fn release_page(&mut self, highest: Tier, now: Now) -> ReclaimResult {
        let mut work = WorkDone::default();
        let progress = loop {
            // It always frees something, but its cheap items may run out short of a page.
            let want = Want { class: None, may_borrow: work.done > 0, highest };
            let request = ReclaimRequest { want, needed: ClassSet::default() };
            match self.step_towards_page(PagePurpose::Elsewhere, request, &mut work, now) {
                // Give this page to the flash index: the items that were evicted need entries, and there may be no
                // later store here to grow it.
                ReclaimResult::Page(page)
                    if let Some(index) = self.table.flash_mut().filter(|index| index.wants_page()) =>
                {
                    index.add_page(page);
                    break ReclaimResult::Freed;
                }
                ReclaimResult::Freed if !work.is_spent() => {}
                ReclaimResult::Exhausted if work.done > 0 => break ReclaimResult::Freed,
                ReclaimResult::Exhausted
                    if highest == Tier::Temporary && self.upkeep.shrink_index(&mut self.table) =>
                {
                    break ReclaimResult::Freed;
                }
                progress => break progress,
            }
        };
        self.evictor(now).republish();
        progress
    }

    /// Takes the cheapest step towards free memory, if there is one.
    #[inline]
    fn free_something(&mut self, request: ReclaimRequest, work: &mut WorkDone, now: Now) -> bool {
        // Pages are on their way, and come when the shard is unlocked.
        if !self.flash_copies.is_empty() {
            return false;
        }
        if !self.flushed.is_empty() {
            work.done += WorkDone::PER_PAGE * 8;
            return self.flushed.free(8, &mut self.class_events);
        }
        if let Some(moved) = self.compact(request.needed.complement()) {
            work.done += moved + 1;
            return true;
        }
        let evicts = self.tuning.evicts;
        if self.table.slabs().has_due(now)
            && (work.fruitless_sweeps < WorkDone::MAX_FRUITLESS_SWEEPS || !evicts)
        {
            let freed = self.sweep(now, false).freed;
            if freed == 0 {
                work.fruitless_sweeps += 1;
            }
            work.done += freed + 2 * WorkDone::PER_PAGE;
            return true;
        }
        // During a migration the least valuable items are in the old tables.
        if !evicts || self.is_migrating && request.want.class.is_some() {
            return false;
        }
        let Some(choice) = self.evictor(now).choose(request.want) else { return false };
        work.done += choice.looked_at;
        // The chunk that is freed last is taken first, so the next stores get them in order.
        for &(victim, hash) in choice.victims.iter().rev() {
            work.done += self.evict_with_hash(victim, hash, now) / WorkDone::BYTES_COPIED_PER_UNIT;
        }
        true
    }

    /// Frees a page of one of these classes, if one has the room. Returns how many chunks it moved.
    #[inline]
    pub(super) fn compact(&mut self, among: ClassSet) -> Option<usize> {
        if !self.table.slabs().has_loose(among) {
            return None;
        }
        let (class, moved) = self.table.compact(among)?;
        self.events.slabs_moved += 1;
        if self.context.classes.holds_items(class) {
            self.events.slab_reassign_rescues += moved as u64
        } else {
            self.events.slab_reassign_chunk_rescues += moved as u64
        }
        Some(moved)
    }

    /// Removes an item from RAM, to flash if that will take it. Returns the bytes copied there.
    #[inline]
    pub(super) fn evict(&mut self, victim: Handle, now: Now) -> usize {
        self.evict_with_hash(victim, self.table.hash_of(victim), now)
    }

    #[inline]
    fn evict_with_hash(&mut self, victim: Handle, hash: Hash, now: Now) -> usize {
        let entry = self.table.index().entry_of(hash, victim);
        let header = *self.table.header(victim);
        let class = self.table.item(victim).class();
        if header.expiry().has_passed(now) {
            self.events_of(class).reclaimed += 1;
            self.expire(hash, entry);
            return 0;
        }
        let spilled = if self.table.flash().is_some() { self.spill(hash, victim, now) } else { None };
        let age = header.accessed().age(now);
        self.tally.note_eviction(|| self.table.item(victim).key(), age, spilled.is_none(), now);
        if spilled.is_none() {
            self.context.report_eviction(|| self.table.item(victim), now);
            self.evicted_time[class.index()] = header.accessed().age_secs(now);
            let events = self.events_of(class);
            events.evicted += 1;
            if header.expiry() != Expiry::NEVER {
                events.evicted_nonzero += 1;
            }
            if !header.marks().fetched {
                events.evicted_unfetched += 1;
            }
            if header.was_used() && header.reads() > 0 {
                events.evicted_active += 1;
            }
        }
        self.note_gone(hash);
        self.table.remove(hash, entry);
        spilled.unwrap_or(0)
    }

    pub(super) fn expire(&mut self, hash: Hash, entry: IndexEntry) {
        let item = self.table.item(entry.handle);
        let class = item.class();
        let unfetched = !item.meta().marks.fetched;
        if unfetched {
            self.events_of(class).expired_unfetched += 1;
        }
        self.note_gone(hash);
        self.table.remove(hash, entry);
    }

    /// Takes a page from one band for a class, by evicting what it must. Says whether it could.
    pub fn reassign(&mut self, from: SizeBand, to: Option<Class>, now: Now) -> bool {
        let chunks = if from.is_large() { ClassSet::ALL } else { self.table.classes().of_band(from) };
        if self.table.totals().room(from) <= PAGE as u64 {
            return false;
        }
        let before = self.table.pages();
        for _ in 0..WORK_PER_HOLD {
            if self.table.pages() < before || self.compact(chunks).is_some() {
                if let Some((class, page)) =
                    to.and_then(|class| Some((class, self.free_page(PagePurpose::Chunk(class))?)))
                {
                    self.table.add_page(class, page);
                }
                return true;
            }
            let Some(victim) = self.evictor(now).victim_in(from) else { break };
            self.evict(victim, now);
        }
        false
    }
}
