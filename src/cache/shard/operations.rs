//! Fetch, store, delete and arithmetic, under the shard's lock.

use super::{Blocked, Lookup, Shard};
use crate::cache::class_id::ClassId;
use crate::cache::key::Key;
use crate::cache::memory::PAGE;
use crate::cache::request::{
    Arithmetic, Delete, Fetch, Found, Hit, Miss, Mode, Outcome, Status, Store, Wait,
};
use crate::cache::table::handle::Handle;
use crate::cache::table::index::IndexEntry;
use crate::cache::table::layout::{Marks, Metadata, Shape};
use crate::cache::table::{Item, NewItem, OwnedValue, QueuePlacement, Value, number_in};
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
    }
}

impl Shard {
    #[inline(always)]
    pub fn fetch(
        &mut self,
        key: Key,
        fetch: &Fetch,
        now: Now,
        on_hit: &mut impl FnMut(Hit),
    ) -> Result<Found, Blocked> {
        let (handle, created) = match self.look_up(key, now) {
            Lookup::InRam(entry) => {
                self.tally.note_get(key.bytes, true, now);
                (entry.handle, None)
            }
            Lookup::OnFlash(entry) => return Err(Blocked::Wait(Wait::Flash(entry))),
            Lookup::Missing(miss) => {
                if fetch.bumps {
                    self.note_miss(key, true, now);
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
        let mut won = false;
        let mut sends_value = fetch.wants_value;
        if let Some(lease) = &fetch.lease {
            let expiry = fetch.touch.filter(|_| lease.judges_touched).unwrap_or(meta.expiry);
            let is_expiring = lease.if_expires_before.is_some_and(|time| expiry < time);
            won = !meta.marks.won
                && !lease.never_wins
                && (created.is_some() || meta.marks.stale || is_expiring);
            sends_value &= !lease.held_cas.is_some_and(|cas| self.cas_matches(&meta, cas));
        }
        let found = Found::of(&item);
        let touch = fetch.touch.filter(|_| created.is_none());
        on_hit(Hit { item, expiry: touch.unwrap_or(meta.expiry), won, sends_value });

        if won {
            self.table.mark_dirty(key.hash, handle);
            self.table.header_mut(handle).set_marks(Marks { won, ..meta.marks });
        }
        if let Some(expiry) = touch {
            self.touch(key, handle, expiry, now);
        }
        if fetch.bumps && created.is_none() {
            self.note_hit(key, handle, true, now);
        } else if fetch.bumps {
            self.table.header_mut(handle).set_marks(Marks { won, fetched: true, ..meta.marks });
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
        let item = self.put_new(&NewItem { key, meta, value: Value::default() }, None, now)?;
        self.note_store(key, item, now);
        self.events.total_items += 1;
        Ok(item)
    }

    fn cas_matches(&self, meta: &Metadata, cas: u64) -> bool {
        self.context.options.uses_cas && meta.cas == cas
    }

    /// Whether an item fails an operation's condition.
    fn conflicts(&self, meta: &Metadata, if_cas: Option<u64>) -> bool {
        if_cas.is_some_and(|cas| !self.cas_matches(meta, cas))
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
            return self.write(NewItem { key, meta, value }, old, store.new_cas, now);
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
                self.note_miss(new_item.key, false, now);
                let outcome = match (store.mode, store.create, store.if_cas) {
                    (Mode::Add, ..) => self.write(new_item, None, store.new_cas, now)?,
                    (Mode::Append | Mode::Prepend, Some(expiry), _) => {
                        new_item.meta.expiry = expiry;
                        self.write(new_item, None, store.new_cas, now)?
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
            self.note_hit(new_item.key, entry.handle, false, now);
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
            new_item.meta.flags = old.flags;
            new_item.meta.expiry = old.expiry;
            return self.concatenate_with(new_item, entry, store, concatenation, now);
        }
        self.write(new_item, Some(entry), store.new_cas, now)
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
            self.hold(entry.handle, now);
            return Err(Blocked::Wait(Wait::Compressed));
        }
        if let Some(concatenation) =
            concatenation.filter(|concatenation| concatenation.old.is_value_of(&item))
        {
            return self.write(
                NewItem { value: concatenation.joined.as_value(), ..new_item },
                Some(entry),
                store.new_cas,
                now,
            );
        }
        let mut copy = OwnedValue::of(&item);
        let appends = store.mode == Mode::Append;
        if copy.rest.len() + added.byte_len() >= PAGE || (copy.chain.is_some() && !appends) {
            self.hold(entry.handle, now);
            return Err(Blocked::NeedsCopy(Box::new(copy)));
        }
        // The chain, if there is one, stays as it is and passes to the new item.
        let at = if appends { copy.rest.len() } else { 0 };
        copy.rest.splice(at..at, added.rest.iter().copied());
        self.write(NewItem { value: copy.as_value(), ..new_item }, Some(entry), store.new_cas, now)
    }

    pub fn delete(&mut self, key: Key, delete: &Delete, now: Now) -> Result<Outcome, Blocked> {
        if delete.is_unconditional() {
            self.tracker.note_write(key, None, self.tally.families(), now);
        }
        let entry = match self.look_up(key, now) {
            Lookup::InRam(entry) => entry,
            Lookup::OnFlash(_) if delete.is_unconditional() => {
                self.forget_on_flash(key.hash);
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
        let expiry = delete.touch.filter(|_| delete.invalidates).unwrap_or(old.expiry);
        let marks = Marks { stale: delete.invalidates, won: false, ..old.marks };
        if delete.empties {
            let new_item = NewItem {
                key,
                meta: Metadata { marks, ..new_metadata(0, expiry, now) },
                value: Value::default(),
            };
            return self.write(new_item, Some(entry), delete.new_cas, now);
        }
        if delete.invalidates {
            let cas = self.next_cas(delete.new_cas);
            let item = self.set_cas(key, entry, cas, now)?;
            self.table.header_mut(item).set_marks(marks);
            self.touch(key, item, expiry, now);
        } else {
            self.table.remove(key.hash, entry);
        }
        Ok(Outcome { value_len, ..Outcome::new(Status::Done, class) })
    }

    /// A CAS that is too long for the header needs a new chunk.
    fn set_cas(&mut self, key: Key, entry: IndexEntry, cas: u64, now: Now) -> Result<Handle, Blocked> {
        self.table.mark_dirty(key.hash, entry.handle);
        if self.table.set_cas(entry.handle, cas) {
            return Ok(entry.handle);
        }
        let item = self.table.item(entry.handle);
        let value = OwnedValue::of(&item);
        let meta = Metadata { cas, ..item.meta() };
        self.hold(entry.handle, now);
        self.put_new(&NewItem { key, meta, value: value.as_value() }, Some(entry), now)
    }

    pub fn arithmetic(&mut self, key: Key, change: &Arithmetic, now: Now) -> Result<Outcome, Blocked> {
        let found = match self.look_up(key, now) {
            Lookup::InRam(entry) => {
                self.note_hit(key, entry.handle, false, now);
                Ok(entry)
            }
            Lookup::OnFlash(entry) => return Err(Blocked::Wait(Wait::Flash(entry))),
            Lookup::Missing(miss) => {
                self.note_miss(key, false, now);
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
                let expiry = change.touch.unwrap_or(old.expiry);
                (number, Metadata { accessed: AccessTime::at(now), expiry, ..old })
            }
            (Err(_), Some((number, expiry))) => (number, new_metadata(0, expiry, now)),
            (Err(miss), None) => return Ok(not_found(miss)),
        };
        let mut digits = itoa::Buffer::new();
        let new_item = NewItem { key, meta, value: digits.format(number).as_bytes().into() };
        let outcome = self.write(new_item, found.ok(), change.new_cas, now)?;
        // A changed number is the same item.
        if found.is_ok() {
            self.events.total_items -= 1;
        }
        Ok(Outcome { number, miss: found.err(), ..outcome })
    }

    /// A live item in RAM. Looking at it has no effect.
    pub fn item(&self, key: Key, now: Now) -> Option<Item<'_>> {
        let item = self.table.item(self.table.find(key)?.handle);
        Some(item).filter(|item| !item.meta().expiry.has_passed(now))
    }

    fn entry_with(&mut self, key: Key, value: &OwnedValue, now: Now) -> Option<IndexEntry> {
        self.find(key, now).ok().filter(|entry| value.is_value_of(&self.table.item(entry.handle)))
    }

    /// Stores the same value in another form, if the item still has the old one. Says whether it did.
    pub fn replace_form(
        &mut self,
        key: Key,
        old: &OwnedValue,
        value: Value,
        is_compressed: bool,
        now: Now,
    ) -> Result<bool, Blocked> {
        let Some(entry) = self.entry_with(key, old, now) else { return Ok(false) };
        let meta = Metadata { is_compressed, ..self.table.item(entry.handle).meta() };
        self.hold(entry.handle, now);
        let item = self.put_new(&NewItem { key, meta, value }, Some(entry), now)?;
        self.hold(item, now);
        Ok(true)
    }

    /// Removes an item, if it still has this value.
    pub fn discard(&mut self, key: Key, value: &OwnedValue, now: Now) {
        if let Some(entry) = self.entry_with(key, value, now) {
            self.table.remove(key.hash, entry);
        }
    }

    /// Stores a client's item under a new CAS.
    #[inline(always)]
    fn write(
        &mut self,
        mut new_item: NewItem,
        old: Option<IndexEntry>,
        chosen_cas: Option<u64>,
        now: Now,
    ) -> Result<Outcome, Blocked> {
        new_item.meta.cas = self.next_cas(chosen_cas);
        let Metadata { cas, expiry, .. } = new_item.meta;
        let plain_len = new_item.plain_len();
        let item = self.put_new(&new_item, old, now)?;
        self.note_store(new_item.key, item, now);
        self.events.total_items += 1;
        let class = self.table.item(item).class_with(plain_len);
        Ok(Outcome { cas, expiry, value_len: plain_len as u32, ..Outcome::new(Status::Done, class) })
    }

    /// Makes a new item the one item with its key, in RAM or on flash.
    #[inline(always)]
    pub(super) fn put_new(
        &mut self,
        new_item: &NewItem,
        old: Option<IndexEntry>,
        now: Now,
    ) -> Result<Handle, Blocked> {
        let item = self.put(new_item, old, now)?;
        // Making room may have sent the old item to flash, even if it was in RAM a moment ago.
        self.forget_on_flash(new_item.key.hash);
        Ok(item)
    }

    /// Makes a new item the one item with its key in RAM. `old` is the key's entry.
    #[inline(always)]
    pub(super) fn put(
        &mut self,
        new_item: &NewItem,
        old: Option<IndexEntry>,
        now: Now,
    ) -> Result<Handle, Blocked> {
        match old {
            Some(old)
                if self.table.overwrite(
                    old.handle,
                    new_item,
                    self.queue_for(new_item.key.bytes, new_item.meta.expiry, 0, now),
                ) =>
            {
                Ok(old.handle)
            }
            _ => self.put_in_new_chunk(new_item, self.table.shape_for(new_item), old, now),
        }
    }

    #[inline(never)]
    pub(super) fn put_in_new_chunk(
        &mut self,
        new_item: &NewItem,
        shape: Shape,
        mut old: Option<IndexEntry>,
        now: Now,
    ) -> Result<Handle, Blocked> {
        let key = new_item.key;
        if self.make_room(key.hash, shape, now)? && old.is_some() {
            old = self.table.find(key);
        }
        if old.is_none() && !self.table.index().has_room(key.hash) {
            self.split_full_page(key.hash)?;
        }
        let reads = match old {
            Some(old) => self.table.header(old.handle).reads(),
            // An item that comes from storage has only its mark to show that it was read.
            None => self.table.index().ghost_reads(key.hash).unwrap_or(new_item.meta.marks.fetched.into()),
        };
        let placement =
            QueuePlacement { queue: self.queue_for(key.bytes, new_item.meta.expiry, reads, now), reads };
        let item = match old {
            Some(old) => self.table.replace(old, new_item, shape, placement),
            None => {
                self.tracker.traffic.stored_bytes += shape.size() as u64;
                self.table.insert(new_item, shape, placement)
            }
        };
        self.admitted(shape.band(self.table.classes()), placement.queue, now);
        if self.table.index().is_moving() {
            self.table.advance_index(self.context.options.buckets_per_step);
        }
        Ok(item)
    }
}

fn not_found(miss: Miss) -> Outcome {
    Outcome { miss: Some(miss), ..Outcome::new(Status::NotFound, ClassId::NONE) }
}
