//! The request in progress, as one state machine. A plain get or set never enters it.
//!
//! ```text
//!  a large store --> Receiving --> Compressing
//!                        |              |
//!                        v              v            +--> AwaitingMemory --+
//!  any request on a key ---------> run it ---Wait--->+--> AwaitingFlash  --+--> run it again
//!                                       |            +--> MakingPlain    --+
//!                                       v
//!                                    Sending, if its value is compressed and fills the output
//!
//!  a command on every item --> Scanning
//!  a SASL login, refresh_certs --> AwaitingJob
//!  a refused key of a gat --> SkippingKeys
//! ```
//!
//! A step owns its stage. It does a bounded amount of work, and either answers the request or
//! [enters](Session::enter) the stage that comes next, which may be the same one.

use std::ops::ControlFlow;

use super::commands::scans::ScanCommand;
use super::parked::ParkedRequest;
use super::{Next, Session, Stage, Turn, observe};
use crate::cache::{Now, OverLimitPermit, Upload};
use crate::flash::ReadResults;
use crate::protocol::Output;
use crate::service::{HeldMemory, JobResult, Service};

impl Stage {
    pub fn step(self, session: &mut Session, turn: &mut Turn, input: &mut &[u8]) -> ControlFlow<Next> {
        let dialect = match &self {
            Self::AwaitingJob(command) => Some(command.dialect),
            stage => stage.request().map(ParkedRequest::dialect),
        };
        let replied = turn.out.copied_len();
        let flow = match self {
            Self::Receiving(request, upload) => session.receive(request, upload, turn, input),
            Self::Compressing(request, job) => session.compress(request, job, turn),
            Self::AwaitingMemory(request) => session.run_parked(request, turn),
            Self::AwaitingFlash(request, reads) => session.read_flash(request, reads, turn, input),
            Self::MakingPlain(request, job) => session.make_plain(request, job, turn),
            Self::Sending(key, value) => session.send(key, value, turn),
            Self::Scanning(command) => session.scan(command, turn),
            Self::AwaitingJob(command) => session.end_job(command, turn),
            Self::SkippingKeys => {
                session.parser.skip_keys(input);
                ControlFlow::Continue(())
            }
        };
        if let Some(dialect) = dialect.filter(|_| turn.is_observed) {
            observe::reply(session.id, dialect, turn.out.copied_since(replied));
        }
        flow
    }

    pub fn held(&self) -> HeldMemory {
        match self {
            Self::Receiving(_, upload) => HeldMemory::from(upload),
            Self::Compressing(request, job) => request.held() + job.held(),
            Self::AwaitingMemory(request) | Self::AwaitingFlash(request, _) => request.held(),
            Self::MakingPlain(request, job) => request.held() + job.held(),
            Self::Sending(_, value) => value.held(),
            Self::Scanning(ScanCommand::Dump(dump)) => HeldMemory::buffers(dump.buffered()),
            Self::AwaitingJob(command) => HeldMemory::buffers(command.buffered()),
            Self::Scanning(_) | Self::SkippingKeys => HeldMemory::default(),
        }
    }

    /// The request, unless it has run already.
    pub fn request(&self) -> Option<&ParkedRequest> {
        match self {
            Self::Receiving(request, _)
            | Self::Compressing(request, _)
            | Self::AwaitingMemory(request)
            | Self::AwaitingFlash(request, _)
            | Self::MakingPlain(request, _) => Some(request),
            Self::Sending(..) | Self::Scanning(_) | Self::AwaitingJob(_) | Self::SkippingKeys => None,
        }
    }
}

impl Session {
    pub(super) fn enter(&mut self, stage: Stage) {
        debug_assert!(self.pending.is_none());
        self.pending = Some(Box::new(stage));
    }

    /// Takes the results of [`Next::Flash`], in its order.
    pub fn supply(&mut self, results: ReadResults) {
        match self.pending.as_deref_mut() {
            Some(Stage::AwaitingFlash(_, reads)) => reads.results = Some(results),
            Some(Stage::Scanning(ScanCommand::Dump(dump))) => dump.read = Some(results),
            _ => {}
        }
    }

    /// Takes the result of [`Next::Job`], unless that has taken too long.
    pub fn finish_job(&mut self, result: Option<JobResult>) {
        if let Some(Stage::AwaitingJob(command)) = self.pending.as_deref_mut() {
            command.result = result;
        }
    }

    /// Takes the permit that a wait for [`Next::Memory`] has brought.
    pub fn grant(&mut self, permit: OverLimitPermit) {
        match self.pending.as_deref_mut() {
            Some(Stage::Receiving(_, upload)) => upload.grant(permit),
            Some(Stage::AwaitingMemory(request)) => request.grant(permit),
            _ => {}
        }
    }

    /// Takes what can be made again off the end of replies that a socket has no room for, but leaves `keep` bytes
    /// to send. Says whether there was any.
    pub fn take_back(&mut self, out: &mut Output, keep: usize) -> bool {
        match self.pending.as_deref_mut() {
            Some(Stage::Sending(_, value)) => value.take_back(out, keep),
            _ => false,
        }
    }

    /// The large value that the client is part of the way through sending.
    #[inline]
    pub fn upload(&mut self) -> Option<&mut Upload> {
        match self.pending.as_deref_mut() {
            Some(Stage::Receiving(_, upload)) => Some(upload),
            _ => None,
        }
    }

    #[inline]
    pub fn is_receiving(&self) -> bool {
        matches!(self.pending.as_deref(), Some(Stage::Receiving(..)))
    }

    /// The memory that the session keeps from others while its client is slow.
    #[inline]
    pub fn held(&self) -> HeldMemory {
        self.pending.as_deref().map(Stage::held).unwrap_or_default()
    }

    /// The server is closing the connection, though the client may have sent all of a value.
    pub fn abandon(&self, service: &Service, now: Now) {
        if let Some(request) = self.pending.as_deref().and_then(Stage::request) {
            request.abandon(&service.cache, now);
        }
    }
}
