//! A hit on a compressed value. Under the shard's lock the reply is begun and the stored form is copied. The
//! value is then decompressed into the reply with no shard locked, as fast as the client reads it.
//!
//! A plain value is sent from its own pages, so its slow readers cost no buffers. To match that, when buffers
//! are short, what a socket hasn't taken of a compressed one is thrown away, and decompressed again later.

use std::ops::ControlFlow::{self, Break, Continue};

use super::{Next, Session, Stage, Turn};
use crate::cache::{CorruptValue, DecompressJob, Hit, Item, Key, NextPart, PAGE};
use crate::protocol::{Dialect, Output, Request, reply};
use crate::service::HeldMemory;

/// A reply that isn't whole yet.
pub(super) struct OutgoingValue {
    job: DecompressJob,
    dialect: Dialect,
    /// The plain bytes from the job's next part on that the client has had already.
    skip: usize,
    /// What the output ends with: so many bytes, from where the job and `skip` then stood.
    put: usize,
    put_from: (NextPart, usize),
}

/// Runs under the item's lock. It returns the value that the reply lacks.
#[inline(never)]
pub(super) fn begin_reply(
    turn: &mut Turn,
    request: &Request,
    hit: Hit,
    item: Item,
) -> Option<Box<OutgoingValue>> {
    reply::before_value(turn.out, request, hit, turn.now);
    hit.sends_value.then(|| {
        let job = turn.service.cache.compression.codec(turn.worker).begin_decompressing(&item);
        Box::new(OutgoingValue {
            put_from: (job.next_part(), 0),
            job,
            dialect: request.dialect,
            skip: 0,
            put: 0,
        })
    })
}

impl OutgoingValue {
    pub fn held(&self) -> HeldMemory {
        HeldMemory::from(&self.job)
    }

    /// The bytes of value that are still to be made.
    pub fn missing(&self) -> usize {
        self.job.missing()
    }

    /// Goes on until the output is full. Says whether the reply is whole.
    fn fill_reply(&mut self, turn: &mut Turn) -> Result<bool, CorruptValue> {
        let mut codec = turn.service.cache.compression.codec(turn.worker);
        self.put = 0;
        while self.job.missing() > 0 && !turn.out.is_full() {
            if self.put == 0 {
                self.put_from = (self.job.next_part(), self.skip);
            }
            let part = codec.decompress_part(&mut self.job)?;
            let (skipped, new) = part.split_at(self.skip.min(part.len()));
            turn.out.put(new);
            self.skip -= skipped.len();
            self.put += new.len();
        }
        // Once the reply has been ended, none of it can be taken back.
        let is_whole = self.job.missing() == 0 && (self.put < PAGE || !turn.service.is_short_of_buffers());
        if is_whole {
            reply::after_value(turn.out, self.dialect);
        }
        Ok(is_whole)
    }

    /// Takes its bytes off the end of the output, as far as they aren't among the first `keep` still to send.
    pub fn take_back(&mut self, out: &mut Output, keep: usize) -> bool {
        let taken = self.put.min(out.unsent().saturating_sub(keep));
        if taken > 0 {
            out.truncate(out.copied_len() - taken);
            let (part, skip) = self.put_from;
            self.job.rewind(part);
            self.put -= taken;
            self.skip = skip + self.put;
        }
        taken > 0
    }
}

impl Session {
    /// Goes on from [`begin_reply`], whose reply starts at `replied`. A damaged value is removed, with its reply.
    #[inline(never)]
    pub(super) fn begin_sending(
        &mut self,
        mut value: Box<OutgoingValue>,
        key: Key,
        replied: usize,
        turn: &mut Turn,
    ) -> Result<ControlFlow<Next>, CorruptValue> {
        let is_whole = value.fill_reply(turn).inspect_err(|_| {
            turn.out.truncate(replied);
            turn.service.cache.compression.discard(key, &value.job, turn.now);
        })?;
        if is_whole {
            return Ok(Continue(()));
        }
        self.enter(Stage::Sending(key.bytes.into(), value));
        Ok(Break(Next::Yield))
    }

    pub(super) fn send(
        &mut self,
        key: Box<[u8]>,
        mut value: Box<OutgoingValue>,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        match value.fill_reply(turn) {
            Ok(true) => Continue(()),
            Ok(false) => {
                self.enter(Stage::Sending(key, value));
                Break(Next::Yield)
            }
            // Its start has been sent, so it is too late for a miss.
            Err(CorruptValue) => {
                let cache = &turn.service.cache;
                cache.compression.discard(cache.key(&key), &value.job, turn.now);
                Break(Next::Abort)
            }
        }
    }
}
