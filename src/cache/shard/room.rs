//! Making room for a store: free pages first, then flushed and expired items, then eviction.

use super::lru::Victim;
use super::{Shard, Stall};
use crate::cache::classes::{Class, ClassSet};
use crate::cache::key::Hash;
use crate::cache::memory::Page;
use crate::cache::table::index::Entry;
use crate::cache::table::layout::Field;
use crate::cache::table::queues::Queue;
use crate::cache::table::slabs::Handle;
use crate::cache::time::{Expiry, Now};

/// How much may be done under one hold of the lock, in items freed or moved.
const WORK_PER_HOLD: usize = 1024;

/// How far to go for a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    Normal,
    /// No shard has anything else, so items in the temp queues go too.
    LastResort,
}

pub enum Progress {
    Page(Page),
    /// Something was freed, and it is worth asking again.
    Some,
    None,
}

/// What a page is needed for.
#[derive(Clone, Copy)]
enum Need {
    IndexRoot,
    Chunk(Class),
    /// The store can go ahead without these two.
    IndexSplit,
    FlashIndex,
}

/// The account of one hold of the lock.
#[derive(Default)]
struct Work {
    done: usize,
    /// Searches for expired items that found none. After a few, evicting is the cheaper way.
    fruitless_sweeps: usize,
}

impl Shard {
    /// Sees to it that each of these classes has a free chunk and the indexes have room for `hash`.
    /// Says whether any item may have gone or moved.
    #[inline(always)]
    pub(super) fn make_room(
        &mut self,
        hash: Hash,
        chunks: ClassSet,
        own: Class,
        now: Now,
    ) -> Result<bool, Stall> {
        if self.next_need(hash, chunks, true).is_none() && self.table.index.has_room(hash) {
            return Ok(false);
        }
        self.find_room(hash, chunks, own, now).map(|()| true)
    }

    #[inline(always)]
    fn next_need(&self, hash: Hash, chunks: ClassSet, optional: bool) -> Option<Need> {
        let table = &self.table;
        if table.index.directory.lacks_root() {
            Some(Need::IndexRoot)
        } else if optional && table.flash.as_ref().is_some_and(|flash| flash.wants_page()) {
            Some(Need::FlashIndex)
        } else if optional && table.index.wants_split(hash) {
            Some(Need::IndexSplit)
        } else {
            { chunks }.find(|&class| table.slabs.of_class(class).free_chunks == 0).map(Need::Chunk)
        }
    }

    fn find_room(&mut self, hash: Hash, chunks: ClassSet, own: Class, now: Now) -> Result<(), Stall> {
        if !self.table.index.has_room(hash) {
            self.free_index_slot(hash, now)?;
        }
        let (mut work, mut optional, mut reclaimed) = (Work::default(), true, false);
        while let Some(need) = self.next_need(hash, chunks, optional) {
            let is_optional = matches!(need, Need::IndexSplit | Need::FlashIndex);
            let may_work = work.done < WORK_PER_HOLD;
            if may_work && let Some(page) = self.free_page(need) {
                // Clearing an index page is work too, and a presized index has thousands.
                work.done += 8;
                self.supply(need, hash, page);
            } else if !is_optional && std::mem::take(&mut self.rivals.should_borrow) {
                return Err(Stall::NoRoom);
            } else if may_work && self.free_something(chunks, Some(own), Effort::Normal, &mut work, now) {
                reclaimed = true;
            } else if is_optional {
                (optional, work.done) = (false, work.done.min(WORK_PER_HOLD / 2));
            } else {
                return Err(Stall::NoRoom);
            }
        }
        self.events_of(own).direct_reclaims += u64::from(reclaimed);
        Ok(())
    }

    #[inline]
    fn free_page(&mut self, need: Need) -> Option<Page> {
        if matches!(need, Need::Chunk(_)) && !self.table.slabs.can_grow() {
            // Every handle is taken, so only the shard's own pages can be reused.
            self.return_spare_pages();
            return None;
        }
        self.table.slabs.spare.pop().or_else(|| self.shared.pool.take())
    }

    fn supply(&mut self, need: Need, hash: Hash, page: Page) {
        match (need, &mut self.table.flash) {
            (Need::IndexRoot, _) => self.table.index.directory.back_root(page),
            (Need::Chunk(class), _) => self.table.slabs.add_page(class, page),
            (Need::IndexSplit, _) => self.table.index.split(hash, page),
            (Need::FlashIndex, Some(flash)) => flash.add_page(page),
            (Need::FlashIndex, None) => self.table.slabs.spare.push(page),
        }
    }

    #[cold]
    pub fn return_spare_pages(&mut self) {
        self.table.slabs.spare.drain(..).for_each(|page| self.shared.pool.give_back(page));
    }

    /// Makes room in an index page that is full and hasn't split, by losing one of its items.
    #[cold]
    fn free_index_slot(&mut self, hash: Hash, now: Now) -> Result<(), Stall> {
        self.table.advance_index(usize::MAX);
        if self.table.index.has_room(hash) {
            return Ok(());
        }
        if self.table.index.wants_split(hash)
            && let Some(page) = self.free_page(Need::IndexSplit)
        {
            self.table.index.split(hash, page);
            self.table.advance_index(usize::MAX);
            return self.free_index_slot(hash, now);
        }
        let as_victim = |handle: Handle| {
            let item = self.table.item(handle);
            let (meta, class) = (item.meta(), item.class());
            let evictable = self.tuning.evicts && item.queue() != Queue::Kept;
            let age = if meta.expiry.has_passed(now) {
                Some(u32::MAX)
            } else {
                evictable.then(|| meta.accessed.age(now))
            };
            age.map(|age| Victim { class, item: handle, age })
        };
        let nearby = self.table.index.neighbours(hash).filter_map(as_victim).max_by_key(|victim| victim.age);
        let anywhere = || self.table.index.handles_at(self.table.index.position(hash)).find_map(as_victim);
        let victim = nearby.or_else(anywhere).ok_or(Stall::Full)?;
        self.evict(victim, now);
        Ok(())
    }

    /// Works towards a page for someone else, for one hold of the lock.
    pub fn release_page(&mut self, effort: Effort, now: Now) -> Progress {
        let mut work = Work::default();
        let progress = loop {
            if let Some(page) = self.table.slabs.spare.pop().or_else(|| self.shared.pool.take()) {
                break Progress::Page(page);
            }
            if work.done >= WORK_PER_HOLD
                || !self.free_something(ClassSet::default(), None, effort, &mut work, now)
            {
                break if work.done > 0 { Progress::Some } else { Progress::None };
            }
        };
        self.review(now);
        progress
    }

    /// Takes the cheapest step towards free memory, leaving the free chunks of `reserved` alone.
    #[inline]
    fn free_something(
        &mut self,
        reserved: ClassSet,
        own: Option<Class>,
        effort: Effort,
        work: &mut Work,
        now: Now,
    ) -> bool {
        let evicts = self.tuning.evicts;
        work.done += if !self.flushed.is_empty() && self.free_flushed(8) {
            8
        } else if let Some(moved) = self.compact(reserved.complement()) {
            moved + 1
        } else if self.table.slabs.has_due(now) && (work.fruitless_sweeps < 4 || !evicts) {
            let freed = self.sweep(now, |events| events.reclaimed += 1).freed;
            work.fruitless_sweeps += usize::from(freed == 0);
            freed + 16
        } else if evicts
            && let Some(victim) = self
                .victim(own, now)
                .or_else(|| self.last_resort(Queue::Temp).filter(|_| effort == Effort::LastResort))
        {
            // A value that goes to flash is copied.
            1 + self.evict(victim, now) / 1024
        } else {
            return false;
        };
        true
    }

    /// Frees a page of one of these classes, if one has the room. Returns how many chunks it moved.
    #[inline]
    pub(super) fn compact(&mut self, among: ClassSet) -> Option<usize> {
        if !self.table.slabs.has_loose(among) {
            return None;
        }
        let (class, moved) = self.table.compact(among)?;
        self.events.slabs_moved += 1;
        match self.shared.classes.holds_items(class) {
            true => self.events.slab_reassign_rescues += moved as u64,
            false => self.events.slab_reassign_chunk_rescues += moved as u64,
        }
        Some(moved)
    }

    /// Removes an item from RAM, to flash if that will take it. Returns the bytes copied there.
    #[inline]
    pub(super) fn evict(&mut self, victim: Victim, now: Now) -> usize {
        let hash = self.table.hash_of(victim.item);
        let entry = self.table.index.entry_of(hash, victim.item);
        let header = *self.table.slabs.header(victim.item);
        if header.expiry().has_passed(now) {
            self.events_of(victim.class).reclaimed += 1;
            self.expire(hash, entry);
            return 0;
        }
        let spilled = if self.table.flash.is_some() { self.spill(hash, victim.item, now) } else { None };
        if spilled.is_none() {
            self.shared.report_eviction(|| self.table.item(victim.item), now);
            self.evicted_time[usize::from(victim.class)] = header.accessed().age_secs(now);
            let events = self.events_of(victim.class);
            events.evicted += 1;
            events.evicted_nonzero += u64::from(header.expiry() != Expiry::NEVER);
            events.evicted_unfetched += u64::from(!header.marks().fetched);
            events.evicted_active += u64::from(header.get(Field::READS) > 0);
        }
        self.table.remove(hash, entry);
        self.table.prefetch_victim(victim.class);
        spilled.unwrap_or(0)
    }

    pub(super) fn expire(&mut self, hash: Hash, entry: Entry) {
        let item = self.table.item(entry.handle);
        let (class, unfetched) = (item.class(), !item.meta().marks.fetched);
        self.events_of(class).expired_unfetched += u64::from(unfetched);
        self.table.remove(hash, entry);
    }

    /// Takes a page from one class for another, by evicting what it must. Says whether it could.
    pub fn reassign(&mut self, from: Class, to: Option<Class>, now: Now) -> bool {
        let is_large = from == self.shared.classes.large();
        let pages = |shard: &Self| {
            if is_large { shard.table.chain_pages } else { shard.table.slabs.of_class(from).pages as usize }
        };
        let before = pages(self);
        for _ in 0..if before > 1 { WORK_PER_HOLD } else { 0 } {
            if pages(self) < before || self.compact(ClassSet::of(from)).is_some() {
                let to = to.filter(|&class| class != self.shared.classes.large());
                if let Some((class, page)) =
                    to.and_then(|class| Some((class, self.free_page(Need::Chunk(class))?)))
                {
                    self.table.slabs.add_page(class, page);
                }
                return true;
            }
            let Some(victim) = self.victim_in(from, 4, now) else { break };
            self.evict(victim, now);
        }
        false
    }
}
