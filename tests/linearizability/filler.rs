//! Traffic that keeps the server reorganising itself.
//!
//! Tiny items grow the index, each change of size moves pages between classes, short lifetimes feed
//! the crawler, and all of it pushes older items out of RAM. The hot keys never get old, so the
//! filler also stores sleepers: keys left alone for a random time, and then given to all the racers
//! at once. Some are still in RAM by then, some have left it, and some are on their way.

use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;

use crate::model::Event;
use crate::racer::{HOT_KEYS, Key, Race, Racer};
use crate::support::{Client, Dialect, Mode, Request, piece};

const SIZES: [usize; 6] = [16, 3000, 40_000, 200, 12_000, 900];
const BATCH_BYTES: usize = 128 << 10;
const BATCHES_PER_SIZE: u64 = 32;
/// One is woken per batch, so the mean sleep lasts for 8 MiB of traffic, which is all of the cache.
const SLEEPERS: usize = 64;

pub struct Filler<'a> {
    client: Client,
    /// Stores the sleepers, since those writes belong in the histories.
    recorder: Racer<'a>,
    race: &'a Race,
    rng: Rng,
}

impl<'a> Filler<'a> {
    pub fn new(client: Client, recorder: Racer<'a>, race: &'a Race, seed: u64) -> Self {
        Self { client, recorder, race, rng: Rng::with_seed(seed) }
    }

    pub fn run(mut self) -> Vec<(Key, Event)> {
        let mut sleepers = Vec::new();
        for batch in (0..).take_while(|_| !self.race.over.load(SeqCst)) {
            self.fill(batch, SIZES[(batch / BATCHES_PER_SIZE) as usize % SIZES.len()]);
            self.recorder.set(Key(HOT_KEYS + batch));
            sleepers.push(HOT_KEYS + batch);
            if sleepers.len() > SLEEPERS {
                self.race.awake.store(sleepers.swap_remove(self.rng.usize(..SLEEPERS)), SeqCst);
            }
        }
        self.recorder.events
    }

    fn fill(&mut self, batch: u64, size: usize) {
        const KEY_AND_HEADER: usize = 50;
        let count = BATCH_BYTES / (size + KEY_AND_HEADER);
        let (bytes, mut requests) = (piece::make(self.race.piece_id(), size * 5 / 4), Vec::new());
        for index in 0..count {
            let value = &bytes[..self.rng.usize(size * 3 / 4..=bytes.len())];
            let ttl = if self.rng.u8(..4) == 0 { self.rng.u32(1..=2) } else { 0 };
            let set = Request::Store { mode: Mode::Set, value, flags: 0, ttl };
            Dialect::Text.encode(format!("filler:{batch}:{index}").as_bytes(), set, &mut requests);
        }
        self.client.send(requests);
        for _ in 0..count {
            assert_eq!(self.client.line(), "STORED");
        }
    }
}
