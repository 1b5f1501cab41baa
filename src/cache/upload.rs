//! Values of a page or more, which are too large to copy while a shard is locked. They are put together in pages of their own.

use std::io::IoSliceMut;

use arrayvec::ArrayVec;

use crate::cache::memory::{Chain, OverLimitPermit, PAGE, Shortage};
use crate::cache::shard_set::ShardSet;
use crate::cache::table::{OwnedValue, Value};
use crate::cache::time::Now;

/// The most pages that one read from a socket fills. Those that it leaves empty go back to the pool.
const PAGES_PER_READ: usize = 64;

/// Items are evicted for only so many of them, since the client may have sent a single byte.
const EVICTED_PER_READ: usize = 8;

/// No page could be had: eviction is off, or nothing may be evicted.
#[derive(Debug)]
pub struct NoMemory;

impl OwnedValue {
    /// Copies values, one after another, into pages that are enough for them. It takes no shard's lock.
    pub(in crate::cache) fn copy_into(pages: Chain, values: &[Value]) -> Self {
        let mut upload = Upload::new(pages, values.iter().map(Value::byte_len).sum());
        for mut part in values.iter().flat_map(Value::parts) {
            upload.fill(&mut part, |_| Err(NoMemory)).expect("there are enough pages");
        }
        upload.finish()
    }
}

/// Why an upload has not taken all of its input.
#[derive(Debug)]
pub enum UploadError {
    Wait(Shortage),
    NoMemory,
}

/// A large value that takes pages as its bytes arrive. Dropping it gives them back.
pub struct Upload {
    chain: Chain,
    rest: Vec<u8>,
    len: usize,
    received: usize,
    permit: Option<OverLimitPermit>,
    /// See [`Upload::never_wait`].
    may_wait: bool,
}

impl Upload {
    fn new(chain: Chain, len: usize) -> Self {
        Self { chain, rest: Vec::new(), len, received: 0, permit: None, may_wait: true }
    }

    /// Starts on a value that a client will send at its own pace. Announcing it takes no memory.
    pub fn begin(shards: &ShardSet, len: usize) -> Self {
        Self::new(Chain::new(shards.context.pool.clone()), len)
    }

    /// The length of the whole value.
    pub fn value_len(&self) -> usize {
        self.len
    }

    pub fn missing(&self) -> usize {
        self.len - self.received
    }

    /// What has arrived, in order.
    pub fn received_parts(&self) -> impl Iterator<Item = &[u8]> {
        let starts = (0..self.received).step_by(PAGE);
        let in_pages = self.chain.pages().iter().zip(starts);
        in_pages.map(|(page, start)| &page[..PAGE.min(self.received - start)]).chain([&self.rest[..]])
    }

    /// What it keeps on the heap, and of the memory limit.
    pub fn held_bytes(&self) -> (usize, usize) {
        (self.rest.len(), self.chain.byte_len())
    }

    pub fn has_permit(&self) -> bool {
        self.permit.is_some()
    }

    pub fn grant(&mut self, permit: OverLimitPermit) {
        permit.cover(self.chain.pages().len());
        self.permit = Some(permit);
    }

    /// For a connection that has the over-limit permit for another value, and so would be waiting for itself.
    pub fn never_wait(&mut self) {
        self.may_wait = false;
    }

    /// Takes up to [`Upload::missing`] bytes off the front of `input`.
    pub fn extend(&mut self, shards: &ShardSet, input: &mut &[u8], now: Now) -> Result<(), UploadError> {
        self.fill(input, |upload| upload.add_page(shards, now))
    }

    /// Whether its next bytes belong in a whole page.
    pub fn is_filling_pages(&self) -> bool {
        self.received < self.len / PAGE * PAGE
    }

    /// Has `read` put the next bytes straight into pages, and what follows those into `overflow`.
    /// `read` returns how many bytes it put, and this returns how many of them are in `overflow`.
    ///
    /// It uses only pages that can be had without waiting. [`Upload::extend`] deals with a shortage.
    pub fn read_into_pages(
        &mut self,
        shards: &ShardSet,
        overflow: &mut [u8],
        now: Now,
        read: impl FnOnce(&mut [IoSliceMut]) -> usize,
    ) -> usize {
        let pool = &shards.context.pool;
        let (first, held, all) = (self.received / PAGE, self.chain.pages().len(), self.len / PAGE);
        let within_share = (pool.in_flight.limit() / 2).min(held + pool.in_flight.room());
        let allowed = if self.has_permit() { all } else { all.min(within_share) };
        shards.grow_chain(&mut self.chain, allowed.min(first + EVICTED_PER_READ), now);
        self.chain.take_free(allowed.min(first + PAGES_PER_READ).saturating_sub(self.chain.pages().len()));
        // What a later read can put straight into pages is left in the socket.
        let has_more_to_offer = (first + EVICTED_PER_READ..all).contains(&self.chain.pages().len());

        let room = self.chain.byte_len() - self.received;
        let mut parts: ArrayVec<_, { PAGES_PER_READ + 1 }> =
            self.chain.pages_mut()[first..].iter_mut().map(|page| IoSliceMut::new(&mut page[..])).collect();
        if !has_more_to_offer {
            parts.push(IoSliceMut::new(overflow));
        }
        parts[0].advance(self.received % PAGE);
        let len = read(&mut parts);
        drop(parts);

        self.received += len.min(room);
        self.chain.truncate(self.received.div_ceil(PAGE));
        self.account_for_pages();
        len.saturating_sub(room)
    }

    fn account_for_pages(&self) {
        if let Some(permit) = &self.permit {
            permit.cover(self.chain.pages().len());
        }
        self.chain.charge();
    }

    fn add_page(&mut self, shards: &ShardSet, now: Now) -> Result<(), UploadError> {
        let in_flight = &shards.context.pool.in_flight;
        let held = self.chain.pages().len();
        // One upload mustn't fill the share and then wait there, with others behind it.
        let has_had_its_part = held >= in_flight.limit() / 2;
        if self.may_wait && self.permit.is_none() && (has_had_its_part || in_flight.excess(1) > 0) {
            let missing = self.len / PAGE - held;
            let shortage = if has_had_its_part { Shortage::Permit } else { Shortage::Upload { missing } };
            self.grant(in_flight.try_permit().ok_or(UploadError::Wait(shortage))?);
        }
        let error = || match in_flight.lack_of_pages(true) {
            Some(shortage) if self.may_wait => UploadError::Wait(shortage),
            _ => UploadError::NoMemory,
        };
        self.chain.push(shards.take_page(now).ok_or_else(error)?);
        self.account_for_pages();
        Ok(())
    }

    fn fill<E>(&mut self, input: &mut &[u8], add_page: impl Fn(&mut Self) -> Result<(), E>) -> Result<(), E> {
        while self.is_filling_pages() && !input.is_empty() {
            let page = self.received / PAGE;
            let at = self.received % PAGE;
            if page == self.chain.pages().len() {
                add_page(self)?;
            }
            let part = input.split_off(..input.len().min(PAGE - at)).unwrap_or_default();
            self.chain.pages_mut()[page][at..][..part.len()].copy_from_slice(part);
            self.received += part.len();
        }
        let part = input.split_off(..input.len().min(self.missing())).unwrap_or_default();
        self.rest.extend_from_slice(part);
        self.received += part.len();
        Ok(())
    }

    /// Ends the value with the bytes that it has, which may be fewer than were announced.
    pub fn finish(mut self) -> OwnedValue {
        if self.is_filling_pages() {
            let last = self.chain.pages().get(self.received / PAGE);
            self.rest = last.map_or(Vec::new(), |page| page[..self.received % PAGE].into());
            self.len = self.received;
        }
        self.chain.truncate(self.len / PAGE);
        OwnedValue {
            chain: (self.len >= PAGE).then(|| self.chain.share()),
            rest: self.rest,
            is_compressed: false,
            permit: self.permit,
        }
    }
}

/// Copies values, one after another, into a new one. They are all here, so it isn't in flight.
pub(super) fn concatenate(shards: &ShardSet, values: &[Value], now: Now) -> Result<OwnedValue, NoMemory> {
    let len: usize = values.iter().map(Value::byte_len).sum();
    Ok(OwnedValue::copy_into(blank_pages(shards, len / PAGE, values, now)?, values))
}

/// A copy of a value with a page or more that isn't in pages yet. A shard takes only values whose `rest` is less.
pub(super) fn in_pages(shards: &ShardSet, value: Value, now: Now) -> Result<Option<OwnedValue>, NoMemory> {
    (value.rest.len() >= PAGE).then(|| concatenate(shards, &[value], now)).transpose()
}

/// Takes pages for a copy of `values` that is to be made later.
pub(super) fn blank_pages(
    shards: &ShardSet,
    pages: usize,
    values: &[Value],
    now: Now,
) -> Result<Chain, NoMemory> {
    check_room(shards, pages, values, now)?;
    let mut chain = Chain::new(shards.context.pool.clone());
    if shards.grow_chain(&mut chain, pages, now) { Ok(chain) } else { Err(NoMemory) }
}

/// Fails if evicting everything else wouldn't leave so many pages beside those that `values` hold.
/// Trying would only empty the cache.
fn check_room(shards: &ShardSet, pages: usize, values: &[Value], now: Now) -> Result<(), NoMemory> {
    /// For the chunks that hold the ends of the values.
    const SPARE: usize = 8;
    let held: usize = values.iter().filter_map(|value| value.chain).map(|chain| chain.pages().len()).sum();
    let pool = &shards.context.pool;
    let pages = held + pages;
    let could_fit = held == 0
        || pages < pool.limit() / 16
        || pages + SPARE + pool.in_flight.pages() + shards.index_pages(now) <= pool.limit();
    if could_fit { Ok(()) } else { Err(NoMemory) }
}
