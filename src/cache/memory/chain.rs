//! The whole pages of a large value, and the guards that keep them while a client is slow.
//!
//! A chain never changes once it is shared, and its pages go back to the pool when its last holder
//! lets go. So an item can be overwritten, evicted or flushed while its old value is being sent,
//! and no pin ever stands in the way of eviction or of a page move.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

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

    pub fn truncate(&mut self, pages: usize) {
        self.pages.drain(pages..).for_each(|page| self.pool.give_back(page));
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
        self.truncate(0);
    }
}

/// What a client that was kept out of transit waits for.
#[derive(Debug)]
pub struct Want {
    pub pages: usize,
    /// The value, if it is one to send.
    chain: Weak<Chain>,
}

impl Want {
    /// Whether the value is being sent to another client, so that sending it again takes no more pages.
    pub fn is_shared(&self) -> bool {
        self.chain.upgrade().is_some_and(|chain| chain.pins.load(Relaxed) > 0)
    }
}

/// Counts pages as in transit until it is dropped.
pub struct Ticket {
    pool: Arc<Pool>,
    pages: usize,
}

impl Ticket {
    /// Fails if that would put too much in transit, unless `granted` covers it.
    pub fn admit(pool: &Arc<Pool>, pages: usize, granted: Option<Self>) -> Result<Self, Want> {
        let ticket = enter_transit(pool, pages, granted).then(|| Self { pool: pool.clone(), pages });
        ticket.ok_or(Want { pages, chain: Weak::new() })
    }

    /// Counts the pages at once, which keeps newcomers out until [`Ticket::fits`].
    pub fn queue(pool: &Arc<Pool>, pages: usize) -> Self {
        pool.in_transit.fetch_add(pages, Relaxed);
        Self { pool: pool.clone(), pages }
    }

    pub fn fits(&self) -> bool {
        is_within_limit(&self.pool, self.pages)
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

/// Whether what is in transit, which includes `own` pages, is allowed. A lone value always is, since
/// one may be larger than the limit.
fn is_within_limit(pool: &Pool, own: usize) -> bool {
    pool.in_transit() <= pool.transit_limit().max(own)
}

fn enter_transit(pool: &Pool, pages: usize, granted: Option<Ticket>) -> bool {
    let granted = granted.filter(|ticket| ticket.pages >= pages);
    let fits = |held| granted.is_some() || held == 0 || held + pages <= pool.transit_limit();
    pool.in_transit.fetch_update(Relaxed, Relaxed, |held| fits(held).then_some(held + pages)).is_ok()
}

/// A chain that is being sent. However many clients read it, its pages count as in transit once.
pub struct Pin(Arc<Chain>);

impl Pin {
    /// Fails as [`Ticket::admit`] does. The lock of the chain's shard keeps out other callers.
    pub fn admit(chain: &Arc<Chain>, granted: Option<Ticket>) -> Result<Self, Want> {
        let (pool, pages) = (&*chain.pool, chain.pages.len());
        let refusal = || Err(Want { pages, chain: Arc::downgrade(chain) });
        if chain.pins.fetch_add(1, Relaxed) > 0 {
            // This reader needs no pages, but it mustn't pass a client that waits for some: readers
            // that overlap could keep the chain pinned for ever.
            let pin = Self(chain.clone());
            return if granted.is_some() || is_within_limit(pool, pages) { Ok(pin) } else { refusal() };
        }
        if !enter_transit(pool, pages, granted) {
            chain.pins.fetch_sub(1, Relaxed);
            return refusal();
        }
        Ok(Self(chain.clone()))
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
