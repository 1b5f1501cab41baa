//! An append or prepend to a compressed value, which is first stored plain. Each turn decompresses a bounded
//! part of it, with no shard locked.

use std::ops::ControlFlow::{self, Break};

use super::parked::ParkedRequest;
use super::turn::PARTS_PER_TURN;
use super::{Next, Session, Stage, Turn};
use crate::cache::{
    CorruptValue, DecompressJob, NoMemory, OverLimitPermit, OwnedValue, Shortage, Upload, UploadError,
};
use crate::service::HeldMemory;

/// A stored value, and as much of its plain form as has been made.
pub(super) struct InPlaceDecompression {
    value: DecompressJob,
    plain: Upload,
}

impl InPlaceDecompression {
    /// Gives nothing if the item is no longer there, or no longer compressed.
    fn begin(parked: &ParkedRequest, permit: Option<OverLimitPermit>, turn: &Turn) -> Option<Self> {
        let cache = &turn.service.cache;
        let value =
            parked.open(|_, key| cache.compression.begin_decompressing(turn.worker, key, turn.now))?;
        let mut plain = Upload::begin(&cache.shards, value.missing());
        if let Some(permit) = permit {
            plain.grant(permit);
        } else if parked.uploaded().is_some_and(OwnedValue::has_permit) {
            plain.never_wait();
        }
        Some(Self { value, plain })
    }

    pub fn held(&self) -> HeldMemory {
        HeldMemory::from(&self.value) + HeldMemory::from(&self.plain)
    }
}

impl Session {
    pub(super) fn begin_making_plain(
        &mut self,
        parked: ParkedRequest,
        permit: Option<OverLimitPermit>,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let Some(job) = InPlaceDecompression::begin(&parked, permit, turn) else {
            return self.run_parked(parked, turn);
        };
        self.enter(Stage::MakingPlain(parked, job));
        Break(Next::Yield)
    }

    pub(super) fn make_plain(
        &mut self,
        parked: ParkedRequest,
        mut job: InPlaceDecompression,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let cache = &turn.service.cache;
        for _ in 0..PARTS_PER_TURN {
            // Taking a page may lock a shard, which nobody does while holding a codec.
            let part = cache.compression.codec(turn.worker).decompress_part(&mut job.value).map(Vec::from);
            let part = match part {
                Ok(part) => part,
                Err(CorruptValue) => {
                    parked.open(|_, key| cache.compression.discard(key, &job.value, turn.now));
                    return self.run_parked(parked, turn);
                }
            };
            // The job is given up rather than wait with it. It may be all that keeps a replaced value's pages,
            // and the permit's holder may be waiting for those. With the permit, the next try won't wait.
            match job.plain.extend(&cache.shards, &mut &part[..], turn.now) {
                Ok(()) if job.plain.missing() == 0 => return self.store_plain(parked, job, turn),
                Ok(()) => {}
                Err(UploadError::Wait(shortage)) => {
                    let shortage = if shortage.is_of_pages() { shortage } else { Shortage::Permit };
                    return self.wait_for_memory(shortage, parked, turn);
                }
                Err(UploadError::NoMemory) => return self.refuse(&parked, turn),
            }
        }
        self.enter(Stage::MakingPlain(parked, job));
        Break(Next::Yield)
    }

    fn store_plain(
        &mut self,
        parked: ParkedRequest,
        InPlaceDecompression { value, plain }: InPlaceDecompression,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let cache = &turn.service.cache;
        let stored = parked.open(|_, key| {
            cache.compression.store_decompressed(key, &value, plain.finish().as_value(), turn.now)
        });
        drop(value);
        match stored {
            Ok(_) => self.run_parked(parked, turn),
            Err(NoMemory) => self.refuse(&parked, turn),
        }
    }
}
