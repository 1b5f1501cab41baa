//! The whole pages of a large value.
//!
//! A chain never changes once it is shared, and its pages go back to the pool when its last holder
//! lets go. A reply *pins* a value just by holding its chain. So an item can be overwritten, evicted or
//! flushed while its old value is being sent, and a reader never waits for anything.
//!
//! A chain that a client holds and no item has is *in flight*, and is charged to [`super::InFlight`].

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::arena::Page;
use super::in_flight::Holder;
use super::pool::Pool;
use super::units::PAGE;

/// The most that change hands under one hold of the arena's lock.
const PAGES_PER_HOLD: usize = 128;

/// Pages of the pool, in order. Dropping it gives them back.
pub struct Chain {
    pages: Vec<Page>,
    /// The items that have it. There are two only while one is replacing the other.
    items: AtomicU32,
    /// How many of its pages count as in flight, for each [`Holder`].
    charged: [AtomicU32; 2],
    pool: Arc<Pool>,
}

impl Chain {
    /// What a chain costs on the heap, besides a pointer per page: itself, its `Arc`'s counts, and what the
    /// allocator adds to that and to the list of pages.
    pub const OVERHEAD: usize = size_of::<Self>() + 7 * size_of::<usize>();

    pub fn new(pool: Arc<Pool>) -> Self {
        Self::of(Vec::new(), pool)
    }

    pub fn of(pages: Vec<Page>, pool: Arc<Pool>) -> Self {
        Self { pages, items: AtomicU32::new(0), charged: Default::default(), pool }
    }

    pub fn pop(&mut self) -> Option<Page> {
        self.pages.pop()
    }

    pub fn push(&mut self, page: Page) {
        self.pages.push(page);
    }

    pub fn truncate(&mut self, pages: usize) {
        while self.pages.len() > pages {
            self.pool.give_back_all(
                self.pages.drain(self.pages.len().saturating_sub(PAGES_PER_HOLD).max(pages)..),
            );
        }
    }

    /// Takes up to so many of the pool's free pages.
    pub fn take_free(&mut self, count: usize) {
        let count = count.min(PAGES_PER_HOLD).min(self.pool.limit().saturating_sub(self.pool.in_use()));
        if count > 0 {
            self.pages.reserve(count);
            self.pool.take_ready(count, self.pool.limit(), &mut self.pages);
        }
    }

    pub fn share(mut self) -> Arc<Self> {
        self.pages.shrink_to_fit();
        Arc::new(self)
    }

    pub fn pages(&self) -> &[Page] {
        &self.pages
    }

    pub fn pages_mut(&mut self) -> &mut [Page] {
        &mut self.pages
    }

    pub fn byte_len(&self) -> usize {
        self.pages.len() * PAGE
    }

    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        self.pages.iter().map(|page| &page[..])
    }

    /// Counts all of an upload's pages as in flight, until an item has it or it is dropped.
    pub fn charge(&self) {
        self.charge_to(Holder::Upload);
    }

    fn charge_to(&self, holder: Holder) {
        let before = self.charged[holder as usize].swap(self.pages.len() as u32, Relaxed);
        self.pool.in_flight.add(self.pages.len() - before as usize, holder);
    }

    fn discharge(&self) {
        for holder in [Holder::Upload, Holder::Readers] {
            let charged = &self.charged[holder as usize];
            if charged.load(Relaxed) > 0 {
                self.pool.in_flight.release(charged.swap(0, Relaxed) as usize, holder);
            }
        }
    }
}

impl Drop for Chain {
    fn drop(&mut self) {
        self.truncate(0);
        self.discharge();
    }
}

/// An item's hold on its chain.
pub struct StoredChain(Arc<Chain>);

impl StoredChain {
    pub fn new(chain: &Arc<Chain>) -> Self {
        chain.items.fetch_add(1, Relaxed);
        chain.discharge();
        Self(chain.clone())
    }

    pub fn chain(&self) -> &Arc<Chain> {
        &self.0
    }

    /// Its pages, unless someone is reading them.
    pub fn unshared(&mut self) -> Option<&mut [Page]> {
        Arc::get_mut(&mut self.0).map(Chain::pages_mut)
    }
}

impl Drop for StoredChain {
    fn drop(&mut self) {
        if self.0.items.fetch_sub(1, Relaxed) == 1 && Arc::strong_count(&self.0) > 1 {
            self.0.charge_to(Holder::Readers);
        }
    }
}

/// Tells what one reader's pin costs, without keeping the chain.
pub struct PinCost(Weak<Chain>);

impl PinCost {
    pub fn of(chain: &Arc<Chain>) -> Self {
        Self(Arc::downgrade(chain))
    }

    /// Nothing while the value is stored. Afterwards its readers share the cost.
    pub fn bytes(&self) -> usize {
        let readers = self.0.strong_count().max(1);
        let pinned = |chain: Arc<Chain>| chain.charged[Holder::Readers as usize].load(Relaxed) as usize;
        (self.0.upgrade().map_or(0, pinned) * PAGE).div_ceil(readers)
    }
}
