//! The whole pages of a large value, and the guards that keep them while a client is slow.
//!
//! A chain never changes once it is shared, and its pages go back to the pool when its last holder
//! lets go. So an item can be overwritten, evicted or flushed while its old value is being sent,
//! and no pin ever stands in the way of eviction or of a page move.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{PAGE, Page, Pool};

pub struct Chain {
    pages: Vec<Page>,
    pins: AtomicUsize,
    pool: Arc<Pool>,
}

impl Chain {
    /// What a chain costs on the heap, besides a pointer per page.
    pub const OVERHEAD: usize = size_of::<Self>() + 3 * size_of::<usize>();

    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pages: Vec::new(), pins: AtomicUsize::new(0), pool }
    }

    pub fn push(&mut self, page: Page) {
        self.pages.push(page);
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
}

impl Drop for Chain {
    fn drop(&mut self) {
        self.pages.drain(..).for_each(|page| self.pool.give_back(page));
    }
}

/// Counts pages as in transit until it is dropped.
pub struct Ticket {
    pool: Arc<Pool>,
    pages: usize,
}

impl Ticket {
    /// Fails if that would put too much in transit.
    pub fn admit(pool: &Arc<Pool>, pages: usize) -> Option<Self> {
        enter_transit(pool, pages).then(|| Self { pool: pool.clone(), pages })
    }

    /// Counts the pages at once, which keeps newcomers out until [`Ticket::fits`].
    pub fn queue(pool: &Arc<Pool>, pages: usize) -> Self {
        pool.in_transit.fetch_add(pages, Relaxed);
        Self { pool: pool.clone(), pages }
    }

    pub fn fits(&self) -> bool {
        self.pool.in_transit() <= self.pool.transit_limit().max(self.pages)
    }

    pub fn bytes(&self) -> usize {
        self.pages * PAGE
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.pool.in_transit.fetch_sub(self.pages, Relaxed);
    }
}

/// A lone value always passes, since one may be larger than the allowance.
fn enter_transit(pool: &Pool, pages: usize) -> bool {
    let admit = |held| (held == 0 || held + pages <= pool.transit_limit()).then_some(held + pages);
    pool.in_transit.fetch_update(Relaxed, Relaxed, admit).is_ok()
}

/// A chain that is being sent. However many clients read it, its pages count as in transit once.
pub struct Pin(Arc<Chain>);

impl Pin {
    /// Fails as [`Ticket::admit`] does. The lock of the chain's shard keeps out other callers.
    pub fn admit(chain: &Arc<Chain>) -> Option<Self> {
        if chain.pins.fetch_add(1, Relaxed) == 0 && !enter_transit(&chain.pool, chain.pages.len()) {
            chain.pins.fetch_sub(1, Relaxed);
            return None;
        }
        Some(Self(chain.clone()))
    }

    pub fn chain(&self) -> &Chain {
        &self.0
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if self.0.pins.fetch_sub(1, Relaxed) == 1 {
            self.0.pool.in_transit.fetch_sub(self.0.pages.len(), Relaxed);
        }
    }
}
