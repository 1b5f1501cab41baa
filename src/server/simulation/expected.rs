//! What one client's keys hold, and whether a reply agrees with that.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::ledger::Ledger;
use super::node::Node;
use super::request::{Hit, Reply, Request};
use crate::cache::Now;

/// Every client changes these, so only their form is checked.
pub const SHARED_KEYS: [&str; 2] = ["shared:a", "shared:b"];

/// A shared key's value is a run of these.
pub fn shared_block(byte: u8, len: usize) -> Vec<u8> {
    [&(len as u32).to_le_bytes()[..], &vec![byte; len]].concat()
}

fn check_shared(mut value: &[u8]) {
    while let Some((len, rest)) = value.split_first_chunk() {
        let block;
        (block, value) = rest.split_at_checked(u32::from_le_bytes(*len) as usize).expect("a value is torn");
        assert!(block.is_empty() || block[1..] == block[..block.len() - 1], "a value is torn");
    }
    assert!(value.is_empty(), "a value is torn");
}

struct Entry {
    value: Vec<u8>,
    flags: u32,
    /// It expires at some time in this range, in Unix milliseconds.
    expires: RangeInclusive<u64>,
    /// A fetch has missed it, which a failed read from flash allows.
    has_missed: bool,
}

#[derive(Default)]
pub struct Expected {
    entries: BTreeMap<String, Entry>,
    /// The last CAS that each key has been seen with, and whether it has been written since.
    cas_values: BTreeMap<String, (u64, bool)>,
    /// Keys that may have an expired item, which the server counts until it comes across it.
    short_lived: BTreeSet<String>,
    /// Those of the entries that had gone at the last audit.
    gone: BTreeSet<u32>,
}

/// A request ran at some time from when it was sent until now.
struct Exchange<'a> {
    node: &'a Node,
    sent: Now,
}

impl Exchange<'_> {
    fn expiry(&self, ttl: u64) -> RangeInclusive<u64> {
        match ttl {
            0 => u64::MAX..=u64::MAX,
            _ => self.sent.millis + (ttl - 1) * 1000..=self.node.now().millis + (ttl + 1) * 1000,
        }
    }
}

impl Expected {
    pub fn check(&mut self, request: &Request, reply: Reply, node: &Node, sent: Now) {
        let exchange = &Exchange { node, sent };
        match (request, reply) {
            (Request::Get(keys), Reply::Hits(hits)) => self.check_hits(keys, hits, exchange),
            (Request::MetaGet(key), Reply::Hits(hits)) => {
                self.check_hits(std::slice::from_ref(key), hits, exchange)
            }
            (Request::Store { .. }, Reply::Line(line)) => self.check_store(request, &line, exchange),
            (Request::Incr(key, delta), Reply::Line(line)) => self.check_incr(key, *delta, &line, exchange),
            (Request::Touch(key, ttl), Reply::Line(line)) => self.check_touch(key, *ttl, &line, exchange),
            (Request::Delete(key), Reply::Line(line)) => {
                assert!(["DELETED", "NOT_FOUND"].contains(&&*line), "{line}");
                self.take(key, line == "DELETED", exchange);
            }
            (Request::DeletePrefix(prefix), Reply::Line(line)) => {
                assert_eq!(line, "OK");
                self.entries.retain(|key, _| !key.starts_with(prefix));
            }
            (Request::Forbidden { line: request, reply }, Reply::Line(line)) => {
                assert_eq!(line, *reply, "{request}");
                node.ledger.cover(|coverage| coverage.refusals += 1);
            }
            (_, Reply::Line(line)) => panic!("a fetch got {line}"),
            (_, Reply::Hits(_)) => unreachable!("only a fetch is read so"),
        }
    }

    /// Holds it against the map that a request did or didn't find a key.
    fn observe(&mut self, key: &str, is_found: bool, exchange: &Exchange) -> Option<&mut Entry> {
        let Some(entry) = self.entries.get_mut(key) else {
            assert!(!is_found, "{key} has come back");
            return None;
        };
        let ledger = &exchange.node.ledger;
        let had_missed = std::mem::replace(&mut entry.has_missed, !is_found);
        if is_found {
            assert!(exchange.sent.millis <= *entry.expires.end(), "{key} has expired");
            ledger.note_hit(had_missed);
        } else if !had_missed && exchange.node.now().millis < *entry.expires.start() {
            ledger.note_miss(entry.flags);
        }
        Some(entry)
    }

    /// The same for a request that would change the item. If it finds none, there is none afterwards.
    fn take(&mut self, key: &str, is_found: bool, exchange: &Exchange) -> Option<Entry> {
        self.observe(key, is_found, exchange);
        self.entries.remove(key).filter(|_| is_found)
    }

    fn check_hits(&mut self, keys: &[String], hits: Vec<Hit>, exchange: &Exchange) {
        let mut hits = hits.into_iter().peekable();
        for key in keys {
            let hit = hits.next_if(|hit| hit.key == *key);
            if SHARED_KEYS.contains(&&**key) {
                hit.inspect(|hit| check_shared(&hit.value));
            } else if let Some((entry, hit)) = self.observe(key, hit.is_some(), exchange).zip(hit) {
                assert!(hit.flags == entry.flags && hit.value == entry.value, "{key} has a wrong value");
                self.check_cas(key, hit.cas, exchange.node);
            }
        }
        assert!(hits.next().is_none(), "hits are out of order");
    }

    /// A CAS stays with its value through every move and restart, and each write raises it.
    fn check_cas(&mut self, key: &str, cas: u64, node: &Node) {
        match self.cas_values.insert(key.into(), (cas, false)) {
            _ if node.setup.has("-C") => return assert_eq!(cas, 0),
            Some((old, true)) => assert!(cas > old, "{key} has a CAS from before its last write"),
            Some((old, false)) => assert_eq!(cas, old, "{key} has another CAS"),
            None => return,
        }
        node.ledger.cover(|coverage| coverage.cas_values_compared += 1);
    }

    fn note_write(&mut self, key: &str) {
        self.cas_values.get_mut(key).into_iter().for_each(|(_, is_written)| *is_written = true);
    }

    fn check_store(&mut self, request: &Request, line: &str, exchange: &Exchange) {
        let Request::Store { verb, key, flags, ttl, value } = request else { unreachable!("it is a store") };
        let setup = &exchange.node.setup;
        let joins = ["append", "prepend"].contains(verb);
        if line == "SERVER_ERROR out of memory storing object" {
            let may_refuse = if joins { setup.may_refuse_append() } else { setup.may_refuse() };
            assert!(may_refuse, "a full cache refused to {verb} {key}");
            self.entries.retain(|other, _| other != key || *verb != "set");
            return;
        }
        assert!(line == "STORED" || line == "NOT_STORED" && *verb != "set", "{verb} got {line}");
        let is_stored = line == "STORED";
        if is_stored {
            self.note_write(key);
        }
        let is_too_large = |old: &Entry| joins && old.value.len() + value.len() > setup.largest;
        if SHARED_KEYS.contains(&&**key) {
            return;
        } else if let Some(old) = self.entries.get_mut(key).filter(|old| !is_stored && is_too_large(old)) {
            // That is also the reply if the item was found, so it may expire from now on.
            old.expires = 0..=*old.expires.end();
            return;
        }
        let is_found = is_stored != (*verb == "add");
        let old = if *verb == "set" { None } else { self.take(key, is_found, exchange) };
        let entry = match (*verb, old) {
            (_, old) if !is_stored => old,
            ("append", Some(old)) => Some(Entry { value: [&old.value[..], value].concat(), ..old }),
            ("prepend", Some(old)) => Some(Entry { value: [value, &old.value[..]].concat(), ..old }),
            _ => Some(Entry {
                value: value.clone(),
                flags: *flags,
                expires: exchange.expiry(*ttl),
                has_missed: false,
            }),
        };
        self.entries.extend(entry.map(|entry| (key.clone(), entry)));
        self.short_lived.extend(matches!(ttl, 1..1000).then(|| key.clone()));
    }

    fn check_incr(&mut self, key: &str, delta: u64, line: &str, exchange: &Exchange) {
        if line.starts_with("SERVER_ERROR out of memory") {
            return assert!(exchange.node.setup.may_refuse(), "a full cache refused to incr {key}");
        }
        let Some(mut entry) = self.take(key, line != "NOT_FOUND", exchange) else { return };
        match str::from_utf8(&entry.value).ok().and_then(|digits| digits.parse::<u64>().ok()) {
            Some(number) => {
                assert_eq!(line, number.wrapping_add(delta).to_string());
                entry.value = line.into();
                self.note_write(key);
            }
            None => assert_eq!(line, "CLIENT_ERROR cannot increment or decrement non-numeric value"),
        }
        self.entries.insert(key.into(), entry);
    }

    fn check_touch(&mut self, key: &str, ttl: u64, line: &str, exchange: &Exchange) {
        assert!(["TOUCHED", "NOT_FOUND"].contains(&line), "{line}");
        let new = exchange.expiry(ttl);
        if let Some(Entry { expires, has_missed, .. }) = self.observe(key, line == "TOUCHED", exchange) {
            let sooner = *expires.start().min(new.start())..=*expires.end().min(new.end());
            *expires = if *has_missed { sooner } else { new };
        }
        self.short_lived.extend(matches!(ttl, 1..1000).then(|| key.into()));
    }

    /// Every key has just been read from a sound disk, so what has missed has gone.
    pub fn conclude(&mut self, ledger: &Ledger, now: Now) {
        for entry in self.entries.values() {
            if entry.has_missed && now.millis < *entry.expires.start() && self.gone.insert(entry.flags) {
                ledger.note_gone(entry.flags);
            }
        }
    }

    /// The most items of this client that the server can have.
    pub fn items(&self) -> u64 {
        (self.entries.len() + self.short_lived.iter().filter(|key| !self.entries.contains_key(*key)).count())
            as u64
    }
}
