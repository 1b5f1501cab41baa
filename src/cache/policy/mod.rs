//! The learner's thread: it gathers what the shards have seen, and gives them a new policy. It holds its own lock
//! throughout, and one shard's at a time.
//!
//! [`super::learning`] has the arithmetic. Between its epochs, the [`family_sampler`] finds the families.

mod family_sampler;
mod family_stats;
mod report;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use self::family_sampler::{FamilySampler, visit_sample};
use self::report::PolicyReport;
use crate::cache::families::KeyPattern;
use crate::cache::learning::{
    ByClass, Epoch, KeySample, Learner, PolicyBudget, ReadHistory, Sizing, SlabClass, Traffic, turnovers,
};
use crate::cache::memory::Chain;
use crate::cache::shard::Shard;
use crate::cache::shard_set::ShardSet;
use crate::cache::{Now, PAGE};

pub use self::family_stats::FamilyStats;
#[cfg(test)]
pub use self::family_stats::ReserveStats;
pub use self::report::FlashPick;

/// Keeps the shards' policy and families up to date.
pub struct PolicyKeeper {
    shards: Arc<ShardSet>,
    /// Taken before any shard's lock.
    learner: Mutex<Learner>,
    /// Taken under the learner's lock. It outlasts the learner, which starts afresh with each new limit.
    sampler: Mutex<FamilySampler>,
    report: Arc<Mutex<PolicyReport>>,
}

impl PolicyKeeper {
    pub(super) fn new(shards: Arc<ShardSet>) -> Self {
        let report = Arc::<Mutex<PolicyReport>>::default();
        let sampler = Mutex::new(FamilySampler::new(shards.clone(), report.clone()));
        Self { shards, learner: Mutex::default(), sampler, report }
    }

    /// Learns from the traffic since the last epoch, if there has been enough. Says when to ask again.
    pub fn learn(&self, now: Now) -> Duration {
        /// The shards have only a part of the items until a migration is over.
        const AFTER_MIGRATION: Duration = Duration::from_millis(100);
        if self.shards.is_migrating() {
            return AFTER_MIGRATION;
        }
        let mut learner = self.learner.lock();
        let limit = self.shards.context.target_limit.load(Relaxed);
        if (learner.limit, learner.shards) != (limit, self.shards.count()) {
            self.resize_policy(&mut learner, limit, now);
        }
        let mut traffic = Traffic::default();
        let mut items = 0;
        for shard in self.shards.each_shard(now) {
            traffic += shard.tracker.traffic;
            items += shard.table.len();
        }
        let pause = learner.wait(traffic, items, self.shards.context.pool.in_use(), limit, now);
        let mut sampler = self.sampler.lock();
        if pause.is_none() {
            sampler.note_epoch(turnovers(traffic, items, limit), traffic.stored_bytes);
        }
        sampler.step(&mut learner, now);
        if pause.is_none() {
            self.take_epoch(&mut learner, limit, now);
        }
        let mut report = self.report.lock();
        report.sizing = learner.sizing;
        report.pages = learner.pages();
        pause.unwrap_or_default()
    }

    fn take_epoch(&self, learner: &mut Learner, limit: usize, now: Now) {
        let mut epoch = Epoch::default();
        let mut is_flat = false;
        let mut other_pages = learner.pages();
        for mut shard in self.shards.each_shard(now) {
            let Shard { tracker, tally, .. } = &mut *shard;
            epoch.add(tracker, tally, now);
            epoch.items += shard.table.len();
            epoch.item_bytes += shard.table.totals().all_bytes();
            epoch.held += (shard.table.pages() - shard.table.flash_index_pages()) * PAGE;
            other_pages += shard.tracker.pages() + shard.table.flash_index_pages();
            is_flat = !shard.tuning.segmented;
            shard.yield_to_waiters();
        }
        other_pages += self.shards.context.compression_pages.load(Relaxed);
        let capacity =
            limit.min(self.shards.context.pages_for_arena()).saturating_sub(other_pages).max(1) * PAGE;
        let policy = learner.finish(epoch, capacity, is_flat, now).map(Arc::new);
        for mut shard in self.shards.each_shard(now) {
            // The mode may have changed since the epoch began.
            let new = policy.clone().filter(|_| is_flat != shard.tuning.segmented);
            // Even the old one is set again: ranks fall with age, and a shard that stores nothing wouldn't tell the others.
            let policy = new.unwrap_or_else(|| shard.tracker.policy.clone());
            shard.set_policy(policy, now);
        }
        self.report.lock().protection = policy.map(|policy| policy.protection).unwrap_or_default();
    }

    /// Starts learning afresh, in the pages that suit a new limit. While the cache is still on its way
    /// down to that limit, it only gives up the old pages. What was learned for one limit doesn't hold for another.
    fn resize_policy(&self, learner: &mut Learner, limit: usize, now: Now) {
        *learner = Learner::default();
        let shards = self.shards.count();
        for mut shard in self.shards.each_shard(now) {
            shard.tracker.sample = None;
            shard.set_policy(Arc::default(), now);
        }
        if self.shards.context.pool.limit() > limit || self.shards.context.pool.in_use() > limit {
            return;
        }
        let Some(budget) = PolicyBudget::new(limit, shards) else {
            learner.limit = limit;
            learner.shards = shards;
            return;
        };
        // Nothing is evicted for the policy's sake until a store would evict something anyway.
        let has_stores = self.shards.each_shard(now).any(|shard| shard.tracker.traffic.stored_bytes > 0);
        let take_page =
            || if has_stores { self.shards.take_page(now) } else { self.shards.context.pool.take() };
        let take = |pages: usize| {
            let mut chain = Chain::new(self.shards.context.pool.clone());
            for _ in 0..pages {
                chain.push(take_page()?);
            }
            Some(chain)
        };
        let samples: Option<Vec<_>> = (0..shards).map(|_| take(budget.sample_pages)).collect();
        // There may be no pages yet, and the next epoch tries again.
        let Some((samples, history)) = samples.zip(take(ReadHistory::PAGES)) else { return };
        for (mut shard, pages) in self.shards.each_shard(now).zip(samples) {
            shard.tracker.sample = Some(KeySample::new(pages, budget.bytes_per_key));
        }
        let held = self.held_by_slab_class(now);
        *learner = Learner::new(limit, shards, budget, ReadHistory::new(history), held, now);
    }

    /// Estimates the memory that memcached would need for the items that are here.
    fn held_by_slab_class(&self, now: Now) -> ByClass<f32> {
        const PICKS: usize = 4096;
        let mut held = [0.0; _];
        visit_sample(&self.shards, PICKS, &mut fastrand::Rng::with_seed(0), now, |item, weight| {
            let class = SlabClass::of(item.plain_size());
            held[class.index()] += weight as f32 * class.footprint(item.size());
        });
        held
    }

    /// Starts with these families, and those of the reserves.
    pub(super) fn restore_families(&self, patterns: &[KeyPattern], now: Now) {
        let mut learner = self.learner.lock();
        self.sampler.lock().restore(patterns, &mut learner, now);
    }

    pub(super) fn patterns(&self) -> Vec<KeyPattern> {
        self.report.lock().families.patterns().map(|(_, pattern)| pattern.clone()).collect()
    }

    /// Those of the learner itself. Each shard has more, for its sample.
    pub(super) fn pages(&self) -> usize {
        self.report.lock().pages
    }

    pub fn set_flash_sample(&self, sample: Vec<FlashPick>) {
        self.report.lock().on_flash = Arc::new(sample);
    }

    /// Largest first. The rest is always among them.
    pub fn family_stats(&self, now: Now) -> Vec<FamilyStats> {
        let report = self.report.lock().clone();
        family_stats::collect(&self.shards, &report, now)
    }

    /// As of the last epoch.
    pub fn sizing(&self) -> Sizing {
        self.report.lock().sizing
    }
}
