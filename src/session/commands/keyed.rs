//! The commands on one key. Each runs one operation of the cache, answers it and counts it, the
//! same way for every protocol.

use std::io::Write;
use std::ops::ControlFlow::{self, Continue};

use crate::cache::{
    Arithmetic, ClassId, CorruptValue, Delete, Fetch, FinishedRead, Found, Hash, Hit, Key, Miss, Mode,
    Outcome, Queue, Status, Store, Value, Wait,
};
use crate::protocol::{Command, Dialect, Request, reply};
use crate::session::{Next, Session, Turn, observe, send};
use crate::stats::{CommandKind, LARGE_VALUE};

impl Session {
    #[inline(never)]
    pub(super) fn fetch_with_options(
        &mut self,
        turn: &mut Turn,
        request: &Request,
        key: Key,
        fetch: &Fetch,
    ) -> Result<ControlFlow<Next>, Wait> {
        let flow = self.fetch(turn, request, key, fetch)?;
        if let Some(expiry) = fetch.touch.filter(|expiry| expiry.is_mistaken_lifetime()) {
            turn.service.note_mistaken_lifetime(expiry);
        }
        Ok(flow)
    }

    #[inline(always)]
    pub(super) fn fetch(
        &mut self,
        turn: &mut Turn,
        request: &Request,
        key: Key,
        fetch: &Fetch,
    ) -> Result<ControlFlow<Next>, Wait> {
        if fetch_unlocked(turn, request, key.bytes, key.hash, fetch) {
            return Ok(Continue(()));
        }
        self.fetch_locked(turn, request, key.bytes, key.hash, fetch)
    }

    #[inline(never)]
    fn fetch_locked(
        &mut self,
        turn: &mut Turn,
        request: &Request,
        bytes: &[u8],
        hash: Hash,
        fetch: &Fetch,
    ) -> Result<ControlFlow<Next>, Wait> {
        let key = Key { bytes, hash };
        let replied = turn.out.copied_len();
        let mut compressed = None;
        let mut found = turn.service.cache.fetch(
            key,
            fetch,
            turn.now,
            #[inline(always)]
            |hit, item| {
                if item.is_compressed() {
                    compressed = send::begin_reply(turn, request, hit, item);
                } else {
                    reply::hit(turn.out, request, hit, item, turn.now);
                }
            },
        )?;
        let flow = match compressed.map(|value| self.begin_sending(value, key, replied, turn)) {
            None => Continue(()),
            Some(Ok(flow)) => flow,
            Some(Err(CorruptValue)) => {
                found = Found::Miss(Miss::Absent);
                Continue(())
            }
        };
        finish_fetch(turn, request, key, fetch, found);
        Ok(flow)
    }
}

/// Answers and counts a hit without the shard's lock, or else leaves no trace. Says which.
///
/// The key comes in its parts, since copying a struct that has just been written stalls the CPU.
#[inline(always)]
fn fetch_unlocked(turn: &mut Turn, request: &Request, bytes: &[u8], hash: Hash, fetch: &Fetch) -> bool {
    let key = Key { bytes, hash };
    let Some(read) = turn.reader.begin(key, fetch, turn.now) else { return false };
    let replied = turn.out.copied_len();
    reply::before_value(turn.out, request, read.hit, turn.now);
    let (value_at, sends_value) = (turn.out.copied_len(), read.hit.sends_value);
    let copy = turn.out.extend(read.copied_len());
    let Some(FinishedRead { found, pin }) = read.finish(copy) else {
        turn.out.truncate(replied);
        return false;
    };
    if let Some(chain) = pin {
        turn.out.pin(value_at, chain);
    }
    if sends_value {
        reply::after_value(turn.out, request.dialect);
    }
    finish_fetch(turn, request, key, fetch, found);
    true
}

/// Counts a fetch, and answers it if it has missed.
#[inline(always)]
pub fn finish_fetch(turn: &mut Turn, request: &Request, key: Key, fetch: &Fetch, found: Found) {
    let counts = &turn.stats.counts;
    let mut sent = 0;
    match found {
        Found::Hit { class, queue, value_len } => {
            let class = turn.stats.class(class);
            sent = if fetch.wants_value { value_len } else { 0 };
            let counter = match queue {
                _ if fetch.touch.is_some() => &class.touch_hits,
                Queue::Hot | Queue::ReservedHot => &class.hits_to_hot,
                Queue::WarmOnce
                | Queue::WarmTwice
                | Queue::WarmOften
                | Queue::WarmWritten
                | Queue::ReservedWarm => &class.hits_to_warm,
                Queue::Protected | Queue::ProtectedInUse | Queue::Cold => &class.hits_to_cold,
                Queue::Temp => &class.hits_to_temp,
                Queue::Kept => &class.hits_to_noexp,
            };
            counter.add(1);
        }
        // As in memcached, this is a hit, and `mg` with `T` is a touch only if it hits.
        Found::Created(miss) => {
            let class = turn.stats.class(ClassId::NONE);
            let counter = if fetch.touch.is_some() { &class.touch_hits } else { &class.hits_to_hot };
            counter.add(1);
            count_miss(turn, miss);
        }
        Found::Miss(miss) => {
            reply::miss(turn.out, request);
            let is_touch = fetch.touch.is_some() && fetch.lease.is_none();
            let counter = if is_touch { &counts.touch_misses } else { &counts.get_misses };
            counter.add(1);
            count_miss(turn, miss);
        }
    }
    if turn.is_observed {
        observe::fetch(turn, turn.connection, key.bytes, found);
    }
    // A multiget is one command.
    if !matches!(request.dialect, Dialect::Get { is_last: false, .. }) {
        let kind = if fetch.touch.is_some() { CommandKind::Touch } else { CommandKind::Get };
        turn.commands[kind as usize] += 1;
    }
    sample(turn, key, sent);
}

#[inline(never)]
pub fn store_whole(
    turn: &mut Turn,
    request: &Request,
    key: Key,
    store: &Store,
    value: &[u8],
) -> Result<(), Wait> {
    let cache = &turn.service.cache;
    let len = value.len();
    if !turn.prefilter.passes(len, || cache.compression.may_compress(key, store, value.into())) {
        return self::store(turn, request, key, store, value.into(), len);
    }
    store_compressed(turn, request, key, store, value)
}

/// The value came in one read, which bounds the work.
#[inline(never)]
fn store_compressed(
    turn: &mut Turn,
    request: &Request,
    key: Key,
    store: &Store,
    plain: &[u8],
) -> Result<(), Wait> {
    let compression = &turn.service.cache.compression;
    let mut compressed = std::mem::take(turn.compressed);
    let job = compression.codec(turn.worker).compress(key.bytes, store.flags, plain.into(), &mut compressed);
    let store = Store { is_compressed: job.is_some(), ..*store };
    let value = if store.is_compressed { &compressed } else { plain };
    let result = self::store(turn, request, key, &store, value.into(), plain.len());
    *turn.compressed = compressed;
    result
}

/// `len` is the length that the client gave the value.
#[inline(always)]
pub fn store(
    turn: &mut Turn,
    request: &Request,
    key: Key,
    store: &Store,
    value: Value,
    len: usize,
) -> Result<(), Wait> {
    let store = if turn.is_copying { &Store { is_copy: store.mode == Mode::Add, ..*store } } else { store };
    update(
        turn,
        key,
        #[inline(always)]
        |turn| turn.service.cache.store(key, store, value, turn.now),
        #[inline(always)]
        |turn, outcome| finish_store(turn, request, key, store, len, outcome),
    )
}

/// Runs an operation that changes a key, and tells any observers what it found there. The outcome is lent to
/// `finish`, since a copy of it would have to wait for the item's writes to reach the processor's cache.
#[inline(always)]
fn update(
    turn: &mut Turn,
    key: Key,
    operation: impl FnOnce(&Turn) -> Result<Outcome, Wait>,
    finish: impl FnOnce(&mut Turn, &Outcome),
) -> Result<(), Wait> {
    let found = turn.is_observed.then(|| turn.service.cache.peek(key, turn.now));
    let result = operation(turn);
    let Ok(outcome) = &result else { return result.map(drop) };
    if let Some(found) = found {
        observe::lookup(turn, turn.connection, key.bytes, found);
    }
    if let Some(miss) = outcome.miss {
        count_miss(turn, miss);
    }
    finish(turn, outcome);
    Ok(())
}

/// Answers and counts a store that is over, one way or another.
#[inline(always)]
pub fn finish_store(
    turn: &mut Turn,
    request: &Request,
    key: Key,
    store: &Store,
    len: usize,
    outcome: &Outcome,
) {
    reply::outcome(turn.out, request, outcome, turn.now);
    let counts = &turn.stats.counts;
    let class = turn.stats.class(outcome.class);
    match outcome.status {
        Status::TooLarge => counts.store_too_large.add(1),
        Status::NoMemory => counts.store_no_memory.add(1),
        _ => class.cmd_set.add(1),
    }
    if store.if_cas.is_some() && matches!(store.mode, Mode::Set | Mode::Replace) {
        match outcome.status {
            Status::Done => class.cas_hits.add(1),
            Status::Exists => class.cas_badval.add(1),
            Status::NotFound => counts.cas_misses.add(1),
            _ => {}
        }
    }
    if store.expiry.is_mistaken_lifetime() && outcome.status == Status::Done && outcome.expiry == store.expiry
    {
        turn.service.note_mistaken_lifetime(store.expiry);
    }
    if turn.is_observed {
        observe::store(turn, turn.connection, key.bytes, store, len, outcome);
    }
    turn.commands[CommandKind::Set as usize] += 1;
    sample(turn, key, outcome.value_len);
}

#[inline(never)]
pub fn delete(turn: &mut Turn, request: &Request, key: Key, delete: &Delete) -> Result<(), Wait> {
    update(
        turn,
        key,
        |turn| turn.service.cache.delete(key, delete, turn.now),
        |turn, outcome| finish_delete(turn, request, key, delete, outcome),
    )
}

fn finish_delete(turn: &mut Turn, request: &Request, key: Key, delete: &Delete, outcome: &Outcome) {
    reply::outcome(turn.out, request, outcome, turn.now);
    match (outcome.status, request.dialect) {
        (Status::Done, _) if !delete.invalidates => turn.stats.class(outcome.class).delete_hits.add(1),
        (Status::NotFound, _) | (Status::Exists, Dialect::Meta { .. }) => {
            turn.stats.counts.delete_misses.add(1)
        }
        _ => {}
    }
    if turn.is_observed {
        observe::delete(turn, turn.connection, key.bytes, request.dialect, delete, outcome);
    }
    turn.commands[CommandKind::Delete as usize] += 1;
    sample(turn, key, 0);
}

#[inline(never)]
pub fn arithmetic(turn: &mut Turn, request: &Request, key: Key, change: &Arithmetic) -> Result<(), Wait> {
    update(
        turn,
        key,
        |turn| turn.service.cache.arithmetic(key, change, turn.now),
        |turn, outcome| finish_arithmetic(turn, request, key, outcome),
    )
}

pub fn finish_arithmetic(turn: &mut Turn, request: &Request, key: Key, outcome: &Outcome) {
    reply::outcome(turn.out, request, outcome, turn.now);
    let counts = &turn.stats.counts;
    let class = turn.stats.class(outcome.class);
    let (hits, misses) = if matches!(request.command, Command::Arithmetic(change) if change.decrements) {
        (&class.decr_hits, &counts.decr_misses)
    } else {
        (&class.incr_hits, &counts.incr_misses)
    };
    match outcome.status {
        Status::Done if outcome.miss.is_none() => hits.add(1),
        Status::NotFound => misses.add(1),
        Status::NoMemory => counts.store_no_memory.add(1),
        _ => {}
    }
    if turn.is_observed {
        observe::arithmetic(turn, turn.connection, key.bytes, outcome);
    }
    turn.commands[CommandKind::Arithmetic as usize] += 1;
    sample(turn, key, outcome.value_len);
}

#[inline(never)]
pub fn inspect(turn: &mut Turn, request: &Request, key: Key) -> Result<(), Wait> {
    const LOOK: Fetch = Fetch { wants_value: false, bumps: false, ..Fetch::GET };
    let found = turn.service.cache.fetch(key, &LOOK, turn.now, |Hit { meta, .. }, item| {
        let (class, size) = item.plain_class_and_size();
        let left = meta.expiry.remaining(turn.now).map_or(-1, i64::from);
        let idle = meta.accessed.age_secs(turn.now);
        let fetched = if meta.marks.fetched { "yes" } else { "no" };
        let out = turn.out.put(b"ME ").put(request.key);
        let _ =
            write!(out, " exp={left} la={idle} cas={} fetch={fetched} cls={class} size={size}\r\n", meta.cas);
    })?;
    finish_inspect(turn, key, found);
    Ok(())
}

pub fn finish_inspect(turn: &mut Turn, key: Key, found: Found) {
    if matches!(found, Found::Miss(_)) {
        turn.out.line("EN");
    }
    if turn.is_observed {
        observe::lookup(turn, turn.connection, key.bytes, found);
    }
    turn.stats.counts.cmd_meta.add(1);
    turn.commands[CommandKind::Other as usize] += 1;
}

#[inline]
fn count_miss(turn: &Turn, miss: Miss) {
    match miss {
        Miss::Absent => {}
        Miss::Expired => turn.stats.counts.get_expired.add(1),
        Miss::Flushed => turn.stats.counts.get_flushed.add(1),
    }
}

#[inline(always)]
fn sample(turn: &mut Turn, key: Key, value_len: u32) {
    #[cold]
    fn record(turn: &mut Turn, key: &[u8], hash: Hash, value_len: u32, is_due: bool) {
        turn.prefetch_queue.has_met_large_value |= value_len >= LARGE_VALUE;
        let requests = if is_due { turn.sampler.take() } else { 0 };
        turn.stats.hot_keys.lock().record(key, hash.0, requests, value_len, turn.now.secs);
    }
    let is_due = turn.sampler.is_due();
    if is_due || value_len >= LARGE_VALUE {
        record(turn, key.bytes, key.hash, value_len, is_due);
    }
}
