//! The four operations, and what they do when the shard can't finish them under one lock.

use super::memory::PAGE;
use super::request::{Arithmetic, Delete, Fetch, Found, Hit, Miss, Outcome, Status, Store, Wait};
use super::shard::{Blocked, Shard};
use super::table::layout::{Shape, nominal_size};
use super::{Cache, ClassId, Key, Now, Value};

impl Cache {
    /// Calls `on_hit` at most once, under the shard's lock.
    #[inline(always)]
    pub fn fetch(
        &self,
        key: Key,
        fetch: &Fetch,
        now: Now,
        mut on_hit: impl FnMut(Hit),
    ) -> Result<Found, Wait> {
        match self.with_room(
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
        self.lock_key(key, now).tally.note_get(key.bytes, false, now);
        Found::Miss(Miss::Absent)
    }

    /// What a fetch would find in RAM, without any of its effects.
    pub fn peek(&self, key: Key, now: Now) -> Found {
        self.lock_key(key, now).peek(key, now)
    }

    /// Whether an item would be within the size limit.
    #[inline]
    pub fn admits(&self, key: &[u8], flags: u32, value_len: usize) -> bool {
        nominal_size(key.len(), flags, value_len) <= self.context.max_item_size()
    }

    /// The class and size that an item has or would have in RAM.
    pub fn measure(&self, key: &[u8], flags: u32, value_len: usize) -> (ClassId, usize) {
        (
            Shape::of(key, flags, 0, value_len).class_id(&self.context.classes),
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
        match self.with_room(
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
        match self.concatenate(&[value], now) {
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
        let mut shard = self.lock_key(key, now);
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
        self.with_room(key, now, |shard| shard.delete(key, delete, now)).or_else(|blocked| match blocked {
            Blocked::Wait(wait) => Err(wait),
            // With no room for the empty or stale item that was to stay, the whole item goes.
            _ => self.delete(key, &Delete { if_cas: delete.if_cas, ..Delete::default() }, now),
        })
    }

    pub fn arithmetic(&self, key: Key, change: &Arithmetic, now: Now) -> Result<Outcome, Wait> {
        self.with_room(key, now, |shard| shard.arithmetic(key, change, now)).or_else(
            |blocked| match blocked {
                Blocked::Wait(wait) => Err(wait),
                Blocked::NeedsPages if let Some(shortage) = self.in_flight().lack_of_pages(false) => {
                    Err(Wait::Memory(shortage))
                }
                _ => Ok(Outcome::new(Status::NoMemory, ClassId::NONE)),
            },
        )
    }

    /// Runs an operation on a key's shard. Each time it finds no room it is run again from the
    /// start, with one more page from elsewhere than the time before. The pages are handed over under
    /// the lock, so no other thread can take them first.
    #[inline(always)]
    pub(super) fn with_room<T>(
        &self,
        key: Key,
        now: Now,
        mut operation: impl FnMut(&mut Shard) -> Result<T, Blocked>,
    ) -> Result<T, Blocked> {
        let mut attempts = 0;
        let mut shard = self.lock_key(key, now);
        loop {
            match operation(&mut shard) {
                Err(Blocked::NeedsPages) => attempts += 1,
                result => return result,
            }
            drop(shard);
            shard = self.lock_with_pages(key, attempts, now).ok_or(Blocked::NeedsPages)?;
        }
    }

    #[cold]
    fn lock_with_pages(&self, key: Key, attempts: usize, now: Now) -> Option<super::ShardGuard<'_>> {
        // A store needs a few pages at most, but after a flush a presized index needs all of its own.
        let max_attempts = 64 + self.context.index_config.roots;
        let wanted = if attempts <= max_attempts { attempts.min(64) } else { 0 };
        let pages: Vec<_> = (0..wanted).map_while(|_| self.take_page(now)).collect();
        // Even without a page, trying to free one may have freed the chunk that was needed.
        if pages.is_empty() && attempts > 1 {
            return None;
        }
        let mut shard = self.lock_key(key, now);
        shard.table.spare_pages().extend(pages);
        Some(shard)
    }
}
