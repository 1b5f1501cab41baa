//! The whole pages of a large value.
//!
//! A chain never changes once it is shared, and its pages go back to the pool when its last holder
//! lets go. A reply *pins* a value just by holding its chain. So an item can be overwritten, evicted or
//! flushed while its old value is being sent, and a reader never waits for anything.
//!
//! A chain that a client holds and no item has is *in flight*, and is charged to [`super::InFlight`].

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::arena::{PAGE, Page};
use super::pool::Pool;

/// Pages of the pool, in order. Dropping it gives them back.
pub struct Chain {
    pages: Vec<Page>,
    /// The items that have it. There are two only while one is replacing the other.
    items: AtomicUsize,
    /// How many of its pages count as in flight.
    charged: AtomicUsize,
    pool: Arc<Pool>,
}

impl Chain {
    /// What a chain costs on the heap, besides a pointer per page.
    pub const OVERHEAD: usize = size_of::<Self>() + 3 * size_of::<usize>();

    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pages: Vec::new(), items: AtomicUsize::new(0), charged: AtomicUsize::new(0), pool }
    }

    pub fn push(&mut self, page: Page) {
        self.pages.push(page);
    }

    pub fn truncate(&mut self, pages: usize) {
        for page in self.pages.drain(pages..) {
            self.pool.give_back(page);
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

    /// Counts all of its pages as in flight, until an item has it or it is dropped.
    pub fn charge(&self) {
        self.pool.in_flight.add(self.pages.len() - self.charged.swap(self.pages.len(), Relaxed));
    }

    fn discharge(&self) {
        let pages = self.charged.swap(0, Relaxed);
        if pages > 0 {
            self.pool.in_flight.release(pages);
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
            self.0.charge();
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
        self.0.upgrade().map_or(0, |chain| (chain.charged.load(Relaxed) * PAGE).div_ceil(readers))
    }
}
