//! A shard: a share of the keys, and all that is decided under its lock.
//!
//! [`operations`] reads and changes items, through [`writes`]. When a store needs room, [`room`] finds it, and asks
//! an [`Evictor`] which items to give up. [`lru`] notes uses,
//! [`flash`] moves items to and from the flash log, [`import`] takes in those that come from elsewhere, and [`maintenance`]
//! is the background steps. The data itself is in the shard's [`Table`], which it lends to the types that have a job of their
//! own: [`flash_entries`], [`upkeep`], [`shrink`] and [`queue_sort`].

pub mod budget;
mod context;
mod deleted_prefixes;
mod flash;
mod flash_copies;
mod flash_entries;
mod flush;
mod flushed;
mod guard;
mod import;
mod lru;
mod maintenance;
mod operations;
mod queue_sort;
mod room;
mod shrink;
mod upkeep;
mod writes;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::flash_entries::{FlashEntries, Lookup};
use self::flushed::FlushedTables;
use self::shrink::ShrinkCursor;
use self::upkeep::Upkeep;
use crate::cache::changed_keys::ChangedKeys;
use crate::cache::class_id::ClassId;
use crate::cache::events::{ClassEvents, EventsByClass, FlashEvents, ShardEvents};
use crate::cache::eviction::{Evictor, SearchState, ShardParts};
use crate::cache::families::FamilyTally;
use crate::cache::key::{Hash, Key};
use crate::cache::learning::{AccessTracker, Policy};
use crate::cache::options::Tuning;
use crate::cache::origin::RecentMisses;
use crate::cache::request::{Found, Miss, Wait};
use crate::cache::table::flash_index::FlashIndex;
use crate::cache::table::index::IndexEntry;
use crate::cache::table::{OwnedValue, Table, TableView};
use crate::cache::time::Now;

pub use self::context::{SHARD_PAGES, ShardContext};
pub use self::deleted_prefixes::DeletedPrefix;
pub use self::guard::ShardGuard;
pub use self::import::Provenance;
pub use self::lru::Use;
pub use self::operations::Concatenation;
pub use self::queue_sort::QueueSort;
pub use self::room::ReclaimResult;

/// Why an operation has to leave the lock before it can finish. It has changed nothing visible.
pub enum Blocked {
    Wait(Wait),
    /// The shard needs pages from elsewhere.
    NeedsPages,
    /// The record is corrupt, or its item is too large for the settings.
    BadRecord,
    /// This old value must be joined with the new one, which is too much copying to do locked.
    NeedsCopy(Box<OwnedValue>),
}

/// One [`Table`], with the state that the policies keep about it. It is reached through a
/// [`ShardGuard`], and so has always caught up with the latest flush.
///
/// Its large arrays are boxed, so that what every request reads lies close together.
///
/// Its methods never wait and never lock another shard. One that would have to returns [`Blocked`],
/// and the [`Cache`](super::Cache) sees to the cause and calls it again.
#[repr(C)]
pub struct Shard {
    // What every store writes comes first, so that it shares two cache lines with the lock.
    /// CAS values that this shard has taken from the shared counter and not used yet.
    cas_values: Range<u64>,
    pub events: ShardEvents,
    pub tally: FamilyTally,
    /// The flushes that it has caught up with.
    generation: u32,
    pub table: Table,
    /// Some of its keys may still be in old tables. See [`crate::cache::migration`].
    pub is_migrating: bool,
    /// It may borrow pages beyond the limit, for an item that will soon leave again or whose old place is about to be freed.
    is_borrowing: bool,
    pub flushed: FlushedTables,
    /// Empty while the shard is unlocked.
    flash_copies: Vec<flash_copies::FlashCopy>,
    pub(in crate::cache) changed_keys: Option<Arc<ChangedKeys>>,
    pub tuning: Tuning,
    pub tracker: AccessTracker,
    misses: RecentMisses,
    /// Of new items, which the [clock](ShardContext::use_clock) has yet to be told of.
    new_bytes: usize,
    search: SearchState,
    upkeep: Upkeep,
    shrink: ShrinkCursor,
    is_crawling: bool,
    pub flash_events: FlashEvents,
    pub class_events: Box<EventsByClass>,
    pub evicted_time: [u32; ClassId::COUNT],
    number: usize,
    view: Arc<TableView>,
    context: Arc<ShardContext>,
}

impl Shard {
    /// Its bytes on the heap, besides its table's.
    pub const OVERHEAD: usize = size_of::<Self>() + size_of::<EventsByClass>() + RecentMisses::OVERHEAD;

    pub fn new(number: usize, view: Arc<TableView>, context: Arc<ShardContext>) -> Self {
        Self {
            generation: 0,
            table: new_table(&context, &view),
            is_migrating: false,
            is_borrowing: false,
            flushed: FlushedTables::default(),
            cas_values: 0..0,
            flash_copies: Vec::new(),
            changed_keys: None,
            tuning: context.options.tuning,
            tracker: AccessTracker::default(),
            tally: FamilyTally::new(number, context.max_shards()),
            misses: RecentMisses::default(),
            new_bytes: 0,
            search: SearchState::new(number),
            upkeep: Upkeep::default(),
            shrink: ShrinkCursor::default(),
            is_crawling: false,
            events: ShardEvents::default(),
            flash_events: FlashEvents::default(),
            class_events: Box::new([ClassEvents::default(); ClassId::COUNT]),
            evicted_time: [0; ClassId::COUNT],
            number,
            view,
            context,
        }
    }

    /// Takes in the flushes and dropped regions of flash since the shard was last locked.
    #[inline(always)]
    pub fn catch_up(&mut self, context: &ShardContext, now: Now) {
        let generation = context.flushes.generation(now);
        if generation != self.generation {
            self.flush(generation, now);
        }
        if context.flash.is_some() {
            self.flash_entries().catch_up();
        }
    }

    #[cold]
    fn flush(&mut self, generation: u32, now: Now) {
        self.generation = generation;
        let old = self.replace_table();
        self.flushed.add(old, &mut self.class_events, now);
        if let Some(sample) = &mut self.tracker.sample {
            sample.forget_keys(now);
        }
        self.evictor(now).refresh();
    }

    #[inline]
    pub fn evictor(&mut self, now: Now) -> Evictor<'_> {
        let parts = ShardParts {
            table: &mut self.table,
            events: &mut self.class_events,
            tracker: &self.tracker,
            families: self.tally.families(),
            tuning: self.tuning,
            has_flushed: !self.flushed.is_empty(),
            shards: self.context.shard_count(),
        };
        Evictor::new(parts, &mut self.search, &self.context.ranks, now)
    }

    #[inline]
    pub fn flash_entries(&mut self) -> FlashEntries<'_> {
        FlashEntries::new(&mut self.table, &mut self.flash_events, &self.context)
    }

    /// With the default policy, it goes by age alone.
    pub fn set_policy(&mut self, policy: Arc<Policy>, now: Now) {
        self.context.use_clock.set_period_millis(policy.scores.burst_millis);
        self.tracker.policy = policy;
        self.evictor(now).refresh();
    }

    #[inline]
    pub fn number(&self) -> usize {
        self.number
    }

    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Starts again with an empty table, and returns the old one.
    fn replace_table(&mut self) -> Table {
        let _change = self.view.versions.change_all();
        self.table.detach_view();
        self.view.set_generation(self.generation);
        let mut table = new_table(&self.context, &self.view);
        table.set_prefixes(self.tally.families().prefixes());
        std::mem::replace(&mut self.table, table)
    }

    /// The pages that its indexes take as soon as it stores anything.
    pub fn missing_roots(&self) -> usize {
        let is_in_use = self.number < self.context.shard_count();
        let on_flash = self.table.flash().map_or(0, FlashIndex::missing_roots);
        if is_in_use { self.table.index().missing_roots() + on_flash } else { 0 }
    }

    /// Finds a live item in RAM. An expired one is freed on the way.
    #[inline(always)]
    fn find(&mut self, key: Key, now: Now) -> Result<IndexEntry, Miss> {
        match self.table.find(key) {
            Some(entry) if !self.table.header(entry.handle).expiry().has_passed(now) => Ok(entry),
            Some(entry) => {
                self.expire(key.hash, entry);
                Err(Miss::Expired)
            }
            None if self.flushed.take(key) => Err(Miss::Flushed),
            None => Err(Miss::Absent),
        }
    }

    pub fn peek(&self, key: Key, now: Now) -> Found {
        match self.table.find(key).map(|entry| self.table.item(entry.handle)) {
            Some(item) if item.meta().expiry.has_passed(now) => Found::Miss(Miss::Expired),
            Some(item) => Found::of(&item),
            None if self.flushed.has(key) => Found::Miss(Miss::Flushed),
            None => Found::Miss(Miss::Absent),
        }
    }

    /// Like [`Shard::find`], but it looks in the flash index too.
    #[inline(always)]
    fn look_up(&mut self, key: Key, now: Now) -> Lookup {
        match self.find(key, now) {
            Ok(entry) => Lookup::InRam(entry),
            Err(miss) if self.table.flash().is_some() => self.flash_entries().look_up(key, miss, now),
            Err(miss) => Lookup::Missing(miss),
        }
    }

    /// The key's latest state, which a client may have given it, is no longer an item in RAM.
    #[inline]
    pub fn note_gone(&self, hash: Hash) {
        if let Some(keys) = &self.changed_keys {
            keys.add(hash);
        }
    }

    /// Values stay as small as memcached's, since some clients keep them in 32 bits. They are taken
    /// from the shared counter in runs, so that its cache line is seldom written.
    #[inline]
    fn next_cas(&mut self, chosen: Option<u64>) -> u64 {
        const RUN: u64 = 1024;
        let generated = self.cas_values.next().unwrap_or_else(|| {
            let first = self.context.last_cas.fetch_add(RUN, Relaxed) + 1;
            self.cas_values = first + 1..first + RUN;
            first
        });
        if self.context.options.uses_cas { chosen.unwrap_or(generated) } else { 0 }
    }

    #[inline]
    pub fn events_of(&mut self, class: ClassId) -> &mut ClassEvents {
        &mut self.class_events[class.index()]
    }

    pub fn reset_counts(&mut self) {
        (self.events, self.flash_events) = Default::default();
        self.class_events.fill(ClassEvents::default());
        self.evicted_time.fill(0);
        self.tally.reset_counts();
    }
}

fn new_table(context: &ShardContext, view: &Arc<TableView>) -> Table {
    let ShardContext { classes, index_config, hasher, pool, reserves, .. } = context;
    let mut table = Table::new(
        classes.clone(),
        *index_config,
        hasher.clone(),
        view.clone(),
        pool.clone(),
        reserves.clone(),
    );
    let log = context.flash.as_ref();
    table.replace_flash(
        log.map(|log| FlashIndex::new(context.flash_index_pages(), log.floor(), log.region_len())),
    );
    table
}
