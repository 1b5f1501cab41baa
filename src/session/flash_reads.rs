//! Requests whose items are on flash.
//!
//! The cache answers such a request with [`Wait::Flash`](crate::cache::Wait), having done nothing. The session asks its
//! connection for the read, along with those that the next requests will need. When the results
//! come, each request puts its item back in RAM and runs again.

use std::ops::ControlFlow::{self, Break, Continue};

use super::parked::ParkedRequest;
use super::read_ahead::{ReadAhead, restore};
use super::{Next, Session, Stage, Turn};
use crate::cache::FlashEntry;
use crate::flash::ReadResults;

/// The most bytes that one connection reads from flash at once, unless one item is larger. They
/// wait outside `-m` until their requests run.
const READ_AHEAD: u32 = 512 << 10;

/// Making room for an item's new value evicts the item itself if nothing else may go. A request
/// that has had its item read this often goes on without it, as in a cache without flash.
pub(super) const MAX_READS: u8 = 4;

/// The reads that a request waits for. The first is its own.
pub(super) struct FlashReads {
    entries: Vec<FlashEntry>,
    results: Option<ReadResults>,
}

impl FlashReads {
    pub fn supply(&mut self, results: ReadResults) {
        self.results = Some(results);
    }
}

impl Session {
    pub(super) fn restore_or_read(
        &mut self,
        entry: FlashEntry,
        mut parked: ParkedRequest,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let read = turn.read_ahead.take(entry);
        if read.is_none() && parked.reads < MAX_READS {
            parked.reads += 1;
            self.enter(Stage::AwaitingFlash(parked, FlashReads { entries: vec![entry], results: None }));
            return Continue(());
        }
        match restore(turn.service, entry, read.flatten(), turn.now) {
            Ok(()) => self.run_parked(parked, turn),
            Err(wait) => self.wait_for(wait, parked, turn),
        }
    }

    /// Asks for the reads, or runs the request if they have come.
    pub(super) fn read_flash(
        &mut self,
        parked: ParkedRequest,
        FlashReads { mut entries, results }: FlashReads,
        turn: &mut Turn,
        input: &[u8],
    ) -> ControlFlow<Next> {
        let service = turn.service;
        std::mem::take(&mut turn.read_ahead).restore_all(service, turn.now);
        if let Some(results) = results {
            turn.read_ahead = ReadAhead::new(entries, results);
            return self.run_parked(parked, turn);
        }
        let later = self.next_readers(parked.hash(), turn, input);
        let later = later.into_iter().filter_map(|hash| service.cache.flash_entry(hash, turn.now));
        entries.extend(as_many_as_fit(entries[0], later));
        if let Some(flash) = &service.flash {
            flash.counts.get_extstore.add_shared(entries.len() as u64);
        }
        let locations = entries.iter().map(|entry| entry.location).collect();
        self.enter(Stage::AwaitingFlash(parked, FlashReads { entries, results: None }));
        Break(Next::Flash(locations))
    }
}

fn as_many_as_fit(
    first: FlashEntry,
    later: impl Iterator<Item = FlashEntry>,
) -> impl Iterator<Item = FlashEntry> {
    later.scan(READ_AHEAD.saturating_sub(first.location.len), |room, entry| {
        *room = room.checked_sub(entry.location.len)?;
        Some(entry)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{Expiry, LogLocation};

    #[test]
    fn reading_ahead_stays_within_its_bound_however_large_the_items_are() {
        let entry = |len| FlashEntry {
            digest: 0,
            location: LogLocation { position: 0, len },
            expiry: Expiry::NEVER,
            was_read: false,
            in_ram: false,
        };
        let count = |len| as_many_as_fit(entry(len), [entry(len); 31].into_iter()).count();
        assert_eq!([1 << 10, 128 << 10, 1 << 30].map(count), [31, 3, 0]);
    }
}
