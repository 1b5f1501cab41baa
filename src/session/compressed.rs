//! The parts of commands that compress or decompress a value. Each turn does a bounded amount, with no shard
//! locked.

use super::{Next, PendingCommand, Session, Turn};
use crate::cache::{
    CompressJob, CompressStatus, CorruptValue, DecompressJob, Hit, Key, NoMemory, OverLimitPermit,
    OwnedValue, Store, Upload, UploadError, Value,
};
use crate::protocol::{ReplyEnd, Request, reply};
use crate::service::HeldMemory;
use std::ops::ControlFlow::{self, Break, Continue};

/// The parts of a large value that one turn takes on: as many bytes as one read brings.
const PARTS_PER_TURN: usize = 2;

/// A reply whose value is decompressed as fast as the client reads it.
pub struct OutgoingValue {
    key: Vec<u8>,
    value: Box<DecompressJob>,
    end: ReplyEnd,
}

/// A value that has been received into pages, and is being compressed into others.
pub struct UploadCompression {
    job: CompressJob,
    /// None once it is finished.
    made: Option<Upload>,
}

/// A stored value that is being made plain, so that something can be appended or prepended to it.
pub struct InPlaceDecompression {
    key: Box<[u8]>,
    value: DecompressJob,
    plain: Upload,
    /// The last part that was decompressed, as far as there have been no pages for it.
    waiting: Vec<u8>,
}

fn held_by(value: &DecompressJob) -> HeldMemory {
    let (buffered, uploaded) = value.held_bytes();
    HeldMemory { buffered, uploaded, has_permit: false }
}

impl OutgoingValue {
    pub fn held(&self) -> HeldMemory {
        held_by(&self.value)
    }

    /// Breaks until the reply is whole.
    pub(super) fn step(&mut self, turn: &mut Turn) -> ControlFlow<Next> {
        match decompress_into_reply(&mut self.value, &self.end, turn) {
            Ok(true) => Continue(()),
            Ok(false) => Break(Next::Yield),
            // Its start has been sent, so it is too late for a miss.
            Err(CorruptValue) => {
                turn.service.cache.discard(turn.service.cache.key(&self.key), &self.value, turn.now);
                Break(Next::Abort)
            }
        }
    }
}

/// Runs under the item's lock, so it only copies the value, and leaves a gap for it in the reply.
#[inline(never)]
pub(super) fn answer_hit(turn: &mut Turn, request: &Request, hit: Hit) {
    if hit.sends_value {
        turn.decompressing = Some(Box::new(
            turn.service.cache.compression().codec(turn.worker).begin_decompressing(&hit.item),
        ));
    }
    reply::hit(turn.out, request, hit, turn.now);
}

/// Goes on until the output is full. Says whether the reply is whole.
fn decompress_into_reply(
    value: &mut DecompressJob,
    end: &[u8],
    turn: &mut Turn,
) -> Result<bool, CorruptValue> {
    let mut codec = turn.service.cache.compression().codec(turn.worker);
    while value.missing() > 0 {
        turn.out.put(codec.decompress_part(value)?);
        if turn.out.is_full() && value.missing() > 0 {
            return Ok(false);
        }
    }
    turn.out.put(end);
    Ok(true)
}

impl UploadCompression {
    pub(super) fn begin(turn: &Turn, key: Key, store: &Store, value: Value) -> Option<Self> {
        let cache = &turn.service.cache;
        if !cache.may_compress(key, store, value) {
            return None;
        }
        let job = cache.compression().codec(turn.worker).begin_compressing(key.bytes, store.flags, value)?;
        Some(Self { job, made: Some(cache.begin_upload(value.byte_len())) })
    }

    /// Compresses some more. When that is [`CompressStatus::Done`], the result has taken `value`'s place.
    pub(super) fn step(&mut self, turn: &mut Turn, value: &mut OwnedValue) -> CompressStatus {
        let (cache, Some(made)) = (&turn.service.cache, &mut self.made) else { return CompressStatus::Done };
        for _ in 0..PARTS_PER_TURN {
            turn.compressed.clear();
            let step = cache.compression().codec(turn.worker).compress_part(
                &mut self.job,
                value.as_value(),
                turn.compressed,
            );
            // The value is here already, so it is stored as it is rather than wait for pages.
            if step == CompressStatus::NotWorthIt
                || made.extend(cache, &mut &turn.compressed[..], turn.now).is_err()
            {
                return CompressStatus::NotWorthIt;
            } else if step == CompressStatus::Done {
                *value = self.made.take().expect("it was there above").finish();
                return CompressStatus::Done;
            }
        }
        CompressStatus::More
    }

    pub fn held_bytes(&self) -> usize {
        self.made.as_ref().map_or(0, Upload::held_bytes)
    }
}

impl InPlaceDecompression {
    pub(super) fn begin(turn: &Turn, key: Box<[u8]>) -> Option<Self> {
        let cache = &turn.service.cache;
        let value = cache.begin_decompressing(turn.worker, cache.key(&key), turn.now)?;
        Some(Self { key, plain: cache.begin_upload(value.missing()), value, waiting: Vec::new() })
    }

    pub fn never_wait(&mut self) {
        self.plain.never_wait();
    }

    pub fn grant(&mut self, permit: OverLimitPermit) {
        self.plain.grant(permit);
    }

    pub fn held(&self) -> HeldMemory {
        let held = held_by(&self.value);
        HeldMemory {
            uploaded: held.uploaded + self.plain.held_bytes(),
            has_permit: self.plain.has_permit(),
            buffered: held.buffered + self.waiting.capacity(),
        }
    }
}

impl Session {
    /// Fills the gap that a hit has left in its reply, which began at `replied`. If the output fills up
    /// first, later turns go on. A damaged value is removed, with its reply.
    #[inline(never)]
    pub(super) fn send_compressed(
        &mut self,
        turn: &mut Turn,
        key: Key,
        replied: usize,
    ) -> Result<(), CorruptValue> {
        let Some(mut value) = turn.decompressing.take() else { return Ok(()) };
        let end = turn.out.split_at_gap();
        let Ok(is_whole) = decompress_into_reply(&mut value, &end, turn) else {
            turn.out.truncate(replied);
            turn.service.cache.discard(key, &value, turn.now);
            return Err(CorruptValue);
        };
        if !is_whole {
            self.pending =
                Some(Box::new(PendingCommand::Outgoing(OutgoingValue { key: key.bytes.into(), value, end })));
        }
        Ok(())
    }

    /// Breaks until the request that needs the plain value can run again.
    #[cold]
    pub(super) fn decompress_in_place(
        &mut self,
        mut job: Box<InPlaceDecompression>,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let cache = &turn.service.cache;
        let mut parts = 0;
        while job.plain.missing() > 0 {
            if parts == PARTS_PER_TURN {
                self.decompressing = Some(job);
                return Break(Next::Yield);
            }
            parts += 1;
            if job.waiting.is_empty() {
                let decompressed = cache
                    .compression()
                    .codec(turn.worker)
                    .decompress_part(&mut job.value)
                    .map(<[u8]>::to_vec);
                let Ok(part) = decompressed else {
                    cache.discard(cache.key(&job.key), &job.value, turn.now);
                    return Continue(());
                };
                job.waiting = part;
            }
            let mut rest = &job.waiting[..];
            let extended = job.plain.extend(cache, &mut rest, turn.now);
            job.waiting = rest.into();
            match extended {
                Ok(()) => {}
                Err(UploadError::Wait(shortage)) => {
                    self.decompressing = Some(job);
                    return Break(Next::Memory(shortage));
                }
                Err(UploadError::NoMemory) => {
                    turn.has_no_room_to_decompress = true;
                    return Continue(());
                }
            }
        }
        let InPlaceDecompression { key, value, plain, .. } = *job;
        let stored = cache.store_decompressed(cache.key(&key), &value, plain.finish().as_value(), turn.now);
        turn.has_no_room_to_decompress = matches!(stored, Err(NoMemory));
        Continue(())
    }
}
