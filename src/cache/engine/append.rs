//! An append or prepend that is too much copying to do under the shard's lock.
//!
//! The old value is shared, the joined one is made unlocked, and it is stored if the item is still the
//! same. Quick changes by other clients could defeat that for ever, so in the end the copy is made locked.

use crate::cache::memory::PAGE;
use crate::cache::request::{Mode, Outcome, Store};
use crate::cache::shard::{Blocked, Concatenation};
use crate::cache::table::OwnedValue;
use crate::cache::upload;
use crate::cache::{Cache, Key, Now, Value};

/// After losing this many races to other writers of the key, an append copies under the lock, so
/// that it ends.
const UNLOCKED_COPIES: u32 = 3;

fn in_order<'a>(store: &Store, old: &'a OwnedValue, added: Value<'a>) -> [Value<'a>; 2] {
    if store.mode == Mode::Append { [old.as_value(), added] } else { [added, old.as_value()] }
}

impl Cache {
    /// Goes on from [`Blocked::NeedsCopy`], and never returns it.
    #[cold]
    pub(in crate::cache) fn append_large(
        &self,
        key: Key,
        store: &Store,
        added: Value,
        mut old: Box<OwnedValue>,
        now: Now,
    ) -> Result<Outcome, Blocked> {
        let mut losses = 0;
        let mut margin = 2;
        loop {
            let len = old.as_value().byte_len();
            let result = match losses {
                ..UNLOCKED_COPIES => self.append_unlocked(key, store, added, old, now),
                _ => self.append_locked(key, store, added, old, margin, now),
            };
            let Err(Blocked::NeedsCopy(changed)) = result else { return result };
            // Doubled, the margin soon covers any size that the item can grow to.
            margin <<= u32::from(changed.as_value().byte_len() > len + margin * PAGE);
            old = changed;
            losses += 1;
        }
    }

    fn append_unlocked(
        &self,
        key: Key,
        store: &Store,
        added: Value,
        old: Box<OwnedValue>,
        now: Now,
    ) -> Result<Outcome, Blocked> {
        let joined = upload::concatenate(&self.shards, &in_order(store, &old, added), now)
            .map_err(|_| Blocked::NeedsPages)?;
        let concatenation = Concatenation { old, joined };
        self.shards.with_room(key, now, |shard| shard.store(key, store, added, Some(&concatenation), now))
    }

    /// Joins to whatever the item holds by then, unless it has grown by more than `margin` pages.
    pub(in crate::cache) fn append_locked(
        &self,
        key: Key,
        store: &Store,
        added: Value,
        old: Box<OwnedValue>,
        margin: usize,
        now: Now,
    ) -> Result<Outcome, Blocked> {
        let pages_for = |old: &OwnedValue| (old.as_value().byte_len() + added.byte_len()) / PAGE;
        let wanted = (pages_for(&old) + margin).min(self.shards.context.max_item_size() / PAGE);
        let blank = upload::blank_pages(&self.shards, wanted, &in_order(store, &old, added), now);
        let mut blank = Some(blank.map_err(|_| Blocked::NeedsPages)?);
        let mut concatenation = None;
        drop(old);
        self.shards.with_room(key, now, |shard| {
            let old = match shard.store(key, store, added, concatenation.as_ref(), now) {
                Err(Blocked::NeedsCopy(old)) => old,
                result => return result,
            };
            let Some(pages) = blank.take_if(|blank| blank.pages().len() >= pages_for(&old)) else {
                return Err(Blocked::NeedsCopy(old));
            };
            let joined = OwnedValue::copy_into(pages, &in_order(store, &old, added));
            shard.store(key, store, added, Some(concatenation.insert(Concatenation { old, joined })), now)
        })
    }
}
