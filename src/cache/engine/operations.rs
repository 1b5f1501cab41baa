//! The four operations, and what they do when the shard can't finish them under one lock.

use crate::cache::memory::PAGE;
use crate::cache::request::{Arithmetic, Delete, Fetch, Found, Hit, Miss, Outcome, Status, Store, Wait};
use crate::cache::shard::Blocked;
use crate::cache::table::layout::{Shape, nominal_size};
use crate::cache::upload;
use crate::cache::{Cache, ClassId, Item, Key, Now, Value};

impl Cache {
    /// Calls `on_hit` at most once, under the shard's lock.
    #[inline(always)]
    pub fn fetch(
        &self,
        key: Key,
        fetch: &Fetch,
        now: Now,
        mut on_hit: impl FnMut(Hit, Item),
    ) -> Result<Found, Wait> {
        match self.shards.with_room(
            key,
            now,
            #[inline(always)]
            |shard| shard.fetch(key, fetch, now, &mut on_hit),
        ) {
            Ok(found) => Ok(found),
            Err(Blocked::Wait(wait)) => Err(wait),
            Err(_) => Ok(self.miss_without_room(key, now)),
        }
    }

    /// Ends a fetch that was to create its item, and couldn't.
    #[cold]
    fn miss_without_room(&self, key: Key, now: Now) -> Found {
        self.shards.lock_key(key, now).tally.note_get(key.bytes, false, now);
        Found::Miss(Miss::Absent)
    }

    /// What a fetch would find in RAM, without any of its effects.
    pub fn peek(&self, key: Key, now: Now) -> Found {
        self.shards.lock_key(key, now).peek(key, now)
    }

    /// Whether an item would be within the size limit.
    #[inline]
    pub fn admits(&self, key: &[u8], flags: u32, value_len: usize) -> bool {
        self.shards.context.admits(key, flags, value_len)
    }

    /// The class and size that an item has or would have in RAM.
    pub fn measure(&self, key: &[u8], flags: u32, value_len: usize) -> (ClassId, usize) {
        (
            Shape::of(key, flags, 0, value_len).class_id(&self.shards.context.classes),
            nominal_size(key.len(), flags, value_len),
        )
    }

    #[inline(always)]
    pub fn store(&self, key: Key, store: &Store, value: Value, now: Now) -> Result<Outcome, Wait> {
        if !self.admits(key.bytes, store.flags, value.byte_len()) {
            return Ok(self.refuse(key, store, value.byte_len(), Status::TooLarge, now));
        }
        if value.rest.len() >= PAGE {
            return self.store_unpaged(key, store, value, now);
        }
        match self.shards.with_room(
            key,
            now,
            #[inline(always)]
            |shard| shard.store(key, store, value, None, now),
        ) {
            Ok(outcome) => Ok(outcome),
            Err(blocked) => self.finish_store(key, store, value, blocked, now),
        }
    }

    /// Stores a large value that isn't in pages yet.
    #[inline(never)]
    fn store_unpaged(&self, key: Key, store: &Store, value: Value, now: Now) -> Result<Outcome, Wait> {
        match upload::concatenate(&self.shards, &[value], now) {
            Ok(paged) => self.store(key, store, paged.as_value(), now),
            Err(_) => self.finish_store(key, store, value, Blocked::NeedsPages, now),
        }
    }

    #[cold]
    fn finish_store(
        &self,
        key: Key,
        store: &Store,
        value: Value,
        blocked: Blocked,
        now: Now,
    ) -> Result<Outcome, Wait> {
        let result = match blocked {
            Blocked::NeedsCopy(old) => self.append_large(key, store, value, old, now),
            blocked => Err(blocked),
        };
        result.or_else(|blocked| match blocked {
            Blocked::Wait(wait) => Err(wait),
            Blocked::NeedsPages
                if let Some(shortage) = self.in_flight().lack_of_pages(value.chain.is_some()) =>
            {
                Err(Wait::Memory(shortage))
            }
            _ => Ok(self.refuse(key, store, value.byte_len(), Status::NoMemory, now)),
        })
    }

    /// Ends a store whose value can't be kept. A client that sets a key means its old value to be
    /// gone, so it goes all the same.
    #[cold]
    pub fn refuse(&self, key: Key, store: &Store, value_len: usize, status: Status, now: Now) -> Outcome {
        let mut shard = self.shards.lock_key(key, now);
        let class = shard.table.class_id_for(Shape::of(key.bytes, store.flags, 0, value_len));
        if status == Status::NoMemory {
            shard.events_of(class).outofmemory += 1;
        }
        if !store.is_copy {
            shard.note_gone(key.hash);
        }
        if store.is_unconditional() {
            // A plain delete never stalls.
            let _ = shard.delete(key, &Delete::default(), now);
        }
        Outcome::new(status, class)
    }

    pub fn delete(&self, key: Key, delete: &Delete, now: Now) -> Result<Outcome, Wait> {
        self.shards.with_room(key, now, |shard| shard.delete(key, delete, now)).or_else(|blocked| {
            match blocked {
                Blocked::Wait(wait) => Err(wait),
                // With no room for the empty or stale item that was to stay, the whole item goes.
                _ => self.delete(key, &Delete { if_cas: delete.if_cas, ..Delete::default() }, now),
            }
        })
    }

    pub fn arithmetic(&self, key: Key, change: &Arithmetic, now: Now) -> Result<Outcome, Wait> {
        self.shards.with_room(key, now, |shard| shard.arithmetic(key, change, now)).or_else(|blocked| {
            match blocked {
                Blocked::Wait(wait) => Err(wait),
                Blocked::NeedsPages if let Some(shortage) = self.in_flight().lack_of_pages(false) => {
                    Err(Wait::Memory(shortage))
                }
                _ => Ok(Outcome::new(Status::NoMemory, ClassId::NONE)),
            }
        })
    }
}
