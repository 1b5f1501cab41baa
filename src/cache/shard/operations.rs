//! Fetch, store, delete and arithmetic, under the shard's lock.

use super::lru::Use;
use super::{Blocked, Lookup, Shard};
use crate::cache::class_id::ClassId;
use crate::cache::key::Key;
use crate::cache::learning::AccessKind;
use crate::cache::memory::PAGE;
use crate::cache::origin::Origin;
use crate::cache::request::{
    Arithmetic, Delete, Fetch, Found, Hit, Miss, Mode, Outcome, Status, Store, Wait,
};
use crate::cache::table::handle::Handle;
use crate::cache::table::index::IndexEntry;
use crate::cache::table::layout::{Marks, Metadata};
use crate::cache::table::{Item, NewItem, OwnedValue, Value, number_in};
use crate::cache::time::{AccessTime, Expiry, Now};

/// An append or prepend that was worked out while the shard was unlocked.
pub struct Concatenation {
    pub old: Box<OwnedValue>,
    pub joined: OwnedValue,
}

/// The metadata of a new item, but for its CAS.
#[inline]
fn new_metadata(flags: u32, expiry: Expiry, now: Now) -> Metadata {
    Metadata {
        flags,
        cas: 0,
        expiry,
        accessed: AccessTime::at(now),
        marks: Marks::default(),
        is_compressed: false,
        is_limited: false,
    }
}

impl Shard {
    #[inline(always)]
    pub fn fetch(
        &mut self,
        key: Key,
        fetch: &Fetch,
        now: Now,
        on_hit: &mut impl FnMut(Hit, Item),
    ) -> Result<Found, Blocked> {
        let (handle, created) = match self.look_up(key, now) {
            Lookup::InRam(entry) => {
                self.tally.note_get(key.bytes, true, now);
                (entry.handle, None)
            }
            Lookup::OnFlash(entry) => return Err(Blocked::Wait(Wait::Flash(entry))),
            Lookup::Missing(miss) => {
                if fetch.bumps {
                    self.note_miss(key, AccessKind::Get, now);
                }
                if fetch.bumps && fetch.wants_value {
                    self.misses.insert(key.hash);
                }
                if fetch.touch.is_some() {
                    self.note_gone(key.hash);
                }
                let wanted = fetch.lease.and_then(|lease| Some((lease.create?, lease.new_cas)));
                let made =
                    wanted.map(|(expiry, cas)| self.create_empty(key, expiry, cas, now)).transpose()?;
                // Not before, since a fetch that lacks room runs again.
                self.tally.note_get(key.bytes, false, now);
                let Some(handle) = made else { return Ok(Found::Miss(miss)) };
                (handle, Some(miss))
            }
        };
        let item = self.table.item(handle);
        let meta = item.meta();
        let touch = fetch.touch.filter(|_| created.is_none()).map(|expiry| self.extended(key, &meta, expiry));
        let mut hit = fetch.hit(meta, item.plain_len(), touch, self.context.options.uses_cas);
        hit.won |= created.is_some() && fetch.lease.is_some_and(|lease| !lease.never_wins);
        let (found, won) = (Found::of(&item), hit.won);
        on_hit(hit, item);

        if won {
            self.table.set_marks(key.hash, handle, Marks { won, ..meta.marks });
        }
        if let Some(expiry) = touch {
            self.touch(key, handle, expiry, now);
        }
        if fetch.bumps && created.is_none() {
            self.note_hit(key, handle, if touch.is_some() { Use::Touch } else { Use::Get }, now);
        } else if fetch.bumps {
            self.table.set_marks(key.hash, handle, Marks { won, fetched: true, ..meta.marks });
        }
        Ok(created.map_or(found, Found::Created))
    }

    #[cold]
    fn create_empty(
        &mut self,
        key: Key,
        expiry: Expiry,
        cas: Option<u64>,
        now: Now,
    ) -> Result<Handle, Blocked> {
        let meta = Metadata { cas: self.next_cas(cas), ..new_metadata(0, expiry, now) };
        let item = self.put_new(&NewItem { key, meta, value: Value::default() }, None, Origin::Fill, now)?;
        self.note_store(key, item, now);
        self.events.total_items += 1;
        Ok(item)
    }

    #[inline]
    fn extended(&self, key: Key, old: &Metadata, wanted: Expiry) -> Expiry {
        self.context.options.restart_limits.extended(key.bytes, old, wanted)
    }

    fn may_have_changed(&self, key: Key, now: Now) -> bool {
        self.changed_keys.as_ref().is_some_and(|keys| {
            keys.may_have(key, &self.context.hasher, self.context.flushes.generation(now))
        })
    }

    /// Whether an item fails an operation's condition.
    fn conflicts(&self, meta: &Metadata, if_cas: Option<u64>) -> bool {
        if_cas.is_some_and(|cas| !self.context.options.uses_cas || meta.cas != cas)
    }

    #[inline(always)]
    pub fn store(
        &mut self,
        key: Key,
        store: &Store,
        value: Value,
        concatenation: Option<&Concatenation>,
        now: Now,
    ) -> Result<Outcome, Blocked> {
        let meta =
            Metadata { is_compressed: store.is_compressed, ..new_metadata(store.flags, store.expiry, now) };
        if store.is_unconditional() {
            let old = self.table.find(key);
            return self.write(
                NewItem { key, meta, value },
                old,
                self.origin_of_store(key, old),
                store.new_cas,
                now,
            );
        }
        self.store_if(NewItem { key, meta, value }, store, concatenation, now)
    }

    fn store_if(
        &mut self,
        mut new_item: NewItem,
        store: &Store,
        concatenation: Option<&Concatenation>,
        now: Now,
    ) -> Result<Outcome, Blocked> {
        let class =
            self.table.class_id_for(self.table.shape_for(&new_item).with_value_len(new_item.plain_len()));
        let entry = match self.look_up(new_item.key, now) {
            Lookup::InRam(entry) => entry,
            Lookup::OnFlash(entry) => return Err(Blocked::Wait(Wait::Flash(entry))),
            Lookup::Missing(miss) => {
                self.note_miss(new_item.key, AccessKind::Update, now);
                if store.mode != Mode::Add {
                    self.note_gone(new_item.key.hash);
                }
                let outcome = match (store.mode, store.create, store.if_cas) {
                    _ if store.is_copy && self.may_have_changed(new_item.key, now) => {
                        Outcome::new(Status::NotStored, class)
                    }
                    (Mode::Add, ..) => {
                        let origin = if store.is_copy {
                            Origin::Written
                        } else {
                            self.origin_of_store(new_item.key, None)
                        };
                        self.write(new_item, None, origin, store.new_cas, now)?
                    }
                    (Mode::Append | Mode::Prepend, Some(expiry), _) => {
                        new_item.meta.expiry = expiry;
                        self.write(new_item, None, Origin::Written, store.new_cas, now)?
                    }
                    (Mode::Set | Mode::Replace, _, Some(_)) => Outcome::new(Status::NotFound, class),
                    _ => Outcome::new(Status::NotStored, class),
                };
                return Ok(Outcome { miss: Some(miss), ..outcome });
            }
        };
        let old = self.table.item(entry.handle).meta();
        let concatenates = matches!(store.mode, Mode::Append | Mode::Prepend);
        // A large append or prepend comes here a second time, with its copy made.
        if concatenation.is_none() {
            self.note_hit(new_item.key, entry.handle, Use::Update, now);
        }
        if store.mode == Mode::Add {
            return Ok(Outcome::new(Status::NotStored, class));
        }
        if self.conflicts(&old, store.if_cas) {
            if concatenates || !store.accepts_stale || store.if_cas >= Some(old.cas) {
                return Ok(Outcome::new(Status::Exists, class));
            }
            new_item.meta.expiry = old.expiry;
            new_item.meta.marks = Marks { stale: true, won: old.marks.won, fetched: false };
        }
        if concatenates {
            new_item.meta = Metadata {
                flags: old.flags,
                expiry: old.expiry,
                is_limited: old.is_limited,
                ..new_item.meta
            };
            return self.concatenate_with(new_item, entry, store, concatenation, now);
        }
        let origin = self.origin_of_store(new_item.key, Some(entry));
        self.write(new_item, Some(entry), origin, store.new_cas, now)
    }

    /// Stores the new item's value at one end of the old one.
    fn concatenate_with(
        &mut self,
        new_item: NewItem,
        entry: IndexEntry,
        store: &Store,
        concatenation: Option<&Concatenation>,
        now: Now,
    ) -> Result<Outcome, Blocked> {
        let item = self.table.item(entry.handle);
        let added = new_item.value;
        if item.plain_class_and_size().1 + added.byte_len() > self.context.max_item_size() {
            return Ok(Outcome::new(Status::NotStored, item.plain_class_and_size().0));
        } else if item.is_compressed() {
            self.evictor(now).hold(entry.handle);
            return Err(Blocked::Wait(Wait::Compressed));
        }
        if let Some(concatenation) =
            concatenation.filter(|concatenation| concatenation.old.is_value_of(&item))
        {
            return self.write(
                NewItem { value: concatenation.joined.as_value(), ..new_item },
                Some(entry),
                Origin::Written,
                store.new_cas,
                now,
            );
        }
        let mut copy = OwnedValue::of(&item);
        let appends = store.mode == Mode::Append;
        if copy.rest.len() + added.byte_len() >= PAGE || (copy.chain.is_some() && !appends) {
            self.evictor(now).hold(entry.handle);
            return Err(Blocked::NeedsCopy(Box::new(copy)));
        }
        // The chain, if there is one, stays as it is and passes to the new item.
        let at = if appends { copy.rest.len() } else { 0 };
        copy.rest.splice(at..at, added.rest.iter().copied());
        self.write(
            NewItem { value: copy.as_value(), ..new_item },
            Some(entry),
            Origin::Written,
            store.new_cas,
            now,
        )
    }

    pub fn delete(&mut self, key: Key, delete: &Delete, now: Now) -> Result<Outcome, Blocked> {
        self.note_gone(key.hash);
        let outcome = self.remove_or_mark(key, delete, now)?;
        // One that leaves an empty item has been counted as a write.
        if outcome.status == Status::NotFound || outcome.status == Status::Done && !delete.empties {
            self.tally.note_change(key.bytes, now);
        }
        Ok(outcome)
    }

    fn remove_or_mark(&mut self, key: Key, delete: &Delete, now: Now) -> Result<Outcome, Blocked> {
        if delete.is_unconditional() {
            self.track(key, AccessKind::Replace, None, now);
        }
        let entry = match self.look_up(key, now) {
            Lookup::InRam(entry) => entry,
            Lookup::OnFlash(_) if delete.is_unconditional() => {
                self.flash_entries().remove(key.hash);
                return Ok(Outcome::new(Status::Done, ClassId::NONE));
            }
            Lookup::OnFlash(entry) => return Err(Blocked::Wait(Wait::Flash(entry))),
            Lookup::Missing(miss) => return Ok(not_found(miss)),
        };
        let item = self.table.item(entry.handle);
        let old = item.meta();
        let class = item.plain_class_and_size().0;
        let value_len = item.plain_len() as u32;
        if self.conflicts(&old, delete.if_cas) {
            return Ok(Outcome::new(Status::Exists, class));
        }
        let expiry =
            self.extended(key, &old, delete.touch.filter(|_| delete.invalidates).unwrap_or(old.expiry));
        let marks = Marks { stale: delete.invalidates, won: false, ..old.marks };
        if delete.empties {
            let new_item = NewItem {
                key,
                meta: Metadata { marks, is_limited: old.is_limited, ..new_metadata(0, expiry, now) },
                value: Value::default(),
            };
            return self.write(new_item, Some(entry), Origin::Written, delete.new_cas, now);
        }
        if delete.invalidates {
            let cas = self.next_cas(delete.new_cas);
            let item = self.set_cas(key, entry, cas, now)?;
            self.table.set_marks(key.hash, item, marks);
            self.touch(key, item, expiry, now);
        } else {
            self.table.remove(key.hash, entry);
        }
        Ok(Outcome { value_len, ..Outcome::new(Status::Done, class) })
    }

    /// A CAS that is too long for the header needs a new chunk.
    fn set_cas(&mut self, key: Key, entry: IndexEntry, cas: u64, now: Now) -> Result<Handle, Blocked> {
        if self.table.set_cas(key.hash, entry.handle, cas) {
            return Ok(entry.handle);
        }
        let item = self.table.item(entry.handle);
        let value = OwnedValue::of(&item);
        let meta = Metadata { cas, ..item.meta() };
        self.evictor(now).hold(entry.handle);
        self.put_new(&NewItem { key, meta, value: value.as_value() }, Some(entry), Origin::Written, now)
    }

    pub fn arithmetic(&mut self, key: Key, change: &Arithmetic, now: Now) -> Result<Outcome, Blocked> {
        let found = match self.look_up(key, now) {
            Lookup::InRam(entry) => {
                self.note_hit(key, entry.handle, Use::Update, now);
                Ok(entry)
            }
            Lookup::OnFlash(entry) => return Err(Blocked::Wait(Wait::Flash(entry))),
            Lookup::Missing(miss) => {
                self.note_miss(key, AccessKind::Update, now);
                self.note_gone(key.hash);
                Err(miss)
            }
        };
        let (number, meta) = match (found, change.create) {
            (Ok(entry), _) => {
                let item = self.table.item(entry.handle);
                let old = item.meta();
                let (class, _) = item.plain_class_and_size();
                // As in memcached, an empty value is not a number whatever its CAS.
                if item.value_len() > 0 && self.conflicts(&old, change.if_cas) {
                    return Ok(Outcome::new(Status::Exists, class));
                }
                let Some(number) = item.short_value().filter(|_| !item.is_compressed()).and_then(number_in)
                else {
                    return Ok(Outcome::new(Status::NotNumeric, class));
                };
                let number = if change.decrements {
                    number.saturating_sub(change.delta)
                } else {
                    number.wrapping_add(change.delta)
                };
                let expiry = self.extended(key, &old, change.touch.unwrap_or(old.expiry));
                (number, Metadata { accessed: AccessTime::at(now), expiry, ..old })
            }
            (Err(_), Some((number, expiry))) => (number, new_metadata(0, expiry, now)),
            (Err(miss), None) => return Ok(not_found(miss)),
        };
        let mut digits = itoa::Buffer::new();
        let new_item = NewItem { key, meta, value: digits.format(number).as_bytes().into() };
        let outcome = self.write(new_item, found.ok(), Origin::Written, change.new_cas, now)?;
        // A changed number is the same item.
        if found.is_ok() {
            self.events.total_items -= 1;
        }
        Ok(Outcome { number, miss: found.err(), ..outcome })
    }
}

fn not_found(miss: Miss) -> Outcome {
    Outcome { miss: Some(miss), ..Outcome::new(Status::NotFound, ClassId::NONE) }
}
