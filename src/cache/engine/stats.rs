//! What the cache holds and has done, summed over its shards.

use crate::cache::class_id::ClassId;
use crate::cache::class_stats::{ClassStats, ClassSums};
use crate::cache::events::{FlashEvents, ShardEvents};
use crate::cache::shard::Shard;
use crate::cache::table::Table;
use crate::cache::table::flash_entry::FlashTotals;
use crate::cache::table::flash_index::FlashIndex;
use crate::cache::table::usage::DictionaryRefs;
use crate::cache::time::Now;
use crate::cache::{Cache, PAGE};

/// A reading of every shard, each at a slightly different moment. Sizes are in bytes.
#[derive(Default)]
pub struct CacheStats {
    by_class: Vec<ClassStats>,
    /// The pages that hold items, and the free chunks on them.
    pub item_pages: u64,
    pub free_chunks: u64,
    pub events: ShardEvents,
    pub flash_events: FlashEvents,
    pub on_flash: FlashTotals,
    pub index: u64,
    pub index_slots: u64,
    pub index_is_growing: bool,
    pub crawler_is_due: bool,
    pub flash_index: u64,
    /// What the eviction policy remembers.
    pub policy: u64,
    /// The compressed items in RAM, and what is set aside for dictionaries and their sample.
    pub compressed: DictionaryRefs,
    pub compression: u64,
    /// Held by flushed items that haven't been freed yet.
    pub flushed: u64,
    /// The lists that keep track of pages, and the part of the limit that the arena has left to them.
    pub bookkeeping: u64,
    pub left_to_bookkeeping: u64,
    pub limit: u64,
    pub in_use: u64,
    pub in_flight: u64,
    /// How much of the arena has been used and not given back to the system.
    pub touched: u64,
}

/// What is live in the flash log.
#[derive(Default)]
pub struct FlashUsage {
    /// By the region's number since the log began. Regions with nothing live are left out.
    pub regions: ahash::AHashMap<u64, FlashTotals>,
    pub is_index_nearly_full: bool,
}

fn bytes(pages: usize) -> u64 {
    (pages * PAGE) as u64
}

impl FlashUsage {
    fn add_table(&mut self, table: &Table) {
        for (region, totals) in table.flash().into_iter().flat_map(FlashIndex::by_region) {
            if totals.bytes > 0 {
                self.regions.entry(region).or_default().add(totals);
            }
        }
    }
}

impl CacheStats {
    fn add_table(&mut self, table: &Table, classes: &mut ClassSums, now: Now) {
        classes.add_table(table, now);
        self.item_pages += bytes(table.item_pages());
        self.free_chunks += table.classes().all().map(|class| table.slabs().free_bytes(class)).sum::<u64>();
        self.compressed.add(table.usage().total());
        self.on_flash.add(table.flash().map(|flash| flash.live).unwrap_or_default());
        self.index += bytes(table.index_pages());
        self.index_slots += table.index().slots() as u64;
        self.index_is_growing |= table.index().is_growing();
        self.flash_index += bytes(table.flash_index_pages());
        self.bookkeeping += table.overhead() as u64;
    }

    pub fn classes(&self) -> impl Iterator<Item = (ClassId, &ClassStats)> {
        ClassId::all().map(|id| (id, &self.by_class[id.index()]))
    }

    pub fn sum<T: std::iter::Sum>(&self, of: impl Fn(&ClassStats) -> T) -> T {
        self.by_class.iter().map(of).sum()
    }
}

impl Cache {
    pub fn stats(&self, now: Now) -> CacheStats {
        let pool = &self.shards.context.pool;
        let mut stats = CacheStats::default();
        let mut classes = ClassSums::default();
        let _still = self.shards.moving_keys.read();
        self.shards.visit_old_tables(now, |table| stats.add_table(table, &mut classes, now));
        for shard in self.shards.each_shard(now) {
            stats.add_table(&shard.table, &mut classes, now);
            classes.add_events(&shard);
            stats.bookkeeping += Shard::OVERHEAD as u64;
            stats.events += shard.events;
            stats.flash_events += shard.flash_events;
            stats.crawler_is_due |= shard.table.slabs().has_due(now);
            stats.policy += bytes(shard.tracker.pages());
            stats.flushed += bytes(shard.flushed.pages());
        }
        stats.by_class = classes.finish(stats.item_pages / PAGE as u64);
        stats.policy += bytes(self.policy.pages());
        stats.compression = bytes(self.compression.trainer_stats().pages);
        stats.limit = self.shards.memory_limit() as u64;
        stats.left_to_bookkeeping = stats.limit.saturating_sub(bytes(self.shards.context.pages_for_arena()));
        stats.in_use = bytes(pool.in_use());
        stats.in_flight = bytes(pool.in_flight.pages());
        stats.touched = bytes(pool.touched());
        stats
    }

    pub fn flash_usage(&self, now: Now) -> FlashUsage {
        let mut usage = FlashUsage::default();
        let _still = self.shards.moving_keys.read();
        self.shards.visit_old_tables(now, |table| usage.add_table(table));
        for shard in self.shards.each_shard(now) {
            usage.is_index_nearly_full |= shard.table.flash().is_some_and(FlashIndex::is_nearly_full);
            usage.add_table(&shard.table);
        }
        usage
    }

    pub fn reset_counts(&self, now: Now) {
        for mut shard in self.shards.each_shard(now) {
            shard.reset_counts();
        }
        self.shards
            .context
            .reserves
            .iter()
            .for_each(|account| account.yields.store(0, std::sync::atomic::Ordering::Relaxed));
        self.compression.reset_counts();
    }
}
