//! A hit on a compressed value. Under the shard's lock the reply is begun and the stored form is copied. The
//! value is then decompressed into the reply with no shard locked, as fast as the client reads it.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{Next, Session, Stage, Turn};
use crate::cache::{CorruptValue, DecompressJob, Hit, Key};
use crate::protocol::{Dialect, Request, reply};
use crate::service::HeldMemory;

/// A reply that lacks some of its value.
pub(super) struct OutgoingValue {
    key: Box<[u8]>,
    dialect: Dialect,
    job: DecompressJob,
}

impl OutgoingValue {
    pub fn held(&self) -> HeldMemory {
        HeldMemory::from(&self.job)
    }
}

/// Runs under the item's lock. It returns the value that the reply lacks.
#[inline(never)]
pub(super) fn begin_reply(turn: &mut Turn, request: &Request, hit: Hit) -> Option<Box<DecompressJob>> {
    reply::before_value(turn.out, request, &hit, turn.now);
    let codec = || turn.service.cache.compression().codec(turn.worker);
    hit.sends_value.then(|| Box::new(codec().begin_decompressing(&hit.item)))
}

/// Goes on until the output is full. Says whether the reply is whole.
fn fill_reply(job: &mut DecompressJob, dialect: Dialect, turn: &mut Turn) -> Result<bool, CorruptValue> {
    let mut codec = turn.service.cache.compression().codec(turn.worker);
    while job.missing() > 0 {
        if turn.out.is_full() {
            return Ok(false);
        }
        turn.out.put(codec.decompress_part(job)?);
    }
    reply::after_value(turn.out, dialect);
    Ok(true)
}

impl Session {
    /// Goes on from [`begin_reply`], whose reply starts at `replied`. A damaged value is removed, with its reply.
    #[inline(never)]
    pub(super) fn begin_sending(
        &mut self,
        mut job: DecompressJob,
        dialect: Dialect,
        key: Key,
        replied: usize,
        turn: &mut Turn,
    ) -> Result<(), CorruptValue> {
        let is_whole = fill_reply(&mut job, dialect, turn).inspect_err(|_| {
            turn.out.truncate(replied);
            turn.service.cache.discard(key, &job, turn.now);
        })?;
        if !is_whole {
            self.enter(Stage::Sending(OutgoingValue { key: key.bytes.into(), dialect, job }));
        }
        Ok(())
    }

    pub(super) fn send(&mut self, mut value: OutgoingValue, turn: &mut Turn) -> ControlFlow<Next> {
        match fill_reply(&mut value.job, value.dialect, turn) {
            Ok(true) => Continue(()),
            Ok(false) => {
                self.enter(Stage::Sending(value));
                Break(Next::Yield)
            }
            // Its start has been sent, so it is too late for a miss.
            Err(CorruptValue) => {
                let cache = &turn.service.cache;
                cache.discard(cache.key(&value.key), &value.job, turn.now);
                Break(Next::Abort)
            }
        }
    }
}
