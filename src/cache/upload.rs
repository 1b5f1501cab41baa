//! Values that are put together outside any shard's lock.

use std::sync::Arc;

use super::Cache;
use super::memory::{Chain, PAGE, Page, Ticket};
use super::request::Wait;
use super::table::{Item, Value};
use super::time::Now;

/// No page could be had: eviction is off, or nothing may be evicted.
#[derive(Debug)]
pub struct NoMemory;

pub struct OwnedValue {
    pub(super) chain: Option<Arc<Chain>>,
    pub(super) rest: Vec<u8>,
    ticket: Option<Ticket>,
}

impl OwnedValue {
    /// Shares an item's chain and copies the rest.
    pub(super) fn of(item: &Item) -> Self {
        let mut rest = Vec::with_capacity(item.value_len() % PAGE);
        item.rest().for_each(|part| rest.extend_from_slice(part));
        Self { chain: item.chain().cloned(), rest, ticket: None }
    }

    /// Copies values, one after another, into pages that are enough for them. It takes no shard's lock.
    pub(super) fn copy_into(pages: Chain, values: &[Value]) -> Self {
        let mut upload = Upload::new(pages, values.iter().map(Value::byte_len).sum());
        let copied = values.iter().flat_map(Value::parts).try_for_each(|part| upload.fill(part, || None));
        copied.expect("there are enough pages");
        upload.finish()
    }

    /// Compares the bytes, since a client may have chosen the CAS. Holding the chain keeps its
    /// address from being reused.
    pub(super) fn is_value_of(&self, item: &Item) -> bool {
        self.chain.as_ref().map(Arc::as_ptr) == item.chain().map(Arc::as_ptr)
            && item.rest().flatten().eq(&self.rest)
    }

    pub fn as_value(&self) -> Value<'_> {
        Value { chain: self.chain.as_ref(), rest: &self.rest }
    }

    pub fn bytes_in_transit(&self) -> usize {
        self.ticket.as_ref().map_or(0, Ticket::bytes)
    }
}

/// A large value that takes pages as its bytes arrive. Dropping it gives them back.
pub struct Upload {
    chain: Chain,
    rest: Vec<u8>,
    len: usize,
    received: usize,
    ticket: Option<Ticket>,
}

impl Upload {
    fn new(chain: Chain, len: usize) -> Self {
        Self { chain, rest: Vec::new(), len, received: 0, ticket: None }
    }

    pub fn missing(&self) -> usize {
        self.len - self.received
    }

    pub fn bytes_in_transit(&self) -> usize {
        self.ticket.as_ref().map_or(0, Ticket::bytes)
    }

    /// Adds no more than [`Upload::missing`] bytes.
    pub fn extend(&mut self, cache: &Cache, bytes: &[u8], now: Now) -> Result<(), NoMemory> {
        self.fill(bytes, || cache.take_page(now))
    }

    fn fill(&mut self, mut bytes: &[u8], take_page: impl Fn() -> Option<Page>) -> Result<(), NoMemory> {
        while self.received < self.len / PAGE * PAGE && !bytes.is_empty() {
            let (page, at) = (self.received / PAGE, self.received % PAGE);
            if page == self.chain.pages().len() {
                self.chain.push(take_page().ok_or(NoMemory)?);
            }
            let (part, after) = bytes.split_at(bytes.len().min(PAGE - at));
            self.chain.pages_mut()[page][at..][..part.len()].copy_from_slice(part);
            (self.received, bytes) = (self.received + part.len(), after);
        }
        self.rest.extend_from_slice(bytes);
        self.received += bytes.len();
        Ok(())
    }

    pub fn finish(mut self) -> OwnedValue {
        self.chain.truncate(self.len / PAGE);
        OwnedValue {
            chain: (self.len >= PAGE).then(|| self.chain.share()),
            rest: self.rest,
            ticket: self.ticket,
        }
    }
}

impl Cache {
    /// Starts on a value that a client will send at its own pace. All of it counts as in transit
    /// from now, so that uploads can't each get half way and then wait for one another.
    pub fn begin_upload(&self, len: usize, granted: Option<Ticket>) -> Result<Upload, Wait> {
        let ticket = Ticket::admit(&self.shared.pool, len / PAGE, granted).map_err(Wait::Transit)?;
        Ok(Upload { ticket: Some(ticket), ..self.empty_upload(len) })
    }

    fn empty_upload(&self, len: usize) -> Upload {
        Upload::new(Chain::new(self.shared.pool.clone()), len)
    }

    /// Copies values, one after another, into a new one.
    pub(super) fn concatenate(&self, values: &[Value], now: Now) -> Result<OwnedValue, NoMemory> {
        let len = values.iter().map(Value::byte_len).sum();
        self.check_room(len / PAGE, values, now)?;
        let mut upload = self.empty_upload(len);
        values.iter().flat_map(Value::parts).try_for_each(|part| upload.extend(self, part, now))?;
        Ok(upload.finish())
    }

    /// Takes pages for a copy of `values` that is to be made later.
    pub(super) fn blank_pages(&self, pages: usize, values: &[Value], now: Now) -> Result<Chain, NoMemory> {
        self.check_room(pages, values, now)?;
        let mut chain = Chain::new(self.shared.pool.clone());
        for _ in 0..pages {
            chain.push(self.take_page(now).ok_or(NoMemory)?);
        }
        Ok(chain)
    }

    /// Fails if evicting everything else wouldn't leave so many pages beside those that `values` hold.
    /// Trying would only empty the cache.
    fn check_room(&self, pages: usize, values: &[Value], now: Now) -> Result<(), NoMemory> {
        /// For the chunks that hold the ends of the values.
        const SPARE: usize = 8;
        let held: usize =
            values.iter().filter_map(|value| value.chain).map(|chain| chain.pages().len()).sum();
        let (pool, pages) = (&self.shared.pool, held + pages);
        let could_fit = held == 0
            || pages < pool.limit() / 16
            || pages + SPARE + pool.in_transit() + self.index_pages(now) <= pool.limit();
        could_fit.then_some(()).ok_or(NoMemory)
    }

    /// Takes a place for `pages` that [`Wait::Transit`] asked for. Once the ticket fits, try again
    /// with it.
    pub fn queue_for_transit(&self, pages: usize) -> Ticket {
        Ticket::queue(&self.shared.pool, pages)
    }

    /// How many bytes in transit must be released before the client that is waiting can go on.
    pub fn transit_excess(&self) -> usize {
        self.shared.pool.in_transit().saturating_sub(self.shared.pool.transit_limit()) * PAGE
    }
}
