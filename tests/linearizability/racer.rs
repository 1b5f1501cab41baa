//! A client that sends random operations and records each with its answer.

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use fastrand::Rng;

use crate::model::{Content, Event, Operation};
use crate::support::{Client, piece};

/// Keys below this are in use throughout. The others are the filler's sleepers.
pub const HOT_KEYS: u64 = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub u64);

impl Key {
    fn is_counter(self) -> bool {
        self.0.is_multiple_of(4)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "checked:{}", self.0)
    }
}

/// What the threads of one run share.
#[derive(Default)]
pub struct Race {
    /// Ticks before each request and after each answer, which orders events exactly.
    clock: AtomicU64,
    /// The sleeper that was woken last.
    pub awake: AtomicU64,
    pub over: AtomicBool,
    pub uses_text: bool,
    /// How often the shards have been merged or split to the end.
    pub reshardings: AtomicU64,
}

impl Race {
    /// Whether there have been enough operations for even the rarest outcome to have come up.
    pub fn is_long_enough(&self) -> bool {
        self.clock.load(SeqCst) / 2 > 10_000
    }

    /// An id that no other piece has.
    pub fn piece_id(&self) -> u64 {
        self.tick() | if self.uses_text { piece::TEXT } else { 0 }
    }

    pub fn tick(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst)
    }
}

pub struct Racer<'a> {
    id: usize,
    client: Client,
    race: &'a Race,
    rng: Rng,
    /// What this client last read from each key, and the CAS that came with it.
    seen: HashMap<Key, (Content, u64)>,
    pub events: Vec<(Key, Event)>,
}

impl<'a> Racer<'a> {
    pub fn new(id: usize, client: Client, race: &'a Race, rng: Rng) -> Self {
        Self { id, client, race, rng, seen: HashMap::new(), events: Vec::new() }
    }

    pub fn run(mut self) -> Vec<(Key, Event)> {
        while !self.race.over.load(SeqCst) {
            let key =
                Key(if self.rng.bool() { self.rng.u64(..HOT_KEYS) } else { self.race.awake.load(SeqCst) });
            match self.rng.u8(..100) {
                0..35 => self.get(key),
                35..47 => self.set(key),
                47..55 => self.add(key),
                55..68 => self.cas(key),
                68..88 if key.is_counter() => self.incr(key),
                68..88 => self.append(key),
                88..94 => self.record(key, |client, name| Operation::Delete { found: client.delete(name) }),
                _ => {
                    let ttl = [0, 1, 3600][self.rng.usize(..3)];
                    self.record(key, |client, name| Operation::Touch { found: client.touch(name, ttl) });
                }
            }
        }
        self.events
    }

    pub fn set(&mut self, key: Key) {
        let (new, value) = self.fresh(key);
        self.record(key, |client, name| {
            client.set(name, value);
            Operation::Set(new)
        });
    }

    fn get(&mut self, key: Key) {
        let mut seen = None;
        self.record(key, |client, name| {
            seen = client.get(name).map(|item| (content(key, &item.value), item.cas));
            Operation::Get(seen.clone().map(|(content, _)| content))
        });
        self.seen.extend(seen.map(|seen| (key, seen)));
    }

    fn add(&mut self, key: Key) {
        let (new, value) = self.fresh(key);
        self.record(key, |client, name| Operation::Add { new, stored: client.add(name, value) });
    }

    fn cas(&mut self, key: Key) {
        // Half the time the CAS is one from long ago, and should be refused.
        if self.rng.bool() {
            self.get(key);
        }
        let Some((seen, cas)) = self.seen.get(&key).cloned() else { return };
        let (new, value) = self.fresh(key);
        self.record(key, |client, name| Operation::Cas { seen, new, outcome: client.cas(name, value, cas) });
    }

    fn append(&mut self, key: Key) {
        let piece = self.race.piece_id();
        let value = piece::make(piece, self.rng.usize(..3000));
        self.record(key, |client, name| Operation::Append { piece, found: client.append(name, value) });
    }

    fn incr(&mut self, key: Key) {
        let delta = self.rng.u64(1..100);
        self.record(key, |client, name| Operation::Incr { delta, result: client.incr(name, delta) });
    }

    /// Content that no other write has, and its bytes.
    fn fresh(&mut self, key: Key) -> (Content, Vec<u8>) {
        let id = self.race.piece_id();
        if key.is_counter() {
            // Too far from the next one for increments to get there.
            let number = (id & !piece::TEXT) * 1_000_000;
            return (Content::Number(number), number.to_string().into());
        }
        let lengths = if self.rng.u8(..4) == 0 { 20_000..100_000 } else { 0..1000 };
        (Content::Pieces(vec![id]), piece::make(id, self.rng.usize(lengths)))
    }

    fn record(&mut self, key: Key, perform: impl FnOnce(&mut Client, &str) -> Operation) {
        let name = key.to_string();
        let sent = self.race.tick();
        let operation = perform(&mut self.client, &name);
        self.events.push((key, Event { client: self.id, sent, answered: self.race.tick(), operation }));
    }
}

fn content(key: Key, value: &[u8]) -> Content {
    let content = if key.is_counter() {
        str::from_utf8(value).ok().and_then(|digits| digits.parse().ok()).map(Content::Number)
    } else {
        piece::ids(value).map(Content::Pieces)
    };
    content.unwrap_or_else(|| panic!("{key} holds {} bytes that nobody wrote", value.len()))
}
