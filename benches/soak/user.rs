//! A client with keys of its own, so it knows the one value that each of them may hold.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::deserter::Deserter;
use crate::support::{CasOutcome, Client, Dialect, piece};
use crate::tally::Tally;

/// All users' keys together come to about three times the server's RAM.
const KEYS: usize = 4000;
/// The server's clock counts whole seconds, and may be read a tick late.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

/// What a key holds, unless it has vanished.
#[derive(Clone, Debug)]
struct Expected {
    /// The ids of a value's pieces, or a counter's one number.
    content: Vec<u64>,
    flags: u32,
    gone_by: Option<Instant>,
}

pub struct User {
    id: usize,
    address: SocketAddr,
    dialect: Dialect,
    client: Client,
    rng: Rng,
    expected: Vec<Option<Expected>>,
    /// Stays for a few requests, so that its item may be replaced while it is pinned.
    deserter: Option<Deserter>,
    tally: Tally,
}

impl User {
    pub fn new(id: usize, address: SocketAddr, dialect: Dialect, rng: Rng) -> Self {
        let (client, mut tally) = (Client::connect(address).speaking(dialect), Tally::default());
        tally.count("total_connections");
        Self { id, address, dialect, client, rng, expected: vec![None; KEYS], deserter: None, tally }
    }

    pub fn store_every_key(&mut self) {
        (0..KEYS).for_each(|key| self.set(key));
    }

    /// Sends a request every `pause` until `end`.
    pub fn run(mut self, end: Instant, pause: Duration) -> Tally {
        let mut due = Instant::now();
        while Instant::now() < end {
            // Low keys are popular and stay in RAM. High ones have time to reach flash.
            let key = (self.rng.f64().powi(3) * KEYS as f64) as usize;
            match self.rng.u16(..1000) {
                0..450 => drop(self.get(key)),
                450..750 => self.set(key),
                750..850 if is_counter(key) => self.incr(key),
                750..850 => self.append(key),
                850..900 => self.cas(key),
                900..940 => self.touch(key),
                940..970 => self.delete(key),
                970..975 if !is_counter(key) => self.desert(key),
                _ => self.deserter = None,
            }
            due += pause;
            thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        self.tally
    }

    /// Checks the item if there is one, and returns its CAS.
    fn get(&mut self, key: usize) -> Option<u64> {
        let (name, sent) = (self.name(key), Instant::now());
        let item = self.client.get(&name);
        self.tally.count_get(item.is_some());
        let (expected, item) = self.observe(key, item.is_some(), sent).zip(item)?;
        let content = if is_counter(key) {
            str::from_utf8(&item.value).ok().and_then(|digits| Some(vec![digits.parse().ok()?]))
        } else {
            piece::ids(&item.value)
        };
        assert_eq!((content.as_ref(), item.flags), (Some(&expected.content), expected.flags), "{name}");
        Some(item.cas)
    }

    fn set(&mut self, key: usize) {
        let length = self.length();
        self.set_sized(key, length);
    }

    fn set_sized(&mut self, key: usize, length: usize) {
        let (id, value) = self.fresh(key, length);
        let (flags, ttl) = (if self.rng.bool() { self.rng.u32(..) } else { 0 }, self.ttl());
        self.client.set_with(&self.name(key), value, flags, ttl);
        self.tally.count("cmd_set");
        self.expected[key] = Some(Expected { content: vec![id], flags, gone_by: gone_by(ttl) });
    }

    fn append(&mut self, key: usize) {
        let length = self.rng.usize(..2000);
        let ((id, value), sent) = (self.fresh(key, length), Instant::now());
        let found = self.client.append(&self.name(key), value);
        self.tally.count("cmd_set");
        if let Some(expected) = self.observe(key, found, sent) {
            expected.content.push(id);
        }
    }

    fn incr(&mut self, key: usize) {
        let (name, delta, sent) = (self.name(key), self.rng.u64(..1000), Instant::now());
        let result = self.client.incr(&name, delta);
        self.tally.count_either(result.is_some(), "incr_hits", "incr_misses");
        if let Some(expected) = self.observe(key, result.is_some(), sent) {
            expected.content[0] += delta;
            assert_eq!(result, Some(expected.content[0]), "{name}");
        }
    }

    fn cas(&mut self, key: usize) {
        let Some(cas) = self.get(key) else { return };
        let (name, length) = (self.name(key), self.length());
        let (id, value) = self.fresh(key, length);
        let outcome = self.client.cas(&name, value, cas);
        assert_ne!(outcome, CasOutcome::Exists, "nobody else writes {name}");
        let stored = outcome == CasOutcome::Stored;
        self.tally.count("cmd_set");
        self.tally.count_either(stored, "cas_hits", "cas_misses");
        self.expected[key] = stored.then(|| Expected { content: vec![id], flags: 0, gone_by: None });
    }

    fn touch(&mut self, key: usize) {
        // Meta touches with `mg`, and the protocol doesn't say whether that counts as a get.
        if self.dialect == Dialect::Meta {
            return;
        }
        let (ttl, sent) = (self.ttl(), Instant::now());
        let found = self.client.touch(&self.name(key), ttl);
        self.tally.count_either(found, "touch_hits", "touch_misses");
        if let Some(expected) = self.observe(key, found, sent) {
            expected.gone_by = gone_by(ttl);
        }
    }

    fn delete(&mut self, key: usize) {
        let sent = Instant::now();
        let found = self.client.delete(&self.name(key));
        self.tally.count_either(found, "delete_hits", "delete_misses");
        self.observe(key, found, sent);
        self.expected[key] = None;
    }

    /// Leaves a second connection in the middle of a large value, going one way or the other.
    fn desert(&mut self, key: usize) {
        let (name, length) = (self.name(key), self.rng.usize(200_000..600_000));
        let mut deserter = Deserter::connect(self.address, self.dialect);
        self.tally.count("total_connections");
        if self.rng.bool() {
            // This value is never expected, so a later read would catch any part of it.
            let (_, value) = self.fresh(key, length);
            deserter.start_storing(&name, &value, &mut self.rng);
        } else {
            self.set_sized(key, length);
            self.tally.count_get(deserter.start_reading(&name));
            if self.rng.bool() {
                self.set(key);
            }
        }
        self.deserter = Some(deserter);
    }

    /// Takes in whether a request found the item, and returns what it must hold if so.
    fn observe(&mut self, key: usize, found: bool, sent: Instant) -> Option<&mut Expected> {
        if found {
            let name = self.name(key);
            let Some(expected) = &self.expected[key] else { panic!("{name} came back") };
            assert!(expected.gone_by.is_none_or(|gone_by| sent < gone_by), "{name} outlived its expiry");
        } else {
            self.expected[key] = None;
        }
        self.expected[key].as_mut()
    }

    fn fresh(&mut self, key: usize, length: usize) -> (u64, Vec<u8>) {
        let id = self.rng.u64(..1 << 60);
        (id, if is_counter(key) { id.to_string().into() } else { piece::make(id, length) })
    }

    fn length(&mut self) -> usize {
        let limit = match self.rng.u8(..100) {
            0..50 => 200,
            50..85 => 4000,
            85..99 => 80_000,
            _ => 600_000,
        };
        self.rng.usize(..limit)
    }

    fn ttl(&mut self) -> u32 {
        match self.rng.u8(..4) {
            0 => self.rng.u32(1..5),
            1 => self.rng.u32(5..300),
            _ => 0,
        }
    }

    fn name(&self, key: usize) -> String {
        format!("user{}:{key}", self.id)
    }
}

fn is_counter(key: usize) -> bool {
    key % 10 == 9
}

fn gone_by(ttl: u32) -> Option<Instant> {
    (ttl > 0).then(|| Instant::now() + Duration::from_secs(ttl.into()) + CLOCK_SLACK)
}
