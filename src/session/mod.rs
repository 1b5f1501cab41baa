//! One connection's state, with no socket: bytes in, replies out.

mod admin;
mod clients;
mod credentials;
mod dump;
mod escape;
mod execute;
mod job;
mod login;
mod observe;
mod receive;
pub mod report;
mod service;
mod stalls;
#[cfg(any(test, feature = "internals"))]
pub mod testbed;
#[cfg(test)]
mod tests;
mod watch;

use std::sync::Arc;

use arrayvec::ArrayVec;

pub use self::clients::{Client, Endpoint, State};
pub use self::credentials::Credentials;
pub use self::service::{Host, ProcessUsage, Service};
pub use self::stalls::{Held, Stalled};
pub use self::watch::Subscription;

use self::job::Job;
use self::receive::Receiving;
use crate::cache::{FlashEntry, Hash, Key, Now, Place, Prefetch, Wait};
use crate::flash::Buffer;
use crate::protocol::{Body, Command, Dialect, Output, Parser, Request};
use crate::stats::{Kind, Sampler, WorkerStats};

/// Requests that are parsed together, so that their cache misses overlap.
const BATCH: usize = 32;

/// How many requests ahead of the one that runs an item is prefetched.
const LOOKAHEAD: usize = 8;

/// The most bytes that one connection reads from flash at once, unless one item is larger.
const READ_AHEAD: u32 = 512 << 10;

/// What the connection should do once it has sent the replies so far.
pub enum Next {
    /// Bring more input, after what was left over.
    Read,
    /// Let other connections run, and come back.
    Yield,
    /// Read these, and [`Session::supply`] the results.
    Flash(Vec<Place>),
    /// Wait until this many more pages may be in transit.
    Transit(usize),
    /// From now on, send nothing but this watcher's lines.
    Watch(Subscription),
    Close,
}

/// What the sessions of one thread share.
pub struct Worker {
    pub service: Arc<Service>,
    number: usize,
    sampler: Sampler,
}

impl Worker {
    pub fn new(service: Arc<Service>, number: usize) -> Self {
        Self { service, number, sampler: Sampler::new(fastrand::u64(..)) }
    }
}

/// What running a command needs, for one call of [`Session::run`].
struct Turn<'a> {
    service: &'a Service,
    stats: &'a WorkerStats,
    sampler: &'a mut Sampler,
    out: &'a mut Output,
    now: Now,
    /// Whether a watcher, the log or `stats detail` wants to hear of each command.
    is_observed: bool,
}

/// A command that takes more than one turn.
enum Activity {
    Receiving(Receiving),
    Job(Job),
}

/// A request that is waiting its turn in a batch, and where parsing goes on after it.
struct Queued<'a> {
    request: Request<'a>,
    hash: Hash,
    prefetch: Prefetch,
    parser: Parser,
    rest: &'a [u8],
}

pub struct Session {
    /// The connection's descriptor, by which logs and statistics know it.
    id: i32,
    parser: Parser,
    is_authenticated: bool,
    activity: Option<Box<Activity>>,
    /// Flash reads that were asked for, with their results once those are supplied.
    reads: Vec<(FlashEntry, Option<Buffer>)>,
    /// The commands of each [`Kind`] that have run since the connection last took this.
    pub commands: [u32; Kind::ALL.len()],
}

impl Session {
    pub fn new(service: &Service, id: i32, dialect: Option<Dialect>) -> Self {
        let is_authenticated = !service.settings.needs_authentication();
        Self {
            id,
            parser: Parser::new(dialect),
            is_authenticated,
            activity: None,
            reads: Vec::new(),
            commands: Default::default(),
        }
    }

    /// Runs the requests at the front of `input`, a bounded number of them, and takes them off it.
    pub fn run(&mut self, worker: &mut Worker, input: &mut &[u8], out: &mut Output, now: Now) -> Next {
        let service = &*worker.service;
        worker.sampler.note_time(now.secs);
        let stats = &service.stats.workers[worker.number];
        let mut turn = Turn {
            service,
            stats,
            sampler: &mut worker.sampler,
            out,
            now,
            is_observed: service.is_observed(),
        };
        let mut budget = service.settings.requests_per_turn as usize;
        let next = loop {
            let next = match self.activity.take() {
                Some(activity) => self.resume(activity, &mut turn, input),
                None => self.run_batch(&mut turn, input, &mut budget),
            };
            if let Some(next) = next {
                break next;
            }
        };
        if !self.reads.is_empty() && !matches!(next, Next::Flash(_)) {
            self.restore_all(&turn);
        }
        next
    }

    fn resume(&mut self, mut activity: Box<Activity>, turn: &mut Turn, input: &mut &[u8]) -> Option<Next> {
        let unfinished = match &mut *activity {
            Activity::Receiving(receiving) => self.receive(receiving, turn, input),
            Activity::Job(job) => job.step(turn),
        };
        self.activity = unfinished.is_some().then_some(activity);
        unfinished
    }

    /// Parses and runs up to a batch. Gives nothing if the turn can go on.
    #[inline(always)]
    fn run_batch(&mut self, turn: &mut Turn, input: &mut &[u8], budget: &mut usize) -> Option<Next> {
        if *budget == 0 && !input.is_empty() || turn.out.is_full() {
            turn.stats.counts.conn_yields.add((*budget == 0).into());
            return Some(Next::Yield);
        }
        let cache = &turn.service.cache;
        self.parser.allows_long_lines = self.is_authenticated;
        let limit = if self.is_authenticated { (*budget).clamp(1, BATCH) } else { 1 };
        let (mut batch, mut parser, mut rest) = (ArrayVec::<Queued, BATCH>::new(), self.parser, *input);
        let is_starved = loop {
            let Some(request) = parser.next(&mut rest, turn.now) else { break true };
            let is_keyed = request.command.is_keyed();
            let hash = if is_keyed { with_key(&request, |key| cache.key(key).hash) } else { Hash::default() };
            // A lone request has nothing to overlap with.
            let is_alone = batch.is_empty() && rest.is_empty();
            let prefetch =
                if is_keyed && !is_alone { cache.prefetch_bucket(hash) } else { Prefetch::default() };
            // What follows any other command may not be requests at all.
            let is_last = !is_keyed || matches!(request.command, Command::Store(_, Body::Coming { .. }));
            batch.push(Queued { request, hash, prefetch, parser, rest });
            if is_last || batch.len() == limit {
                break false;
            }
        };
        *budget = budget.saturating_sub(batch.len());

        batch.iter().take(LOOKAHEAD).for_each(|queued| cache.prefetch_item(queued.hash, queued.prefetch));
        for (at, queued) in batch.iter().enumerate() {
            batch.get(at + LOOKAHEAD).inspect(|ahead| cache.prefetch_item(ahead.hash, ahead.prefetch));
            let (before, replied) = ((self.parser, *input), turn.out.copied().len());
            (self.parser, *input) = (queued.parser, queued.rest);
            let was_authenticated = self.is_authenticated;
            let next = match self.execute(turn, &queued.request, queued.hash) {
                Ok(next) => next,
                Err(wait) => {
                    (self.parser, *input) = before;
                    return Some(self.wait_for(wait, turn, &batch[at + 1..]));
                }
            };
            if turn.is_observed {
                let sent = was_authenticated.then(|| &before.1[..before.1.len() - input.len()]);
                observe::exchange(self.id, &queued.request, sent, &turn.out.copied()[replied..]);
            }
            if next.is_some() {
                return next;
            } else if turn.out.is_full() {
                return Some(Next::Yield);
            }
        }
        if is_starved {
            (self.parser, *input) = (parser, rest);
        }
        is_starved.then_some(Next::Read)
    }

    /// With one item on flash, those that later requests will need are read along with it.
    #[cold]
    fn wait_for(&mut self, wait: Wait, turn: &Turn, later: &[Queued]) -> Next {
        let first = match wait {
            Wait::Flash(entry) => entry,
            Wait::Transit(pages) => return Next::Transit(pages),
        };
        self.restore_all(turn);
        // After a write, a later request for the same key may not need what is on flash now.
        let readers = later.iter().enumerate().filter(|&(at, queued)| {
            queued.request.command.reads_item()
                && later[..at].iter().all(|earlier| earlier.hash != queued.hash)
        });
        let mut bytes = 0;
        for entry in [first]
            .into_iter()
            .chain(readers.filter_map(|(_, queued)| turn.service.cache.flash_entry(queued.hash, turn.now)))
        {
            bytes += entry.place.len;
            if self.reads.is_empty() || bytes <= READ_AHEAD && entry != first {
                self.reads.push((entry, None));
            }
        }
        turn.service
            .flash
            .iter()
            .for_each(|flash| flash.counts.get_extstore.add_shared(self.reads.len() as u64));
        Next::Flash(self.reads.iter().map(|(entry, _)| entry.place).collect())
    }

    /// Takes the results of [`Next::Flash`], in its order.
    pub fn supply(&mut self, mut results: Vec<Option<Buffer>>) {
        match self.activity.as_deref_mut() {
            Some(Activity::Job(job)) => job.supply(results.pop().flatten()),
            _ => self.reads.iter_mut().zip(results).for_each(|((_, read), result)| *read = result),
        }
    }

    /// Runs an operation, again if its item is on flash and has been read already.
    #[inline(always)]
    fn with_restore<T>(
        &mut self,
        turn: &mut Turn,
        mut operation: impl FnMut(&mut Turn) -> Result<T, Wait>,
    ) -> Result<T, Wait> {
        loop {
            match operation(turn) {
                Err(Wait::Flash(entry)) if self.restore(turn, entry) => {}
                result => return result,
            }
        }
    }

    /// An item comes into RAM only when its request is about to run, so no other in the batch can
    /// push it out again first.
    #[cold]
    fn restore(&mut self, turn: &Turn, entry: FlashEntry) -> bool {
        let Some(at) = self.reads.iter().position(|(asked, _)| asked.place == entry.place) else {
            return false;
        };
        let (entry, read) = self.reads.swap_remove(at);
        let record = read
            .as_ref()
            .zip(turn.service.flash.as_ref())
            .and_then(|(bytes, flash)| flash.record(bytes, entry.place.position));
        turn.service.cache.restore(entry, record, turn.now);
        true
    }

    /// Puts what was read and not yet needed into RAM, so that a waiting connection holds none of it.
    #[cold]
    fn restore_all(&mut self, turn: &Turn) {
        while let Some(&(entry, _)) = self.reads.last() {
            self.restore(turn, entry);
        }
        self.reads.shrink_to_fit();
    }

    /// The memory that the session keeps from others while its client is slow.
    #[inline]
    pub fn held(&self) -> Held {
        match self.activity.as_deref() {
            None => Held::default(),
            Some(Activity::Receiving(receiving)) => {
                Held { in_transit: receiving.bytes_in_transit(), buffered: crate::cache::PAGE }
            }
            Some(Activity::Job(job)) => Held { in_transit: 0, buffered: job.buffered() },
        }
    }

    /// What `stats conns` should say while more input is awaited.
    #[inline]
    pub fn reading_state(&self, has_leftover: bool) -> State {
        match self.activity {
            Some(_) => State::ReadingValue,
            None if self.parser.is_swallowing() => State::Swallowing,
            None if has_leftover => State::ReadingCommand,
            None => State::Waiting,
        }
    }
}

/// Calls `use_key` with the key's own bytes.
#[inline(always)]
fn with_key<T>(request: &Request, use_key: impl FnOnce(&[u8]) -> T) -> T {
    let decoded = request.decoded_key();
    use_key(decoded.as_deref().unwrap_or(request.key))
}

#[inline(always)]
fn keyed<T>(request: &Request, hash: Hash, use_key: impl FnOnce(Key) -> T) -> T {
    with_key(request, |bytes| use_key(Key { bytes, hash }))
}
