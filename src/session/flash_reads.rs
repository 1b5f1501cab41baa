//! Requests whose items are on flash.
//!
//! The cache answers such a request with [`Wait::Flash`](crate::cache::Wait), having done nothing. The session asks its
//! connection for the read, along with those that the next requests will need. When the results
//! come, each request puts its item back in RAM and runs again.
//!
//! A read that fails or times out says nothing against its record. A fetch then misses, and the item stays. A
//! request that would change the item forgets it, since its client is about to hear that there is none.

use std::ops::ControlFlow::{self, Break, Continue};

use super::commands::keyed;
use super::parked::ParkedRequest;
use super::read_ahead::{ReadAhead, restore};
use super::{Next, Session, Stage, Turn};
use crate::cache::{FlashEntry, Found, Miss, Stay};
use crate::flash::ReadResults;
use crate::protocol::Command;

/// The most bytes that one connection reads from flash at once, unless one item is larger. They
/// wait outside `-m` until their requests run.
const READ_AHEAD: u32 = 512 << 10;

/// Making room for an item's new value evicts the item itself if nothing else may go. A request
/// that has had its item read this often goes on without it, as in a cache without flash.
pub(super) const MAX_READS: u8 = 4;

/// The reads that a request waits for. The first is its own.
pub(super) struct FlashReads {
    entries: Vec<FlashEntry>,
    pub results: Option<ReadResults>,
}

impl Session {
    pub(super) fn restore_or_read(
        &mut self,
        entry: FlashEntry,
        mut parked: ParkedRequest,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let bytes = match turn.read_ahead.take(entry) {
            Some(Some(bytes)) => bytes,
            None if parked.reads < MAX_READS => {
                parked.reads += 1;
                self.enter(Stage::AwaitingFlash(parked, FlashReads { entries: vec![entry], results: None }));
                return Continue(());
            }
            None => return self.run_without_room(entry, parked, turn),
            Some(None) => return self.run_without(entry, parked, turn),
        };
        let stay = parked.stay();
        if restore(turn.service, entry, bytes, stay, turn.now).is_ok() {
            let visitor = (stay == Stay::OneRequest).then(|| parked.open(|_, key| key.bytes.to_vec()));
            let flow = self.run_parked(parked, turn);
            if let Some(key) = visitor {
                turn.service.cache.on_flash.end_stay(turn.service.cache.key(&key), entry, turn.now);
            }
            return flow;
        }
        match turn.service.cache.in_flight().lack_of_pages(parked.uploaded().is_some()) {
            Some(shortage) if parked.may_wait(shortage, turn.now) => {
                self.wait_for_memory(shortage, parked, turn)
            }
            _ => self.run_without_room(entry, parked, turn),
        }
    }

    /// For a request whose item was read, but that RAM can't take, or can't keep until the request has run.
    fn run_without_room(
        &mut self,
        entry: FlashEntry,
        parked: ParkedRequest,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        turn.service.flash.iter().for_each(|flash| flash.counts.get_oom_extstore.add_shared(1));
        self.run_without(entry, parked, turn)
    }

    /// For a request whose item can't be had from flash.
    fn run_without(
        &mut self,
        entry: FlashEntry,
        parked: ParkedRequest,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        const MISS: Found = Found::Miss(Miss::Absent);
        let on_flash = &turn.service.cache.on_flash;
        let answered = parked.open(|request, key| match request.command {
            Command::Fetch(fetch) if fetch.lease.is_none_or(|lease| lease.create.is_none()) => {
                let is_there = on_flash.pass_over(entry, fetch.touch, turn.now);
                is_there.then(|| keyed::finish_fetch(turn, request, key, &fetch, MISS))
            }
            Command::Inspect => {
                on_flash.pass_over(entry, None, turn.now).then(|| keyed::finish_inspect(turn, key, MISS))
            }
            _ => {
                on_flash.forget(entry, turn.now);
                None
            }
        });
        if answered.is_some() { Continue(()) } else { self.run_parked(parked, turn) }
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
            turn.read_ahead = ReadAhead::new(entries, results, parked.stay());
            return self.run_parked(parked, turn);
        }
        let later = self.next_readers(parked.hash(), turn, input);
        let later = later.into_iter().filter_map(|hash| service.cache.on_flash.flash_entry(hash, turn.now));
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
