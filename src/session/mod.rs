//! One connection's state, with no socket: bytes in, replies out.

mod admin;
mod batch;
mod compressed;
mod dump;
mod execute;
mod job;
mod login;
mod lookahead;
mod observe;
mod receive;
#[cfg(any(test, feature = "internals"))]
pub mod testbed;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;

use self::compressed::{Restoring, Sending};
use self::job::Job;
use self::lookahead::Lookahead;
pub use self::lookahead::SHORT_INPUT;
use self::receive::Receiving;
use crate::cache::{Expanding, FlashEntry, Hash, Now, Overdraft, Place, Screen, Shortage, Upload, Wait};
use crate::flash::{Buffer, Reads};
use crate::protocol::{Dialect, Output, Parser};
use crate::service::{Held, Service, State, Subscription};
use crate::stats::{Kind, Sampler, WorkerStats};

/// The most bytes that one connection reads from flash at once, unless one item is larger.
const READ_AHEAD: u32 = 512 << 10;

/// Making room for an item's new value evicts the item itself if nothing else may go. A request
/// that has brought its item back from flash this often forgets it, as a cache without flash would.
const MAX_RESTORES: u8 = 3;

/// What the connection should do once it has sent the replies so far.
pub enum Next {
    /// Bring more input, after what was left over.
    Read,
    /// Let other connections run, and come back.
    Yield,
    /// Read these, and [`Session::supply`] the results.
    Flash(Vec<Place>),
    /// Wait for memory that slow clients hold, and [`Session::grant`] the overdraft if that comes.
    Memory(Shortage),
    /// From now on, send nothing but this watcher's lines.
    Watch(Subscription),
    Close,
    /// The same, because the client isn't speaking the protocol.
    Abort,
}

/// How a step ends: with what the connection must do first, or with nothing if the next request can run.
type Pause = Option<Next>;

/// What the sessions of one thread share.
pub struct Worker {
    pub service: Arc<Service>,
    number: usize,
    sampler: Sampler,
    lookahead: Lookahead,
    compressed: Vec<u8>,
    screen: Screen,
}

impl Worker {
    pub fn new(service: Arc<Service>, number: usize) -> Self {
        Self {
            service,
            number,
            sampler: Sampler::new(fastrand::u64(..)),
            lookahead: Lookahead::default(),
            compressed: Vec::new(),
            screen: Screen::default(),
        }
    }
}

/// What running a command needs, for one call of [`Session::run`].
struct Turn<'a> {
    service: &'a Service,
    stats: &'a WorkerStats,
    worker: usize,
    sampler: &'a mut Sampler,
    lookahead: &'a mut Lookahead,
    /// The value of the hit that is being answered, if it has yet to be expanded.
    expanding: Option<Box<Expanding>>,
    /// Holds a value between compressing and storing it.
    compressed: &'a mut Vec<u8>,
    screen: &'a mut Screen,
    /// The next request to run is an append or prepend, for which the old value couldn't be made plain.
    has_no_room_to_expand: bool,
    out: &'a mut Output,
    now: Now,
    /// Whether a watcher, the log or `stats detail` wants to hear of each command.
    is_observed: bool,
}

/// A command that takes more than one turn.
enum Activity {
    Receiving(Receiving),
    Sending(Sending),
    Job(Job),
}

pub struct Session {
    /// The connection's descriptor, by which logs and statistics know it.
    id: i32,
    parser: Parser,
    is_authenticated: bool,
    activity: Option<Box<Activity>>,
    /// It comes before the activity or the request that is waiting for it.
    restoring: Option<Box<Restoring>>,
    /// Flash reads that were asked for, with their results once those are supplied.
    reads: Vec<(FlashEntry, Option<Buffer>)>,
    /// Keeps those results counted among the reads in flight.
    read_room: Option<Arc<OwnedSemaphorePermit>>,
    /// How often the request that is running has had its item restored.
    restores: u8,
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
            restoring: None,
            reads: Vec::new(),
            read_room: None,
            restores: 0,
            commands: Default::default(),
        }
    }

    /// Runs the requests at the front of `input`, a bounded number of them, and takes them off it.
    pub fn run(&mut self, worker: &mut Worker, input: &mut &[u8], out: &mut Output, now: Now) -> Next {
        let service = &*worker.service;
        worker.sampler.note_time(now.secs);
        service.cache.prefault();
        worker.lookahead.load(&service.cache);
        let stats = &service.stats.workers[worker.number];
        let mut turn = Turn {
            service,
            stats,
            worker: worker.number,
            sampler: &mut worker.sampler,
            lookahead: &mut worker.lookahead,
            expanding: None,
            compressed: &mut worker.compressed,
            screen: &mut worker.screen,
            has_no_room_to_expand: false,
            out,
            now,
            is_observed: service.is_observed(),
        };
        let mut budget = service.settings.requests_per_turn as usize;
        let next = loop {
            if let Some(next) = self.restoring.take().and_then(|job| self.restore_plain(job, &mut turn)) {
                break next;
            }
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
        self.read_room = None;
        service.keep_transit_in_bounds(now);
        next
    }

    fn resume(&mut self, mut activity: Box<Activity>, turn: &mut Turn, input: &mut &[u8]) -> Pause {
        let unfinished = match &mut *activity {
            Activity::Receiving(receiving) => self.receive(receiving, turn, input),
            Activity::Sending(sending) => sending.step(turn),
            Activity::Job(job) => job.step(self.id, turn),
        };
        self.activity = unfinished.is_some().then_some(activity);
        unfinished
    }

    /// With one item on flash, those that later requests will need are read along with it.
    #[cold]
    fn wait_for(&mut self, wait: Wait, turn: &Turn, later: &[Hash]) -> Next {
        let first = match wait {
            Wait::Flash(entry) => entry,
            Wait::Memory(shortage) => return Next::Memory(shortage),
            Wait::Compressed(key) => {
                self.restoring = Restoring::begin(turn, key).map(Box::new);
                return Next::Yield;
            }
        };
        self.restore_all(turn);
        let mut bytes = 0;
        for entry in [first]
            .into_iter()
            .chain(later.iter().filter_map(|&hash| turn.service.cache.flash_entry(hash, turn.now)))
        {
            bytes += entry.place.len;
            if self.reads.is_empty() || bytes <= READ_AHEAD {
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
    pub fn supply(&mut self, Reads { mut results, room }: Reads) {
        self.read_room = room;
        match self.activity.as_deref_mut() {
            Some(Activity::Job(job)) => job.supply(results.pop().flatten()),
            _ => self.reads.iter_mut().zip(results).for_each(|((_, read), result)| *read = result),
        }
    }

    pub fn grant(&mut self, overdraft: Overdraft) {
        if let Some(restoring) = &mut self.restoring {
            restoring.grant(overdraft);
        } else if let Some(upload) = self.upload() {
            upload.grant(overdraft);
        }
    }

    /// The large value that the client is part of the way through sending.
    #[inline]
    pub fn upload(&mut self) -> Option<&mut Upload> {
        match self.activity.as_deref_mut()? {
            Activity::Receiving(receiving) => receiving.upload(),
            Activity::Sending(_) | Activity::Job(_) => None,
        }
    }

    /// The server is closing the connection, though the client may have sent all of a value.
    pub fn abandon(&self, service: &Service, now: Now) {
        if let Some(Activity::Receiving(receiving)) = self.activity.as_deref() {
            receiving.abandon(&service.cache, now);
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
                Err(Wait::Flash(entry)) if self.restores == MAX_RESTORES => {
                    turn.service.cache.restore(entry, None, turn.now)?
                }
                Err(Wait::Flash(entry)) => {
                    self.restore(turn, entry)?;
                    self.restores += 1;
                }
                Err(wait) => return Err(wait),
                Ok(result) => {
                    self.restores = 0;
                    return Ok(result);
                }
            }
        }
    }

    /// An item comes into RAM only when its request is about to run, so no other in the batch can
    /// push it out again first. It waits for flash if the entry has yet to be read.
    #[cold]
    fn restore(&mut self, turn: &Turn, entry: FlashEntry) -> Result<(), Wait> {
        let Some(at) = self.reads.iter().position(|(asked, _)| asked.place == entry.place) else {
            return Err(Wait::Flash(entry));
        };
        let (entry, read) = self.reads.swap_remove(at);
        let record = read
            .as_ref()
            .zip(turn.service.flash.as_ref())
            .and_then(|(bytes, flash)| flash.record(bytes, entry.place.position));
        turn.service.cache.restore(entry, record, turn.now)
    }

    /// Puts what was read and not yet needed into RAM, so that a waiting connection holds none of it.
    #[cold]
    fn restore_all(&mut self, turn: &Turn) {
        while let Some(&(entry, _)) = self.reads.last() {
            // If there is no room, the item stays on flash and is read again.
            let _ = self.restore(turn, entry);
        }
        self.reads.shrink_to_fit();
    }

    /// The memory that the session keeps from others while its client is slow.
    #[inline]
    pub fn held(&self) -> Held {
        let held = match self.activity.as_deref() {
            None => Held::default(),
            Some(Activity::Sending(sending)) => sending.held(),
            Some(Activity::Receiving(receiving)) => receiving.held(),
            Some(Activity::Job(job)) => Held { buffered: job.buffered(), ..Held::default() },
        };
        self.restoring.as_ref().map_or(held, |restoring| held + restoring.held())
    }

    #[inline]
    pub fn is_receiving(&self) -> bool {
        matches!(self.activity.as_deref(), Some(Activity::Receiving(_)))
    }

    /// What `stats conns` should say while more input is awaited.
    #[inline]
    pub fn reading_state(&self, has_leftover: bool) -> State {
        match self.activity {
            Some(_) => State::ReadingValue,
            None if self.parser.is_awaiting_value() => State::ReadingValue,
            None if self.parser.is_swallowing() => State::Swallowing,
            None if has_leftover => State::ReadingCommand,
            None => State::Waiting,
        }
    }
}
