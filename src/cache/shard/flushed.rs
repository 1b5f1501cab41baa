//! The tables that flushes have set aside, until their pages are freed.

use crate::cache::events::EventsByClass;
use crate::cache::key::Key;
use crate::cache::table::Table;
use crate::cache::table::queues::Queue;
use crate::cache::time::Now;

/// Flushes may come faster than tables are freed.
const MAX_TABLES: usize = 4;

/// Flushed items stay this many seconds, unless their room is needed, so that `get_flushed` can count the clients that still
/// ask for them.
const STAY_SECS: u32 = 5;

/// One shard's, newest last.
#[derive(Default)]
pub struct FlushedTables {
    tables: Vec<Table>,
    /// When the newest was flushed, while it can still be searched.
    whole_since: Option<u32>,
}

impl FlushedTables {
    pub fn add(&mut self, mut table: Table, events: &mut EventsByClass, now: Now) {
        if self.tables.len() == MAX_TABLES {
            self.tables.sort_by_key(|table| std::cmp::Reverse(table.pages()));
            self.drop_last(events);
        }
        table.release_reserves();
        self.tables.push(table);
        self.whole_since = Some(now.secs);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub fn pages(&self) -> usize {
        self.tables.iter().map(Table::pages).sum()
    }

    /// Whether they should be left alone, unless their room is needed.
    pub fn may_stay(&self, now: Now) -> bool {
        self.tables.len() == 1 && self.whole_since.is_some_and(|secs| now.secs < secs + STAY_SECS)
    }

    /// Whether the last flush has hidden an item with this key.
    pub fn has(&self, key: Key) -> bool {
        self.whole_since.and(self.tables.last()).is_some_and(|table| table.find(key).is_some())
    }

    /// The same, and the key goes, so that its item counts as flushed once, as an expired one does.
    #[inline]
    pub fn take(&mut self, key: Key) -> bool {
        let Some(table) = self.whole_since.and(self.tables.last_mut()) else { return false };
        table.find(key).map(|entry| table.hide(key.hash, entry)).is_some()
    }

    /// Frees about so many pages. Says whether there were any.
    pub fn free(&mut self, pages: usize, events: &mut EventsByClass) -> bool {
        self.whole_since = None;
        let Some(table) = self.tables.last_mut() else { return false };
        if !table.dismantle(pages) {
            self.drop_last(events);
        }
        true
    }

    fn drop_last(&mut self, events: &mut EventsByClass) {
        let Some(table) = self.tables.pop() else { return };
        for band in table.bands() {
            let items: u32 = Queue::ALL.map(|queue| table.queue(band, queue).len).iter().sum();
            events[table.classes().id_of_band(band).index()].reclaimed += u64::from(items);
        }
    }
}
