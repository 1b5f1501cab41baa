//! Values that are put together outside any shard's lock.

use std::sync::Arc;

use super::Cache;
use super::memory::{Chain, PAGE, Ticket};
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
    pub fn missing(&self) -> usize {
        self.len - self.received
    }

    pub fn bytes_in_transit(&self) -> usize {
        self.ticket.as_ref().map_or(0, Ticket::bytes)
    }

    /// Adds no more than [`Upload::missing`] bytes.
    pub fn extend(&mut self, cache: &Cache, mut bytes: &[u8], now: Now) -> Result<(), NoMemory> {
        while self.received < self.len / PAGE * PAGE && !bytes.is_empty() {
            let (page, at) = (self.received / PAGE, self.received % PAGE);
            if at == 0 {
                self.chain.push(cache.take_page(now).ok_or(NoMemory)?);
            }
            let (part, after) = bytes.split_at(bytes.len().min(PAGE - at));
            self.chain.pages_mut()[page][at..][..part.len()].copy_from_slice(part);
            (self.received, bytes) = (self.received + part.len(), after);
        }
        self.rest.extend_from_slice(bytes);
        self.received += bytes.len();
        Ok(())
    }

    pub fn finish(self) -> OwnedValue {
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
    pub fn begin_upload(&self, len: usize) -> Result<Upload, Wait> {
        let ticket = Ticket::admit(&self.shared.pool, len / PAGE).ok_or(Wait::Transit(len / PAGE))?;
        Ok(Upload { ticket: Some(ticket), ..self.empty_upload(len) })
    }

    fn empty_upload(&self, len: usize) -> Upload {
        Upload {
            chain: Chain::new(self.shared.pool.clone()),
            rest: Vec::new(),
            len,
            received: 0,
            ticket: None,
        }
    }

    /// Copies values, one after another, into a new one.
    pub(super) fn concatenate(&self, values: &[Value], now: Now) -> Result<OwnedValue, NoMemory> {
        let len = values.iter().map(Value::byte_len).sum();
        let held: usize =
            values.iter().filter_map(|value| value.chain).map(|chain| chain.pages().len()).sum();
        if held > 0 && !self.could_free(held + len / PAGE, now) {
            return Err(NoMemory);
        }
        let mut upload = self.empty_upload(len);
        values.iter().flat_map(Value::parts).try_for_each(|part| upload.extend(self, part, now))?;
        Ok(upload.finish())
    }

    /// Whether evicting everything else would leave room for so many pages. If not, trying would only
    /// empty the cache.
    fn could_free(&self, pages: usize, now: Now) -> bool {
        /// For the chunks that hold the ends of the values.
        const SPARE: usize = 8;
        let pool = &self.shared.pool;
        pages < pool.limit() / 16 || pages + SPARE + pool.in_transit() + self.index_pages(now) <= pool.limit()
    }

    /// Takes a place for `pages` that [`Wait::Transit`] asked for. Once the ticket fits, drop it
    /// and try again.
    pub fn queue_for_transit(&self, pages: usize) -> Ticket {
        Ticket::queue(&self.shared.pool, pages)
    }

    /// How many bytes in transit must be released before the client that is waiting can go on.
    pub fn transit_excess(&self) -> usize {
        self.shared.pool.in_transit().saturating_sub(self.shared.pool.transit_limit()) * PAGE
    }
}
