//! One connection's state, with no socket: bytes in, replies out.
//!
//! The server calls [`Session::run`] with the input that it has. That call is a *turn*. It runs a
//! bounded number of requests, appends their replies to an [`Output`], and returns what it needs
//! [`Next`]. A session never waits, and no reply depends on a real clock, so tests drive it with byte strings and
//! a made-up time.
//!
//! | Step | File |
//! |---|---|
//! | parse a batch, and start loading its items | [`batch`], [`prefetch_queue`] |
//! | run each request, answer it and count it | [`commands`] |
//! | go on with a request that takes more than one step | [`pending`], [`parked`] |
//! | know who the client is | [`auth`] |
//! | take in a large value | [`receive`] |
//! | send a compressed value, or append to one | [`send`], [`make_plain`] |
//! | bring an item back from flash | [`flash_reads`], [`read_ahead`] |
//! | tell the log and the watchers | [`observe`] |
//! | leave an unfinished request to the next program | [`unwind`] |

mod auth;
mod batch;
mod commands;
mod flash_reads;
mod make_plain;
mod observe;
mod parked;
mod peer;
mod pending;
mod prefetch_queue;
mod read_ahead;
mod receive;
mod send;
#[cfg(any(test, feature = "internals"))]
pub mod testbed;
#[cfg(test)]
mod tests;
mod turn;
mod unwind;

use std::ops::ControlFlow::Break;

use self::auth::Auth;
use self::commands::jobs::JobCommand;
use self::commands::scans::ScanCommand;
use self::flash_reads::FlashReads;
use self::make_plain::InPlaceDecompression;
use self::parked::ParkedRequest;
use self::read_ahead::ReadAhead;
use self::receive::UploadCompression;
use self::send::OutgoingValue;
use self::turn::Turn;
use crate::cache::{CopyGuard, Now, Upload};
use crate::protocol::{Output, Parser, Protocol};
use crate::service::{ConnectionState, Sender, Service};
use crate::stats::CommandKind;

pub use self::peer::Peer;
pub use self::prefetch_queue::SHORT_INPUT;
pub use self::turn::{Next, WorkerContext};

/// How far a request has come that takes more than one step. [`pending`] has the steps.
enum Stage {
    /// Its value is arriving. Other clients see the key's old value until this one is stored.
    Receiving(ParkedRequest, Upload),
    Compressing(ParkedRequest, UploadCompression),
    AwaitingMemory(ParkedRequest),
    AwaitingFlash(ParkedRequest, FlashReads),
    /// It appends or prepends to a value that is compressed.
    MakingPlain(ParkedRequest, InPlaceDecompression),
    /// It has found a compressed value under this key.
    Sending(Box<[u8]>, Box<OutgoingValue>),
    Scanning(ScanCommand),
    AwaitingJob(JobCommand),
    /// A key of a `gat` line has been refused, and the error has ended the reply. Its other keys are passed over.
    SkippingKeys,
}

/// Everything that the server remembers of one connection between two reads.
///
/// What always holds:
///
/// - Replies are in the order of their requests. A request that has to wait holds up those behind
///   it.
/// - A request that has to wait has done nothing yet, and is run again from its start.
/// - Between turns no shard is locked. The memory that is kept from other clients is what
///   [`Session::held`] reports.
/// - At most one request is unfinished at a time, and all that is known of it is in its [`Stage`].
pub struct Session {
    /// The connection's descriptor, by which logs and statistics know it.
    id: i32,
    pub peer: Peer,
    parser: Parser,
    auth: Auth,
    pending: Option<Box<Stage>>,
    copy_guard: Option<CopyGuard>,
    /// It is to stop between two requests. A stream of large values would otherwise always be within one.
    pub pauses: bool,
    /// The commands of each [`CommandKind`] that have run since the connection last took this.
    pub commands: [u32; CommandKind::ALL.len()],
}

impl Session {
    pub fn new(service: &Service, id: i32, protocol: Option<Protocol>) -> Self {
        Self {
            id,
            peer: Peer::Datagram(None),
            parser: Parser::new(protocol),
            auth: if service.settings.needs_authentication() {
                Auth::Anonymous
            } else {
                Auth::unrestricted()
            },
            pending: None,
            copy_guard: None,
            pauses: false,
            commands: Default::default(),
        }
    }

    /// With [`Session::login`], all that there is to know of one that is [between requests](Self::is_between_requests).
    pub fn protocol(&self) -> Option<Protocol> {
        self.parser.protocol()
    }

    pub fn user(&self) -> Option<&[u8]> {
        self.auth.name()
    }

    pub fn login(&self) -> Option<&[u8]> {
        self.auth.login()
    }

    /// For a client whose listener names a user.
    pub fn assume_user(&mut self, service: &Service, user: Box<[u8]>) {
        self.auth.replace(&self.peer, Auth::of_listener(user, &service.credentials));
    }

    /// For a client that logged in before an upgrade.
    pub fn resume_login(&mut self, service: &Service, user: Box<[u8]>) {
        self.auth.replace(&self.peer, Auth::logged_in(user, &service.credentials));
    }

    /// Its client counts on a guard that ends with the connection, and that no upgrade can take along.
    pub fn is_copying(&self) -> bool {
        self.copy_guard.is_some()
    }

    pub fn is_admin(&self) -> bool {
        self.auth.is_admin()
    }

    fn sender(&self) -> Sender<'_> {
        Sender { user: self.user(), address: self.peer.address() }
    }

    /// Runs the requests at the front of `input`, a bounded number of them, and takes them off it.
    pub fn run(&mut self, worker: &mut WorkerContext, input: &mut &[u8], out: &mut Output, now: Now) -> Next {
        worker.load_queued();
        let service = &*worker.service;
        if !self.refresh_rights(service, now) {
            return Next::Abort;
        }
        worker.sampler.note_time(now.secs);
        if service.cache.prefault() {
            service.host.wake_background();
        }
        let stats = &service.stats.workers[worker.number];
        let mut turn = Turn {
            service,
            stats,
            worker: worker.number,
            reader: &mut worker.reader,
            prefetch_trial: &mut worker.prefetch_trial,
            sampler: &mut worker.sampler,
            prefetch_queue: &mut worker.prefetch_queue,
            compressed: &mut worker.compressed,
            prefilter: &mut worker.prefilter,
            read_ahead: ReadAhead::default(),
            out,
            now,
            connection: self.id,
            is_copying: self.is_copying(),
            commands: self.commands,
            is_observed: service.is_observed(),
        };
        let mut budget = service.settings.requests_per_turn as usize;
        // A request that has come in pieces is answered before a pause, which may end its connection.
        let mut may_pause = false;
        let next = loop {
            // Here and below, `Break` ends the turn with what the connection must do first.
            let flow = match self.pending.take() {
                Some(stage) => stage.step(self, &mut turn, input),
                None if may_pause && self.is_between_requests() && !input.is_empty() => Break(Next::Pause),
                None => self.run_batch(&mut turn, input, &mut budget),
            };
            if let Break(next) = flow {
                break next;
            }
            may_pause = self.pauses;
        };
        self.commands = turn.commands;
        turn.read_ahead.restore_all(service, now);
        service.keep_in_flight_in_bounds(now);
        next
    }

    /// Whether all that it knows of the next request is in the input that it has left.
    #[inline]
    pub fn is_between_requests(&self) -> bool {
        self.pending.is_none() && self.parser.is_between_requests() && !self.auth.is_challenged()
    }

    /// What `stats conns` should say while more input is awaited.
    #[inline]
    pub fn reading_state(&self, has_leftover: bool) -> ConnectionState {
        match self.pending {
            Some(_) => ConnectionState::ReadingValue,
            None if self.parser.is_awaiting_value() => ConnectionState::ReadingValue,
            None if self.parser.is_swallowing() => ConnectionState::Swallowing,
            None if has_leftover => ConnectionState::ReadingCommand,
            None => ConnectionState::Waiting,
        }
    }
}
