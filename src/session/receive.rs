//! A large value, which goes into its pages as it arrives and becomes visible only when whole. If it is
//! worth it, it is first compressed into other pages, with no shard locked.

use std::ops::ControlFlow::{self, Break};

use super::commands::keyed;
use super::parked::ParkedRequest;
use super::turn::PARTS_PER_TURN;
use super::{Next, Session, Stage, Turn};
use crate::cache::{CompressJob, CompressStatus, Key, Status, Store, Upload, UploadError};
use crate::protocol::{FixedReply, Request};
use crate::service::HeldMemory;

/// A value that has been received into pages, and is being compressed into others.
pub(super) struct UploadCompression {
    job: CompressJob,
    made: Upload,
}

impl UploadCompression {
    fn begin(parked: &ParkedRequest, turn: &Turn) -> Option<Self> {
        let cache = &turn.service.cache;
        let (store, len) = parked.store()?;
        let value = parked.uploaded()?.as_value();
        let job = parked.open(|_, key| {
            let begin =
                || cache.compression.codec(turn.worker).begin_compressing(key.bytes, store.flags, value);
            cache.compression.may_compress(key, &store, value).then(begin)?
        })?;
        Some(Self { job, made: Upload::begin(&cache.shards, len) })
    }

    fn step(&mut self, parked: &ParkedRequest, turn: &mut Turn) -> CompressStatus {
        let cache = &turn.service.cache;
        let Some(value) = parked.uploaded() else { return CompressStatus::NotWorthIt };
        let part = &mut *turn.compressed;
        part.clear();
        let status =
            cache.compression.codec(turn.worker).compress_part(&mut self.job, value.as_value(), part);
        // The value is here already, so it is stored as it is rather than wait for pages.
        if status == CompressStatus::NotWorthIt
            || self.made.extend(&cache.shards, &mut &part[..], turn.now).is_err()
        {
            return CompressStatus::NotWorthIt;
        }
        status
    }

    pub fn held(&self) -> HeldMemory {
        HeldMemory::from(&self.made)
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
        if cache.admits(key.bytes, store.flags, len) {
            self.enter(Stage::Receiving(
                ParkedRequest::new(request, key.hash),
                Upload::begin(&cache.shards, len),
            ));
        } else {
            let outcome = cache.refuse(key, store, len, Status::TooLarge, turn.now);
            keyed::finish_store(turn, request, key, store, len, &outcome);
            self.parser.swallow(len + request.dialect.terminator().len());
        }
    }

    pub(super) fn receive(
        &mut self,
        mut parked: ParkedRequest,
        mut upload: Upload,
        turn: &mut Turn,
        input: &mut &[u8],
    ) -> ControlFlow<Next> {
        let terminator = parked.dialect().terminator();
        let missing = upload.missing();
        let extended = upload.extend(&turn.service.cache.shards, input, turn.now);
        if upload.missing() < missing {
            parked.note_progress();
        }
        let next = match extended {
            Err(UploadError::Wait(shortage)) if parked.may_wait(shortage, turn.now) => Next::Memory(shortage),
            Err(_) => {
                self.parser.swallow(upload.missing() + terminator.len());
                return self.refuse(&parked, turn);
            }
            Ok(()) if upload.missing() > 0 => Next::Read,
            Ok(()) => match input.split_off(..terminator.len()) {
                None => Next::Read,
                Some(ending) if ending != terminator => {
                    return self.answer(turn, parked.dialect(), &FixedReply::BAD_CHUNK);
                }
                Some(_) => {
                    parked.set_value(upload.finish(), None);
                    return match UploadCompression::begin(&parked, turn) {
                        Some(compression) => self.compress(parked, compression, turn),
                        None => self.run_parked(parked, turn),
                    };
                }
            },
        };
        self.enter(Stage::Receiving(parked, upload));
        Break(next)
    }

    pub(super) fn compress(
        &mut self,
        mut parked: ParkedRequest,
        mut compression: UploadCompression,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let mut steps = (0..PARTS_PER_TURN).map(|_| compression.step(&parked, turn));
        match steps.find(|&status| status != CompressStatus::More) {
            None => {
                self.enter(Stage::Compressing(parked, compression));
                return Break(Next::Yield);
            }
            Some(CompressStatus::Done) => parked.set_value(compression.made.finish(), Some(compression.job)),
            Some(_) => drop(compression),
        }
        self.run_parked(parked, turn)
    }
}
