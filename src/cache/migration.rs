//! Moving items from old tables to the shards while the cache serves. It is how an image is converted to other settings,
//! and how shards are merged and split.
//!
//! Each key is in an old table or in its shard, and never in both. An operation first *pulls* its own key across, so it
//! needn't know of the old tables. Background steps move the rest, and the old tables give back their pages as they
//! empty. When room is short, their items are evicted first, since each queue is moved from its newest end.
//!
//! Whoever moves an item holds its shard's lock, and then the old table's.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::key::{Hash, Hasher, Key};
use super::key_filter::KeyFilter;
use super::memory::{EXTENT_PAGES, PAGE};
use super::restart_limit::RestartLimit;
use super::shard::{Provenance, Shard, ShardContext, ShardGuard};
use super::shard_map::ShardMap;
use super::table::handle::Handle;
use super::table::layout::Metadata;
use super::table::{NewItem, OldTable, OwnedValue, Table, Value, WholeKey};
use super::time::{AccessTime, Now};

/// What one step takes from one table. That is about a quarter of a millisecond's work.
const ITEMS_PER_STEP: usize = 256;
/// Few, since they all come from one queue.
const VICTIMS_PER_STEP: usize = 32;

/// Locks the shard that has a hash.
pub trait Shards {
    fn context(&self) -> &ShardContext;

    fn lock_for(&self, hash: Hash, now: Now) -> ShardGuard<'_>;
}

/// How keys are found in the old tables.
pub struct OldHashing {
    /// None if this program can't hash as the tables' maker did.
    pub hasher: Option<Hasher>,
    pub shard_map: ShardMap,
}

/// What becomes of an item that is taken from an old table.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    /// A client is about to use it.
    Pulled,
    /// It is older than all that came from its queue before it.
    Moved,
    Evicted,
}

/// The old tables, until they are empty.
pub struct Migration {
    /// By their old shard's number. One that an image has lost is missing.
    tables: Box<[Option<Mutex<OldTable>>]>,
    hashing: OldHashing,
    /// If the tables can't be searched, the keys that clients have named. Their old items are never moved.
    named: Option<KeyFilter>,
    /// The flushes that the tables had caught up with.
    generation: u32,
    /// When they were saved, if that is so long ago that their access times would be misread.
    shelved_at: Option<Now>,
    /// What a start holds their items to.
    limit: Option<RestartLimit>,
    /// The tables take turns.
    turn: AtomicUsize,
    /// The fewest pages that have been in use. A client that pulls a key has to evict too when well past this and the limit.
    fewest_in_use: AtomicUsize,
}

impl Migration {
    pub fn new(
        tables: Vec<Option<Table>>,
        hashing: OldHashing,
        generation: u32,
        shelved_at: Option<Now>,
        limit: Option<RestartLimit>,
    ) -> Self {
        /// It errs for one key in 200 once clients have named a million.
        const NAMED_BYTES: usize = 4 << 20;
        let is_searchable = hashing.hasher.is_some();
        let old = |table: Option<Table>| table.map(|table| Mutex::new(OldTable::new(table, is_searchable)));
        Self {
            tables: tables.into_iter().map(old).collect(),
            named: (!is_searchable).then(|| KeyFilter::new(NAMED_BYTES)),
            hashing,
            generation,
            shelved_at,
            limit,
            turn: AtomicUsize::new(0),
            fewest_in_use: AtomicUsize::new(usize::MAX),
        }
    }

    /// Whether the items arrive in the order of their use.
    pub fn keeps_order(&self) -> bool {
        self.named.is_none() && self.tables.iter().all(Option::is_some)
    }

    /// The pages that may be in use beyond the limit. Old tables and new ones both have partly empty pages, and
    /// nothing is evicted for those.
    fn slack(context: &ShardContext) -> usize {
        let limit = context.pool.limit();
        if context.options.tuning.evicts {
            (limit / 32).clamp(EXTENT_PAGES / 2, (32 << 20) / PAGE)
        } else {
            // Under `-M` only what could never fit is evicted.
            limit / 16 + 2 * EXTENT_PAGES
        }
    }

    pub fn is_over_limit(context: &ShardContext) -> bool {
        context.pool.in_use() > context.pool.limit() + Self::slack(context)
    }

    /// Whether pulled items have taken so much more room than they gave up that whoever pulls has to make some.
    pub fn is_over_ceiling(&self, context: &ShardContext) -> bool {
        let pool = &context.pool;
        let allowed = pool.limit() + Self::slack(context);
        let lowest = self.fewest_in_use.fetch_min(pool.in_use(), Relaxed);
        pool.in_use() > lowest.max(allowed).saturating_add(EXTENT_PAGES / 2)
    }

    pub fn pages(&self) -> usize {
        self.tables.iter().flatten().map(|table| table.lock().pages()).sum()
    }

    /// Shows each table that hasn't been flushed. A sum that goes on to the shards counts every item at least once.
    pub fn visit(&self, context: &ShardContext, now: Now, mut visit: impl FnMut(&Table)) {
        self.catch_up(context, now);
        for table in self.tables.iter().flatten() {
            table.lock().table().into_iter().for_each(&mut visit);
        }
    }

    fn catch_up(&self, context: &ShardContext, now: Now) {
        if context.flushes.generation(now) != self.generation {
            self.tables.iter().flatten().for_each(|table| table.lock().flush());
        }
    }

    /// Moves a key's item or flash entry to its shard, if an old table has it.
    pub fn pull(&self, key: Key, shard: &mut Shard, context: &ShardContext, now: Now) {
        self.named.iter().for_each(|named| named.add(key.hash));
        // Only a hash that never changes has flash entries.
        let hash = self.hashing.hasher.as_ref().map_or(key.hash, |hasher| hasher.hash(key.bytes));
        let Some(table) = &self.tables[self.hashing.shard_map.shard(hash)] else { return };
        let table = &mut *table.lock();
        match table.find(Key { hash, ..key }) {
            Some(item) => self.move_item(table, item, key, shard, Fate::Pulled, now),
            None => self.move_entry(table, hash, shard, context),
        }
    }

    /// Moves some items or flash entries, or frees some pages. Says whether there was anything left to do.
    pub fn step(&self, shards: &impl Shards, now: Now) -> bool {
        /// Of a table that has nothing else left.
        const PAGES_PER_STEP: usize = 256;
        self.catch_up(shards.context(), now);
        self.in_turn().any(|table| {
            let items = listed(&mut table.lock(), |table| table.next_items(ITEMS_PER_STEP));
            if !items.is_empty() {
                self.move_listed(table, &items, Fate::Moved, shards, now);
                return true;
            }
            let Some(digests) = table.lock().next_entries() else {
                return table.lock().dismantle(PAGES_PER_STEP);
            };
            for hash in digests.into_iter().map(Hash::from_digest) {
                let mut shard = shards.lock_for(hash, now);
                self.move_entry(&mut table.lock(), hash, &mut shard, shards.context());
            }
            true
        })
    }

    /// Evicts from one table until it has freed a page, or for one step. Says whether it has, or nothing if no table has
    /// an item that may be evicted.
    pub fn evict(&self, shards: &impl Shards, now: Now) -> Option<bool> {
        self.catch_up(shards.context(), now);
        let is_flushed = |table: &Mutex<OldTable>| {
            let table = table.lock();
            table.table().is_none() && table.pages() > 0
        };
        if let Some(flushed) = self.tables.iter().flatten().find(|table| is_flushed(table)) {
            flushed.lock().dismantle(1);
            return Some(true);
        }
        let table = self.in_turn().find(|table| table.lock().has_victims())?;
        let before = table.lock().pages();
        Some((0..2 * ITEMS_PER_STEP / VICTIMS_PER_STEP).any(|_| {
            let victims = listed(&mut table.lock(), |table| table.next_victims(VICTIMS_PER_STEP, now));
            for victim in victims.chunks(1).take_while(|_| table.lock().pages() >= before) {
                self.move_listed(table, victim, Fate::Evicted, shards, now);
            }
            let mut table = table.lock();
            table.shrink_index();
            table.pages() < before
        }))
    }

    /// Every table, starting one further on each time.
    fn in_turn(&self) -> impl Iterator<Item = &Mutex<OldTable>> {
        let (before, after) = self.tables.split_at(self.turn.fetch_add(1, Relaxed) % self.tables.len());
        after.iter().chain(before).flatten()
    }

    fn move_listed(
        &self,
        table: &Mutex<OldTable>,
        items: &[(WholeKey, Handle)],
        fate: Fate,
        shards: &impl Shards,
        now: Now,
    ) {
        for (number, (bytes, handle)) in items.iter().enumerate() {
            let key = Key { bytes, hash: shards.context().hasher.hash(bytes) };
            let old_key = Key {
                hash: self.hashing.hasher.as_ref().map_or(key.hash, |hasher| hasher.hash(bytes)),
                ..key
            };
            let mut shard = shards.lock_for(key.hash, now);
            // The maintainer is busy with this, and the items mustn't take more room than they did.
            if number == 0 && fate == Fate::Moved {
                shard.table.fit_classes();
            }
            let table = &mut *table.lock();
            match table.find_again(old_key, *handle) {
                Some(item) if self.named.as_ref().is_some_and(|named| named.may_have(key.hash)) => {
                    table.remove(item)
                }
                Some(item) => self.move_item(table, item, key, &mut shard, fate, now),
                None => {}
            }
        }
        if fate == Fate::Moved {
            table.lock().shrink_index();
        }
    }

    /// A clean item moves without its record, and is written again if it is evicted.
    fn move_item(&self, from: &mut OldTable, handle: Handle, key: Key, to: &mut Shard, fate: Fate, now: Now) {
        let Some(table) = from.table() else { return };
        let item = table.item(handle);
        let meta = Metadata { accessed: self.access_time(item.meta().accessed), ..item.meta() };
        let meta = self.limit.as_ref().map_or(meta, |limit| limit.apply(key.bytes, meta));
        // A shard that has been flushed since takes nothing from before.
        if to.generation() == self.generation && !meta.expiry.has_passed(now) {
            let copy = item.short_value().is_none().then(|| OwnedValue::of(&item));
            let value = copy
                .as_ref()
                .map_or_else(|| Value::from(item.short_value().unwrap_or_default()), OwnedValue::as_value);
            let provenance = Provenance { header: table.header(handle), prefix: item.prefix() };
            // It fails only if the address space has run out, and the item is then forgotten.
            match (to.import(NewItem { key, meta, value }, Some(provenance), now), fate) {
                (Ok(moved), Fate::Moved) => to.table.requeue_after(moved, None),
                (Ok(moved), Fate::Evicted) => to.evict_imported(moved, now),
                (Ok(_), Fate::Pulled) => {}
                (Err(_), _) => to.note_gone(key.hash),
            }
        } else {
            to.note_gone(key.hash);
        }
        from.remove(handle);
    }

    fn move_entry(&self, from: &mut OldTable, hash: Hash, to: &mut Shard, context: &ShardContext) {
        let entry = context.flash.as_ref().and_then(|log| from.take_entry(hash, log.floor()));
        to.flash_entries().count_lost(from.take_lost());
        if let Some(entry) = entry.filter(|_| to.generation() == self.generation) {
            to.import_entry(entry, true);
        }
    }

    fn access_time(&self, old: AccessTime) -> AccessTime {
        self.shelved_at.map_or(old, |then| AccessTime::from_sixteenths(old.to_sixteenths(then)))
    }
}

/// The items that `pick` gives, with their keys. The table is unlocked before their shards are locked.
fn listed(table: &mut OldTable, pick: impl FnOnce(&mut OldTable) -> Vec<Handle>) -> Vec<(WholeKey, Handle)> {
    let handles = pick(table);
    handles.into_iter().filter_map(|handle| Some((table.table()?.item(handle).key(), handle))).collect()
}
