//! Requests whose items are on flash.
//!
//! The cache answers such a request with [`Wait::Flash`], having done nothing. The session asks its
//! connection for the read, along with those that the rest of the batch will need. When the results
//! come, the request runs again and puts its item back in RAM first.

use super::compressed::InPlaceDecompression;
use super::turn::{Next, Turn};
use super::{PendingCommand, Session};
use crate::cache::Hash;
use crate::cache::{FlashEntry, Wait};
use crate::flash::ReadResults;

/// The most bytes that one connection reads from flash at once, unless one item is larger. They
/// wait outside `-m` until their requests run.
const READ_AHEAD: u32 = 512 << 10;

/// Making room for an item's new value evicts the item itself if nothing else may go. A request
/// that has brought its item back from flash this often forgets it, as a cache without flash would.
pub(super) const MAX_RESTORES: u8 = 3;

impl Session {
    /// With one item on flash, those that later requests will need are read along with it.
    #[cold]
    pub(super) fn wait_for(&mut self, wait: Wait, turn: &Turn, later: &[Hash]) -> Next {
        let first = match wait {
            Wait::Flash(entry) => entry,
            Wait::Memory(shortage) => return Next::Memory(shortage),
            Wait::Compressed(key) => {
                self.decompressing = InPlaceDecompression::begin(turn, key).map(Box::new);
                return Next::Yield;
            }
        };
        self.restore_all(turn);
        let mut bytes = 0;
        for entry in [first]
            .into_iter()
            .chain(later.iter().filter_map(|&hash| turn.service.cache.flash_entry(hash, turn.now)))
        {
            bytes += entry.location.len;
            if self.reads.is_empty() || bytes <= READ_AHEAD {
                self.reads.push((entry, None));
            }
        }
        if let Some(flash) = &turn.service.flash {
            flash.counts.get_extstore.add_shared(self.reads.len() as u64);
        }
        Next::Flash(self.reads.iter().map(|(entry, _)| entry.location).collect())
    }

    /// Takes the results of [`Next::Flash`], in its order.
    pub fn supply(&mut self, ReadResults { mut results, room }: ReadResults) {
        self.read_room = room;
        match self.pending.as_deref_mut() {
            Some(PendingCommand::Scan(job)) => job.supply(results.pop().flatten()),
            _ => {
                for ((_, read), result) in self.reads.iter_mut().zip(results) {
                    *read = result;
                }
            }
        }
    }

    /// Runs an operation, again if its item is on flash and has been read already.
    #[inline(always)]
    pub(super) fn with_restore<T>(
        &mut self,
        turn: &mut Turn,
        mut operation: impl FnMut(&mut Turn) -> Result<T, Wait>,
    ) -> Result<T, Wait> {
        loop {
            match operation(turn) {
                Err(Wait::Flash(entry)) if self.restores == MAX_RESTORES => {
                    turn.service.cache.restore(entry, None, turn.now)?
                }
                Err(Wait::Flash(entry)) => {
                    self.restore(turn, entry)?;
                    self.restores += 1;
                }
                Err(wait) => return Err(wait),
                Ok(result) => {
                    self.restores = 0;
                    return Ok(result);
                }
            }
        }
    }

    /// An item comes into RAM only when its request is about to run, so no other in the batch can
    /// push it out again first. It waits for flash if the entry has yet to be read.
    #[cold]
    fn restore(&mut self, turn: &Turn, entry: FlashEntry) -> Result<(), Wait> {
        let Some(at) = self.reads.iter().position(|(asked, _)| asked.location == entry.location) else {
            return Err(Wait::Flash(entry));
        };
        let (entry, read) = self.reads.swap_remove(at);
        let record = read
            .as_ref()
            .zip(turn.service.flash.as_ref())
            .and_then(|(bytes, flash)| flash.record(bytes, entry.location.position));
        turn.service.cache.restore(entry, record, turn.now)
    }

    /// Puts what was read and not yet needed into RAM, so that a waiting connection holds none of it.
    #[cold]
    pub(super) fn restore_all(&mut self, turn: &Turn) {
        while let Some(&(entry, _)) = self.reads.last() {
            // If there is no room, the item stays on flash and is read again.
            let _ = self.restore(turn, entry);
        }
        self.reads.shrink_to_fit();
    }
}
