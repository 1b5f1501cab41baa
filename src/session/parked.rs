//! A request on a key that can't be answered at once. It is taken out of the input, and run again when
//! what it waits for has come.

use std::ops::ControlFlow::{self, Break, Continue};

use super::commands::keyed;
use super::turn::SentAs;
use super::{Next, Session, Stage, Turn};
use crate::cache::{
    Cache, ClassId, CompressJob, Hash, Key, Now, Outcome, OverLimitPermit, OwnedValue, PlainGuard, Shortage,
    Status, Stay, Store, Wait,
};
use crate::protocol::{Body, Command, Dialect, KeyBuffer, Request};
use crate::service::HeldMemory;

/// How long a request waits for a page before it is refused. Slow clients have been closed by then, but
/// others may keep taking their place.
const LONGEST_SHORTAGE_MILLIS: u64 = 3000;

/// A waiting request is retried more often than this. A longer gap was a pause of the process, and counts as this long.
const LONGEST_GAP_MILLIS: u64 = 1000;

/// A copy of a request that has done nothing yet, with what it has been through.
pub(super) struct ParkedRequest {
    /// As it was sent.
    key: Box<[u8]>,
    hash: Hash,
    flags: Box<[u8]>,
    dialect: Dialect,
    /// A store's body is [`Body::Incomplete`] here, and its value is the payload.
    command: Command<'static>,
    payload: Payload,
    /// While its value is arriving, all that came before that.
    pub sent_as: SentAs,
    /// For making the old value plain, and keeping it so.
    permit: Option<OverLimitPermit>,
    kept_plain: Option<PlainGuard>,
    /// How often it has asked for its item to be read from flash.
    pub reads: u8,
    /// How long it has waited for a page, as of the last time that it found none.
    shortage: Option<(u64, Now)>,
}

/// A store's value.
enum Payload {
    /// There is none, or it is still arriving.
    Absent,
    /// It came in one read.
    Inline(Box<[u8]>),
    /// If it has been compressed, the job keeps its dictionary.
    Uploaded(OwnedValue, Option<CompressJob>),
}

impl ParkedRequest {
    pub fn new(request: &Request, hash: Hash) -> Self {
        let (command, payload) = match request.command {
            Command::Store(store, Body::Complete(value)) => {
                (Command::Store(store, Body::Incomplete { len: value.len() }), Payload::Inline(value.into()))
            }
            Command::Store(store, Body::Incomplete { len }) => {
                (Command::Store(store, Body::Incomplete { len }), Payload::Absent)
            }
            Command::Fetch(fetch) => (Command::Fetch(fetch), Payload::Absent),
            Command::Delete(delete) => (Command::Delete(delete), Payload::Absent),
            Command::Arithmetic(change) => (Command::Arithmetic(change), Payload::Absent),
            Command::Inspect => (Command::Inspect, Payload::Absent),
            Command::Admin(_) | Command::Fixed(_) => unreachable!("only an operation on a key waits"),
        };
        Self {
            key: request.key.into(),
            hash,
            flags: request.flags.into(),
            dialect: request.dialect,
            command,
            payload,
            sent_as: None,
            permit: None,
            kept_plain: None,
            reads: 0,
            shortage: None,
        }
    }

    pub fn hash(&self) -> Hash {
        self.hash
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// How long its item is to stay in RAM, if that has to be read from flash.
    pub fn stay(&self) -> Stay {
        match self.command {
            Command::Fetch(fetch) if !fetch.bumps => Stay::OneRequest,
            Command::Inspect => Stay::OneRequest,
            _ => Stay::UntilEvicted,
        }
    }

    /// Lends the request in the form that it was parsed in.
    pub fn open<T>(&self, with: impl FnOnce(&Request, Key) -> T) -> T {
        let command = match (self.command, &self.payload) {
            (Command::Store(store, _), Payload::Inline(value)) => {
                Command::Store(store, Body::Complete(value))
            }
            (command, _) => command,
        };
        let request = Request { key: &self.key, command, dialect: self.dialect, flags: &self.flags };
        with(&request, Key { bytes: request.plain_key(&mut KeyBuffer::new()), hash: self.hash })
    }

    /// Its store, and the length that the client gave the value.
    pub fn store(&self) -> Option<(Store, usize)> {
        match self.command {
            Command::Store(store, Body::Incomplete { len }) => Some((store, len)),
            _ => None,
        }
    }

    pub fn set_value(&mut self, value: OwnedValue, compressed_by: Option<CompressJob>) {
        self.payload = Payload::Uploaded(value, compressed_by);
    }

    pub fn uploaded(&self) -> Option<&OwnedValue> {
        if let Payload::Uploaded(value, _) = &self.payload { Some(value) } else { None }
    }

    pub fn grant(&mut self, permit: OverLimitPermit) {
        self.permit = Some(permit);
    }

    /// Says whether to keep waiting. Only a wait for pages is limited, since room in the share for uploads always comes.
    pub fn may_wait(&mut self, shortage: Shortage, now: Now) -> bool {
        if !shortage.is_of_pages() {
            return true;
        }
        let (waited, last) = self.shortage.unwrap_or((0, now));
        let waited = waited + now.millis.saturating_sub(last.millis).min(LONGEST_GAP_MILLIS);
        self.shortage = Some((waited, now));
        waited < LONGEST_SHORTAGE_MILLIS
    }

    pub fn note_progress(&mut self) {
        self.shortage = None;
    }

    pub fn held(&self) -> HeldMemory {
        let held = match &self.payload {
            Payload::Absent => HeldMemory::default(),
            Payload::Inline(value) => HeldMemory::buffers(value.len()),
            Payload::Uploaded(value, _) => HeldMemory::from(value),
        };
        HeldMemory { has_permit: held.has_permit || self.permit.is_some(), ..held }
    }

    /// The server has given up on its client. As when memory runs out, a `set` still ends the old value.
    pub fn abandon(&self, cache: &Cache, now: Now) {
        if let Some((store, len)) = self.store() {
            self.open(|_, key| cache.refuse(key, &store, len, Status::NoMemory, now));
        }
    }
}

impl Session {
    pub(super) fn run_parked(&mut self, parked: ParkedRequest, turn: &mut Turn) -> ControlFlow<Next> {
        let result = parked.open(|request, key| match (parked.store(), &parked.payload) {
            (Some((store, len)), Payload::Uploaded(value, job)) => {
                let store = Store { is_compressed: job.is_some(), ..store };
                keyed::store(turn, request, key, &store, value.as_value(), len).map(Continue)
            }
            _ => self.execute(turn, request, key.bytes, key.hash),
        });
        result.unwrap_or_else(|wait| self.wait_for(wait, parked, turn))
    }

    #[cold]
    pub(super) fn wait_for(
        &mut self,
        wait: Wait,
        mut parked: ParkedRequest,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        // A permit that it hasn't used by now mustn't keep others waiting.
        let permit = parked.permit.take();
        match wait {
            Wait::Flash(entry) => self.restore_or_read(entry, parked, turn),
            Wait::Memory(shortage) => self.wait_for_memory(shortage, parked, turn),
            Wait::Compressed => {
                parked.kept_plain = Some(turn.service.cache.compression.keep_plain(parked.hash));
                self.begin_making_plain(parked, permit, turn)
            }
        }
    }

    pub(super) fn wait_for_memory(
        &mut self,
        shortage: Shortage,
        mut parked: ParkedRequest,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        if !parked.may_wait(shortage, turn.now) {
            return self.refuse(&parked, turn);
        }
        self.enter(Stage::AwaitingMemory(parked));
        Break(Next::Memory(shortage))
    }

    /// Answers that there is no memory for it.
    pub(super) fn refuse(&mut self, parked: &ParkedRequest, turn: &mut Turn) -> ControlFlow<Next> {
        parked.open(|request, key| match parked.store() {
            Some((store, len)) => {
                let outcome = turn.service.cache.refuse(key, &store, len, Status::NoMemory, turn.now);
                keyed::finish_store(turn, request, key, &store, len, &outcome);
            }
            None => {
                keyed::finish_arithmetic(turn, request, key, &Outcome::new(Status::NoMemory, ClassId::NONE))
            }
        });
        Continue(())
    }
}
