//! A client's operations, each checked against what the map holds.

use std::sync::Arc;

use super::World;
use crate::cache::*;
use crate::model::expected::Entry;

/// Gives the whole value, and its pages if it fills any.
pub fn finish(read: UnlockedRead) -> Option<(Hit, Vec<u8>, Option<Arc<Chain>>)> {
    let (hit, mut rest) = (read.hit, vec![0; read.copied_len()]);
    let pin = read.finish(&mut rest)?.pin;
    Some((hit, Value { chain: pin.as_ref(), rest: &rest }.parts().collect::<Vec<_>>().concat(), pin))
}

impl World {
    /// Checks a get that has succeeded although a step came between its start and its end.
    pub(super) fn check_interrupted(&mut self, key: &[u8], Hit { meta, .. }: Hit, value: &[u8]) {
        let Some(entry) = self.expected.entries.get(key) else {
            return assert!(meta.expiry.has_passed(self.now()), "a get has missed its item's end");
        };
        assert!(
            value == entry.value && entry.cas.is_none_or(|cas| cas == meta.cas),
            "a get has missed a write"
        );
        assert_eq!((meta.expiry, meta.marks.stale, meta.marks.won), (entry.expiry, entry.stale, entry.won));
        self.coverage.interrupted_hits += 1;
    }

    /// What the key held before an operation that did or didn't find it.
    pub(super) fn before(&mut self, key: &[u8], was_found: bool) -> Option<Entry> {
        let entry = self.expected.entries.get(key).cloned();
        assert!(entry.is_some() || !was_found, "an item came back");
        assert!(entry.is_none() || was_found || self.setup.may_forget, "an item was lost");
        if was_found {
            self.coverage.hits += 1;
        }
        if !was_found {
            self.expected.entries.remove(key);
        }
        entry.filter(|_| was_found)
    }

    pub(super) fn fetch(
        &mut self,
        key: &[u8],
        touch: Option<Expiry>,
        leases: bool,
    ) -> Option<(Arc<Chain>, Vec<u8>)> {
        let fetch = Fetch { touch, lease: leases.then(Lease::default), ..Fetch::GET };
        let mut reader = Reader::new(&self.cache, 0);
        let read = reader.begin(self.cache.key(key), &fetch, self.now()).filter(|_| self.rng.bool());
        let mut seen = read.and_then(finish);
        if seen.is_none() {
            self.complete(|cache, now| {
                let keep = |hit, item: Item| {
                    seen = Some((hit, item.parts().collect::<Vec<_>>().concat(), item.chain().cloned()))
                };
                cache.fetch(cache.key(key), &fetch, now, keep)
            });
        }
        let (old, (Hit { meta, won, .. }, value, pin)) = self.before(key, seen.is_some()).zip(seen)?;
        let cas = old.cas.or_else(|| self.expected.new_cas(key, meta.cas));
        assert!(value == old.value, "a value is wrong");
        let seen = (meta.flags, meta.expiry, Some(meta.cas), meta.marks.stale, meta.marks.won, won);
        assert_eq!(seen, (old.flags, old.expiry, cas, old.stale, old.won, leases && old.stale && !old.won));
        self.expected.entries.insert(
            key.into(),
            Entry { cas, expiry: touch.unwrap_or(old.expiry), won: old.won || won, ..old },
        );
        pin.map(|pin| (pin, value))
    }

    pub(super) fn store(&mut self, key: &[u8], store: &Store, value: &[u8]) {
        let outcome = self.complete(|cache, now| cache.store(cache.key(key), store, value.into(), now));
        if outcome.status == Status::NoMemory {
            return self.refused(key, store.is_unconditional());
        }
        let old = if store.is_unconditional() { None } else { self.before(key, outcome.miss.is_none()) };
        let mut new = Entry {
            value: value.into(),
            flags: store.flags,
            expiry: store.expiry,
            cas: None,
            stale: false,
            won: false,
        };
        let status = match (store.mode, old) {
            (Mode::Add, old) => old.map_or(Status::Done, |_| Status::NotStored),
            (Mode::Set | Mode::Replace, None) if store.if_cas.is_some() => Status::NotFound,
            (Mode::Replace | Mode::Append | Mode::Prepend, None) => Status::NotStored,
            (_, Some(old)) if store.if_cas.is_some() && store.if_cas != old.cas => Status::Exists,
            (Mode::Append | Mode::Prepend, Some(old)) => {
                let parts =
                    if store.mode == Mode::Append { [&old.value[..], value] } else { [value, &old.value] };
                new = Entry { value: parts.concat(), flags: old.flags, expiry: old.expiry, ..new };
                if self.cache.admits(key, new.flags, new.value.len()) {
                    Status::Done
                } else {
                    Status::NotStored
                }
            }
            _ => Status::Done,
        };
        assert_eq!(outcome.status, status);
        if status == Status::Done {
            new.cas = self.expected.new_cas(key, outcome.cas);
            self.expected.entries.insert(key.into(), new);
        }
    }

    pub(super) fn refused(&mut self, key: &[u8], loses_old_value: bool) {
        assert!(!self.setup.evicts, "a store was refused by a cache that evicts");
        self.coverage.refusals += 1;
        self.expected.entries.retain(|other, _| other != key || !loses_old_value);
    }

    pub(super) fn delete(&mut self, key: &[u8], delete: &Delete) {
        let outcome = self.complete(|cache, now| cache.delete(cache.key(key), delete, now));
        let Some(old) = self.before(key, outcome.miss.is_none()) else {
            return assert_eq!(outcome.status, Status::NotFound);
        };
        let conflicts = delete.if_cas.is_some() && delete.if_cas != old.cas;
        assert_eq!(outcome.status, if conflicts { Status::Exists } else { Status::Done });
        match (conflicts, delete.invalidates) {
            (true, _) => None,
            (false, true) => {
                self.expected.entries.insert(key.into(), Entry { cas: None, stale: true, won: false, ..old })
            }
            (false, false) => self.expected.entries.remove(key),
        };
    }

    pub(super) fn increment(&mut self, key: &[u8], delta: u64) {
        let outcome = self.complete(|cache, now| {
            cache.arithmetic(cache.key(key), &Arithmetic { delta, ..Arithmetic::default() }, now)
        });
        if outcome.status == Status::NoMemory {
            return self.refused(key, false);
        }
        let Some(old) = self.before(key, outcome.miss.is_none()) else {
            return assert_eq!(outcome.status, Status::NotFound);
        };
        let Ok(number) = String::from_utf8_lossy(&old.value).parse::<u64>() else {
            return assert_eq!(outcome.status, Status::NotNumeric);
        };
        assert_eq!((outcome.status, outcome.number), (Status::Done, number.wrapping_add(delta)));
        let new = Entry {
            value: outcome.number.to_string().into(),
            cas: self.expected.new_cas(key, outcome.cas),
            ..old
        };
        self.expected.entries.insert(key.into(), new);
    }
}
