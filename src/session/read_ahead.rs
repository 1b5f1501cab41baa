//! Records that have been read from flash, on their way back into RAM.

use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;

use crate::cache::{FlashEntry, NoMemory, Now, Stay};
use crate::flash::{AlignedBuffer, ReadResults};
use crate::service::Service;

/// What has been read for the requests of this turn. An item comes into RAM only when its request is about to
/// run, so that no other can push it out again first.
#[derive(Default)]
pub(super) struct ReadAhead {
    reads: Vec<(FlashEntry, Option<AlignedBuffer>)>,
    /// That of the first request, which the others are likely to share.
    stay: Stay,
    /// Keeps them counted among the reads in flight.
    _room: Option<Arc<OwnedSemaphorePermit>>,
}

impl ReadAhead {
    pub fn new(entries: Vec<FlashEntry>, ReadResults { results, room }: ReadResults, stay: Stay) -> Self {
        Self { reads: entries.into_iter().zip(results).collect(), stay, _room: room }
    }

    pub fn take(&mut self, entry: FlashEntry) -> Option<Option<AlignedBuffer>> {
        let at = self.reads.iter().position(|(asked, _)| asked.location == entry.location)?;
        Some(self.reads.swap_remove(at).1)
    }

    /// Puts what no request has needed yet into RAM, so that a waiting connection holds none of it.
    #[inline]
    pub fn restore_all(self, service: &Service, now: Now) {
        if self.stay == Stay::OneRequest {
            return;
        }
        for (entry, read) in self.reads {
            // If there is no room, the item stays on flash and is read again.
            let _ = read.map(|bytes| restore(service, entry, bytes, self.stay, now));
        }
    }
}

#[inline(never)]
pub(super) fn restore(
    service: &Service,
    entry: FlashEntry,
    bytes: AlignedBuffer,
    stay: Stay,
    now: Now,
) -> Result<(), NoMemory> {
    let record = service.flash.as_ref().and_then(|flash| flash.record(&bytes, entry.location.position));
    service.cache.on_flash.restore(entry, record, stay, now)
}
