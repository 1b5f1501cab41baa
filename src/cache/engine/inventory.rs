//! What a cache holds, in enough detail to tell whether other settings would have room for it.

use std::collections::BTreeMap;

use crate::cache::memory::PAGE;
use crate::cache::memory::classes::{Class, Classes};
use crate::cache::shard::budget::MemoryBudget;
use crate::cache::{Cache, CacheOptions, Now, Scan};

/// Amounts are in bytes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inventory {
    pub limit: usize,
    pub in_use: usize,
    pub index: usize,
    pub items: usize,
    pub items_on_flash: usize,
    /// What the chunks of the sample take in the cache's own classes.
    pub sample_room: usize,
    /// For a sample of the items, what each has in its own chunk: first those that are all there, then the others.
    pub sample: [Vec<usize>; 2],
}

/// Less than this share of the items is within what an estimate can tell.
const TOLERANCE: f64 = 0.03;

impl Cache {
    /// It must not be migrating.
    pub fn inventory(&self, now: Now) -> Inventory {
        const SAMPLE: usize = 1000;
        /// Should most of its items have expired.
        const MOST_STEPS: usize = 64;
        let (mut scan, mut sample) = (Scan::default(), [Vec::new(), Vec::new()]);
        for _ in 0..MOST_STEPS {
            let has_more = self.shards.scan(&mut scan, now, |item| {
                sample[usize::from(item.short_value().is_none())].push(item.chunk_len())
            });
            if !has_more || sample.iter().map(Vec::len).sum::<usize>() >= SAMPLE {
                break;
            }
        }
        let stats = self.stats(now);
        Inventory {
            limit: self.shards.memory_limit(),
            in_use: (stats.in_use - stats.flushed) as usize,
            index: stats.index as usize,
            items: stats.sum(|class| class.item_count()) as usize,
            items_on_flash: stats.on_flash.only_on_flash() as usize,
            sample_room: room_for(&sample, &self.options().classes()),
            sample,
        }
    }
}

/// Small items that are no larger than the mean of their class get an exact-fit one.
fn room_for([small, large]: &[Vec<usize>; 2], classes: &Classes) -> usize {
    let mut totals = BTreeMap::<Class, (usize, usize)>::new();
    for &len in small {
        let (sum, count) = totals.entry(classes.fitting(len)).or_default();
        (*sum, *count) = (*sum + len, *count + 1);
    }
    let fixed = |&len: &usize| classes.chunk_size(classes.fitting(len));
    let best_fit = |len: &usize| {
        let (sum, count) = totals[&classes.fitting(*len)];
        Some(sum.div_ceil(count)).filter(|mean| mean >= len).unwrap_or(fixed(len))
    };
    small.iter().map(best_fit).chain(large.iter().map(fixed)).map(|chunk| PAGE / (PAGE / chunk)).sum()
}

impl Inventory {
    /// Why a cache with these options would lose items, if it would. One with a lower limit is meant to.
    pub fn loss_under(&self, options: &CacheOptions, has_flash: bool) -> Option<String> {
        if options.memory < self.limit {
            return None;
        }
        let sampled = self.sample.iter().map(Vec::len).sum::<usize>().max(1);
        let growth = room_for(&self.sample, &options.classes()) as f64 - self.sample_room as f64;
        let shards = options.shard_count();
        let presized = MemoryBudget::new(options, shards, has_flash).index_roots * shards * PAGE;
        let needed = (self.in_use + presized.saturating_sub(self.index)) as f64
            + growth * self.items as f64 / sampled as f64;
        // What RAM has no room for goes to flash.
        let (lost, cause) = if has_flash {
            let room = options.flash_index_capacity() as f64;
            (1.0 - room / self.items_on_flash as f64, "the items on flash, for lack of room in its index")
        } else {
            (1.0 - options.memory as f64 / needed, "the items, since -f, -n or hashpower takes more room")
        };
        (lost > TOLERANCE).then(|| format!("these settings would lose about {:.0}% of {cause}", lost * 100.0))
    }
}
