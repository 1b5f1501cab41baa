//! The memory limit. Every page that holds items or indexes is taken from here, so the limit can't
//! be exceeded by forgetting to count something.

use std::io;
use std::ops::Deref;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::arena::{Arena, Page};
use super::in_flight::InFlight;
use super::units::{EXTENT_PAGES, PAGE};

/// Address space above the highest limit, in pages. Moving keys or entries borrows from it for one step.
const HEADROOM: usize = 2 * EXTENT_PAGES;

/// The pages that any shard and class can take and give back.
pub struct Pool {
    arena: Arena,
    limit: AtomicUsize,
    pub in_flight: InFlight,
}

impl Deref for Pool {
    type Target = Arena;

    fn deref(&self) -> &Arena {
        &self.arena
    }
}

impl Pool {
    /// The limit can later rise to `ceiling` bytes, if the system grants that much address space.
    pub fn new(limit: usize, ceiling: usize) -> io::Result<Self> {
        let reserve = |bytes: usize| Arena::map(bytes / PAGE + HEADROOM);
        let arena = reserve(ceiling.max(limit)).or_else(|_| reserve(limit))?;
        Ok(Self { arena, limit: AtomicUsize::new(limit / PAGE), in_flight: InFlight::default() })
    }

    /// In pages.
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// The highest that the limit can be.
    pub fn ceiling(&self) -> usize {
        self.capacity() - HEADROOM
    }

    pub fn set_limit(&self, pages: usize) {
        self.limit.store(pages, Relaxed);
    }

    /// A full pool, which is the usual state, answers without its lock.
    pub fn take(&self) -> Option<Page> {
        if self.in_use() < self.limit() { self.take_below(self.limit()) } else { None }
    }

    /// Whether a lowered limit has left whole extents to give back.
    pub fn is_oversized(&self) -> bool {
        self.high_water() > self.limit().next_multiple_of(EXTENT_PAGES)
    }

    pub fn is_above_limit(&self, page: &Page) -> bool {
        self.number(page) >= self.limit()
    }

    /// Moves a page's contents below the limit, if it is above and there is room.
    pub fn lower(&self, page: &mut Page) -> bool {
        if !self.is_above_limit(page) {
            return false;
        }
        let Some(mut lower) = self.take_below(self.limit()) else { return false };
        crate::cpu::set_poisoned(&**page, false);
        lower.copy_from_slice(&**page);
        self.give_back(std::mem::replace(page, lower));
        true
    }
}
