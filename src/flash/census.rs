//! Finding out whose items are on flash. The index has no keys, so those of a sample of its entries are read from the disk.
//!
//! The sample goes by the keys' hashes. It is therefore much the same each time, and only its new members need a read.

use std::collections::HashMap;

use super::format::{self, MAX_RECORD_HEADER};
use super::log::Log;
use crate::cache::{Cache, FlashEntry, FlashLog, FlashPick, LogLocation, Now};

/// Between two samples of a log that is being written to, and of one that isn't.
const SHORTEST_INTERVAL_MILLIS: u64 = 1000;
const LONGEST_INTERVAL_MILLIS: u64 = 10_000;

const READS_PER_STEP: usize = 32;

#[derive(Default)]
pub struct FlashCensus {
    /// The entries of the sample that is being taken, each with how many it stands for.
    picks: Vec<(FlashEntry, f64)>,
    /// How many of those have been looked up.
    done: usize,
    /// The keys that have been read, by their digests.
    keys: HashMap<u64, Box<[u8]>>,
    /// When the last sample ended, and where the log's head was when it began.
    ended_at: u64,
    head: u64,
}

impl FlashCensus {
    /// Says whether there is more to do at once.
    pub fn step(&mut self, log: &Log, cache: &Cache, now: Now) -> bool {
        if self.picks.is_empty() {
            let interval =
                if log.head() == self.head { LONGEST_INTERVAL_MILLIS } else { SHORTEST_INTERVAL_MILLIS };
            if now.millis < self.ended_at + interval || cache.shards.is_migrating() {
                return false;
            }
            (self.picks, self.done, self.head) = (cache.on_flash.pick_on_flash(now), 0, log.head());
        }
        let mut reads = 0;
        while let Some((entry, _)) = self.picks.get(self.done).filter(|_| reads < READS_PER_STEP) {
            if !self.keys.contains_key(&entry.digest) {
                self.keys.extend(read_key(log, entry.location).map(|key| (entry.digest, key)));
                reads += 1;
            }
            self.done += 1;
        }
        if self.done == self.picks.len() {
            self.publish(cache, now);
        }
        !self.picks.is_empty()
    }

    fn publish(&mut self, cache: &Cache, now: Now) {
        let mut known = std::mem::take(&mut self.keys);
        let mut sample = Vec::new();
        for (FlashEntry { digest, location, .. }, items) in self.picks.drain(..) {
            let Some(key) = known.remove(&digest) else { continue };
            sample.push(FlashPick { key: key.clone(), items, bytes: items * f64::from(location.len) });
            self.keys.insert(digest, key);
        }
        cache.policy.set_flash_sample(sample);
        self.ended_at = now.millis;
    }
}

/// Gives nothing for a record that has gone meanwhile.
fn read_key(log: &Log, LogLocation { position, len }: LogLocation) -> Option<Box<[u8]>> {
    let bytes = log.read(log.window(position, u64::from(len).min(MAX_RECORD_HEADER as u64)))?;
    Some(format::decode_header(&bytes, position, log.salt)?.key.into())
}
