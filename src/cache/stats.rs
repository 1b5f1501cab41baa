//! What the cache holds and has done, summed over its shards.

use super::class_id::ClassId;
use super::class_stats::{ClassStats, ClassSums};
use super::shard::{FlashEvents, ShardEvents};
use super::table::flash_entry::FlashTotals;
use super::table::usage::DictionaryRefs;
use super::time::Now;
use super::{Cache, PAGE};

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

impl CacheStats {
    pub fn classes(&self) -> impl Iterator<Item = (ClassId, &ClassStats)> {
        ClassId::all().map(|id| (id, &self.by_class[id.index()]))
    }

    pub fn sum<T: std::iter::Sum>(&self, of: impl Fn(&ClassStats) -> T) -> T {
        self.by_class.iter().map(of).sum()
    }
}

impl Cache {
    pub fn stats(&self, now: Now) -> CacheStats {
        let pool = &self.context.pool;
        let bytes = |pages: usize| (pages * PAGE) as u64;
        let mut stats = CacheStats::default();
        let mut classes = ClassSums::default();
        let _still = self.moving_keys.read();
        for shard in self.each_shard(now) {
            let table = &shard.table;
            classes.add(&shard, now);
            stats.item_pages += bytes(table.item_pages());
            stats.free_chunks +=
                table.classes().all().map(|class| table.slabs().free_bytes(class)).sum::<u64>();
            stats.events += shard.events;
            stats.compressed.add(table.usage().total());
            stats.flash_events += shard.flash_events;
            let on_flash = table.flash().map(|flash| flash.live).unwrap_or_default();
            stats.on_flash.add(on_flash);
            stats.index += bytes(table.index_pages());
            stats.index_slots += table.index().slots() as u64;
            stats.index_is_growing |= table.index().is_growing();
            stats.crawler_is_due |= table.slabs().has_due(now);
            stats.flash_index += bytes(table.flash_index_pages());
            stats.policy += bytes(shard.tracker.pages());
            stats.flushed += bytes(shard.flushed_pages());
            stats.bookkeeping += table.overhead() as u64;
        }
        stats.by_class = classes.finish(stats.item_pages / PAGE as u64);
        stats.policy += bytes(self.policy_report.lock().pages);
        stats.compression = bytes(self.compression.trainer_stats().pages);
        stats.limit = self.memory_limit() as u64;
        stats.left_to_bookkeeping = stats.limit.saturating_sub(bytes(self.context.pages_for_arena()));
        stats.in_use = bytes(pool.in_use());
        stats.in_flight = bytes(pool.in_flight.pages());
        stats.touched = bytes(pool.touched());
        stats
    }

    pub fn flash_usage(&self, now: Now) -> FlashUsage {
        let mut usage = FlashUsage::default();
        let _still = self.moving_keys.read();
        for shard in self.each_shard(now) {
            let Some(index) = shard.table.flash() else { continue };
            usage.is_index_nearly_full |= index.is_nearly_full();
            let regions: Vec<_> = index.by_region().filter(|(_, totals)| totals.bytes > 0).collect();
            drop(shard);
            for (region, totals) in regions {
                usage.regions.entry(region).or_default().add(totals);
            }
        }
        usage
    }

    pub fn reset_counts(&self, now: Now) {
        for mut shard in self.each_shard(now) {
            shard.reset_counts();
        }
        self.context
            .reserves
            .iter()
            .for_each(|account| account.yields.store(0, std::sync::atomic::Ordering::Relaxed));
        self.compression.reset_counts();
    }
}
