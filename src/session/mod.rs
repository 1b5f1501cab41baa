//! One connection's state, with no socket: bytes in, replies out.
//!
//! The server calls [`Session::run`] with the input that it has. That call is a *turn*. It runs a
//! bounded number of requests, appends their replies to an [`Output`], and returns what it needs
//! [`Next`]. A session never waits and never reads a clock, so tests drive it with byte strings and
//! a made-up time.
//!
//! | Step | File |
//! |---|---|
//! | parse a batch, and start loading its items | [`batch`], [`prefetch_queue`] |
//! | run each request, answer it and count it | [`commands`] |
//! | go on with a large or compressed value | [`receive`], [`compressed`] |
//! | bring an item back from flash | [`flash_reads`] |
//! | tell the log and the watchers | [`observe`] |

mod batch;
mod commands;
mod compressed;
mod flash_reads;

mod observe;
mod prefetch_queue;
mod receive;
#[cfg(any(test, feature = "internals"))]
pub mod testbed;
#[cfg(test)]
mod tests;
mod turn;

use std::ops::ControlFlow::{self, Break};
use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;

use self::commands::scans::ScanCommand;
use self::compressed::{InPlaceDecompression, OutgoingValue};
use self::receive::IncomingValue;
use self::turn::Turn;
use crate::cache::{FlashEntry, Now, OverLimitPermit, Upload};
use crate::flash::AlignedBuffer;
use crate::protocol::{Output, Parser, Protocol};
use crate::service::{ConnectionState, HeldMemory, Service};
use crate::stats::CommandKind;

pub use self::prefetch_queue::SHORT_INPUT;
pub use self::turn::{Next, WorkerContext};

/// A command that takes more than one turn.
enum PendingCommand {
    Incoming(IncomingValue),
    Outgoing(OutgoingValue),
    Scan(ScanCommand),
}

/// Everything that the server remembers of one connection between two reads.
///
/// What always holds:
///
/// - Replies are in the order of their requests. A request that has to wait holds up those behind
///   it.
/// - A request that has to wait has done nothing yet. It stays in the input, and is parsed and run
///   again.
/// - Between turns no shard is locked. The memory that is kept from other clients is what
///   [`Session::held`] reports.
/// - At most one command is unfinished at a time.
pub struct Session {
    /// The connection's descriptor, by which logs and statistics know it.
    id: i32,
    parser: Parser,
    is_authenticated: bool,
    pending: Option<Box<PendingCommand>>,
    /// It comes before the pending command or the request that is waiting for it.
    decompressing: Option<Box<InPlaceDecompression>>,
    /// Flash reads that were asked for, with their results once those are supplied.
    reads: Vec<(FlashEntry, Option<AlignedBuffer>)>,
    /// Keeps those results counted among the reads in flight.
    read_room: Option<Arc<OwnedSemaphorePermit>>,
    /// How often the request that is running has had its item restored.
    restores: u8,
    /// The commands of each [`CommandKind`] that have run since the connection last took this.
    pub commands: [u32; CommandKind::ALL.len()],
}

impl Session {
    pub fn new(service: &Service, id: i32, protocol: Option<Protocol>) -> Self {
        let is_authenticated = !service.settings.needs_authentication();
        Self {
            id,
            parser: Parser::new(protocol),
            is_authenticated,
            pending: None,
            decompressing: None,
            reads: Vec::new(),
            read_room: None,
            restores: 0,
            commands: Default::default(),
        }
    }

    /// Runs the requests at the front of `input`, a bounded number of them, and takes them off it.
    pub fn run(&mut self, worker: &mut WorkerContext, input: &mut &[u8], out: &mut Output, now: Now) -> Next {
        let service = &*worker.service;
        worker.sampler.note_time(now.secs);
        service.cache.prefault();
        worker.prefetch_queue.load(&service.cache);
        let stats = &service.stats.workers[worker.number];
        let mut turn = Turn {
            service,
            stats,
            worker: worker.number,
            sampler: &mut worker.sampler,
            prefetch_queue: &mut worker.prefetch_queue,
            decompressing: None,
            compressed: &mut worker.compressed,
            prefilter: &mut worker.prefilter,
            has_no_room_to_decompress: false,
            out,
            now,
            is_observed: service.is_observed(),
        };
        let mut budget = service.settings.requests_per_turn as usize;
        let next = loop {
            if let Break(next) = self.step(&mut turn, input, &mut budget) {
                break next;
            }
        };
        if !self.reads.is_empty() && !matches!(next, Next::Flash(_)) {
            self.restore_all(&turn);
        }
        self.read_room = None;
        service.keep_in_flight_in_bounds(now);
        next
    }

    /// Goes on with what is unfinished, or else runs a batch. Here and below, `Break` ends the turn with what
    /// the connection must do first, and `Continue` means that the next request can run.
    #[inline]
    fn step(&mut self, turn: &mut Turn, input: &mut &[u8], budget: &mut usize) -> ControlFlow<Next> {
        if let Some(job) = self.decompressing.take() {
            self.decompress_in_place(job, turn)?;
        }
        match self.pending.take() {
            Some(pending) => self.resume(pending, turn, input),
            None => self.run_batch(turn, input, budget),
        }
    }

    fn resume(
        &mut self,
        mut pending: Box<PendingCommand>,
        turn: &mut Turn,
        input: &mut &[u8],
    ) -> ControlFlow<Next> {
        let flow = match &mut *pending {
            PendingCommand::Incoming(incoming) => self.receive(incoming, turn, input),
            PendingCommand::Outgoing(outgoing) => outgoing.step(turn),
            PendingCommand::Scan(job) => job.step(self.id, turn),
        };
        self.pending = flow.is_break().then_some(pending);
        flow
    }

    pub fn grant(&mut self, permit: OverLimitPermit) {
        if let Some(decompressing) = &mut self.decompressing {
            decompressing.grant(permit);
        } else if let Some(upload) = self.upload() {
            upload.grant(permit);
        }
    }

    /// The large value that the client is part of the way through sending.
    #[inline]
    pub fn upload(&mut self) -> Option<&mut Upload> {
        match self.pending.as_deref_mut()? {
            PendingCommand::Incoming(incoming) => incoming.upload(),
            PendingCommand::Outgoing(_) | PendingCommand::Scan(_) => None,
        }
    }

    /// The server is closing the connection, though the client may have sent all of a value.
    pub fn abandon(&self, service: &Service, now: Now) {
        if let Some(PendingCommand::Incoming(incoming)) = self.pending.as_deref() {
            incoming.abandon(&service.cache, now);
        }
    }

    /// The memory that the session keeps from others while its client is slow.
    #[inline]
    pub fn held(&self) -> HeldMemory {
        let held = match self.pending.as_deref() {
            None => HeldMemory::default(),
            Some(PendingCommand::Outgoing(outgoing)) => outgoing.held(),
            Some(PendingCommand::Incoming(incoming)) => incoming.held(),
            Some(PendingCommand::Scan(job)) => {
                HeldMemory { buffered: job.buffered(), ..HeldMemory::default() }
            }
        };
        self.decompressing.as_ref().map_or(held, |decompressing| held + decompressing.held())
    }

    #[inline]
    pub fn is_receiving(&self) -> bool {
        matches!(self.pending.as_deref(), Some(PendingCommand::Incoming(_)))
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
