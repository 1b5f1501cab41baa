//! A large value, which goes into its pages as it arrives and becomes visible only when whole.

use super::compressed::UploadCompression;
use super::{Next, PendingCommand, Session, Turn, observe};
use crate::cache::{
    Cache, CompressStatus, Hash, Key, Now, OwnedValue, PAGE, Status, Store, Upload, UploadError,
};
use crate::protocol::{Body, Command, Dialect, FixedReply, KeyBuffer, Request};
use crate::service::HeldMemory;
use std::ops::ControlFlow::{self, Break, Continue};

/// A store whose value is still arriving. Other clients see the key's old value until this one is
/// stored.
pub struct IncomingValue {
    /// The request, which has to outlive the buffer it came in.
    key: Vec<u8>,
    flags: Vec<u8>,
    dialect: Dialect,
    store: Store,
    len: usize,
    hash: Hash,
    /// First one of these, then the other.
    upload: Option<Upload>,
    value: Option<OwnedValue>,
    compressing: Option<Box<UploadCompression>>,
}

impl IncomingValue {
    pub fn held(&self) -> HeldMemory {
        let (uploaded, has_permit) = match (&self.upload, &self.value) {
            (Some(upload), _) => (upload.held_bytes(), upload.has_permit()),
            (None, value) => (self.len, value.as_ref().is_some_and(OwnedValue::has_permit)),
        };
        // The end of the value waits on the heap.
        let missing = self.upload.as_ref().map_or(0, Upload::missing);
        let uploaded = uploaded + self.compressing.as_deref().map_or(0, UploadCompression::held_bytes);
        HeldMemory { uploaded, has_permit, buffered: (self.len % PAGE).saturating_sub(missing) }
    }

    pub fn upload(&mut self) -> Option<&mut Upload> {
        self.upload.as_mut()
    }

    /// The server has given up on the value. As when memory runs out, a `set` still ends the old one.
    pub fn abandon(&self, cache: &Cache, now: Now) {
        let request = Request { key: &self.key, dialect: self.dialect, ..Request::BLANK };
        let mut buffer = KeyBuffer::new();
        let key = Key { bytes: request.plain_key(&mut buffer), hash: self.hash };
        cache.refuse(key, &self.store, self.len, Status::NoMemory, now);
    }
}

impl Session {
    pub(super) fn begin_receiving(
        &mut self,
        turn: &mut Turn,
        request: &Request,
        key: Key,
        store: &Store,
        len: usize,
    ) {
        let cache = &turn.service.cache;
        if !cache.admits(key.bytes, store.flags, len) {
            let outcome = cache.refuse(key, store, len, Status::TooLarge, turn.now);
            self.finish_store(turn, request, key, store, len, &outcome);
            self.parser.swallow(len + request.dialect.terminator().len());
            return;
        }
        let upload = Some(cache.begin_upload(len));
        let Request { dialect, .. } = *request;
        let hash = key.hash;
        let incoming = IncomingValue {
            key: request.key.into(),
            flags: request.flags.into(),
            dialect,
            store: *store,
            len,
            hash,
            upload,
            value: None,
            compressing: None,
        };
        self.pending = Some(Box::new(PendingCommand::Incoming(incoming)));
    }

    /// Takes more of the value, and stores it once it is whole. Breaks until it has been answered.
    pub(super) fn receive(
        &mut self,
        incoming: &mut IncomingValue,
        turn: &mut Turn,
        input: &mut &[u8],
    ) -> ControlFlow<Next> {
        let IncomingValue { dialect, store, len, hash, .. } = *incoming;
        let cache = &turn.service.cache;
        let request = Request {
            key: &incoming.key,
            command: Command::Store(store, Body::Incomplete { len }),
            dialect,
            flags: &incoming.flags,
        };
        let mut buffer = KeyBuffer::new();
        let replied = turn.out.copied_len();
        let key = Key { bytes: request.plain_key(&mut buffer), hash };
        if let Some(mut upload) = incoming.upload.take() {
            let terminator = dialect.terminator();
            match upload.extend(cache, input, turn.now) {
                Ok(()) => {}
                Err(UploadError::Wait(shortage)) => {
                    incoming.upload = Some(upload);
                    return Break(Next::Memory(shortage));
                }
                Err(UploadError::NoMemory) => {
                    self.parser.swallow(upload.missing() + terminator.len());
                    let outcome = cache.refuse(key, &store, len, Status::NoMemory, turn.now);
                    self.finish_store(turn, &request, key, &store, len, &outcome);
                    return Continue(());
                }
            }
            match input.split_off(..terminator.len()).filter(|_| upload.missing() == 0) {
                Some(ending) if ending == terminator => {
                    let value = incoming.value.insert(upload.finish());
                    incoming.compressing =
                        UploadCompression::begin(turn, key, &store, value.as_value()).map(Box::new);
                }
                Some(_) => return self.answer(turn, dialect, &FixedReply::BAD_CHUNK),
                None => {
                    incoming.upload = Some(upload);
                    return Break(Next::Read);
                }
            }
        }
        let Some(value) = &mut incoming.value else { return Continue(()) };
        match incoming.compressing.as_mut().map(|compressing| compressing.step(turn, value)) {
            Some(CompressStatus::More) => return Break(Next::Yield),
            Some(CompressStatus::NotWorthIt) => incoming.compressing = None,
            Some(CompressStatus::Done) | None => {}
        }
        let store = Store { is_compressed: incoming.compressing.is_some(), ..store };
        let stored = self.store(turn, &request, key, &store, value.as_value(), len);
        if turn.is_observed {
            observe::reply(self.id, dialect, turn.out.copied_since(replied));
        }
        let Err(wait) = stored else { return Continue(()) };
        let next = self.wait_for(wait, turn, &[]);
        if let Some(decompressing) = self.decompressing.as_mut().filter(|_| value.has_permit()) {
            decompressing.never_wait();
        }
        Break(next)
    }
}
