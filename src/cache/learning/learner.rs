//! When to learn, how fast to forget, and how much memory to do it in.

use std::time::Duration;

use super::cells::{self, OVERHEAD};
use super::history::{Decay, ReadHistory};
use super::observations::Traffic;
use super::policy::{LeastKept, Policy};
use super::protection::{ProtectedAges, Protection};
use super::sample::{KEYS_PER_PAGE, Observed};
use super::scores::Scores;
use super::shadow::{ByClass, Shadow};
use super::sizing::{self, Cutoffs, HitRatioCurve, Sizing};
use super::tracker::AccessTracker;
use super::verdicts::Verdicts;
use crate::cache::families::FamilyTally;
use crate::cache::memory::PAGE;
use crate::cache::time::Now;

/// The learner's unit of time is the *turnover*: the traffic that stores as many bytes as the cache
/// holds. A cache that seldom misses would never turn over, so this many requests for each item also
/// count as one.
const REQUESTS_PER_ITEM: f32 = 8.0;

/// A cache of a few large items turns over too fast to learn from, so a turnover takes at least this many.
const FEWEST_REQUESTS: f32 = 1024.0;

/// What was learned loses half of its weight in this many turnovers.
const HALF_LIFE: f32 = 0.5;

/// A small sample needs a longer half-life. While traffic is steady, that is the time in which this many sampled
/// keys pass through the cache, but at most this many turnovers.
const STEADY_HALF_LIFE_KEYS: f32 = 4000.0;
const LONGEST_HALF_LIFE: f32 = 2.0;

/// An epoch is due after this many turnovers, or after a second with any request in it.
const EPOCH: f32 = 1.0 / 16.0;
const EPOCH_MILLIS: u64 = 1000;

/// How long the learner may sleep: little enough that it notices a burst of traffic.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);

/// How the policy's pages are shared.
#[derive(Clone, Copy, PartialEq)]
pub struct PolicyBudget {
    pub sample_pages: usize,
    pub bytes_per_key: u64,
}

impl PolicyBudget {
    /// Takes at most 2% of `limit` pages. Gives nothing if that leaves a shard no page for keys.
    pub fn new(limit: usize, shards: usize) -> Option<Self> {
        /// The sample reaches this many times as far as the cache. With less, items that pay only in a
        /// larger cache look as if they never did.
        const REACH: usize = 8;
        /// More keys than this would make an epoch slower and the scores no better.
        const ENOUGH_KEYS: usize = 64 << 10;
        // A shard's first page is for its counts.
        let affordable = ((limit / 50).checked_sub(ReadHistory::PAGES)? / shards).checked_sub(1)?;
        let key_pages = affordable.min(ENOUGH_KEYS.div_ceil(KEYS_PER_PAGE * shards));
        let bytes_per_key = (REACH * limit * PAGE).checked_div(key_pages * KEYS_PER_PAGE * shards)?;
        Some(Self { sample_pages: key_pages + 1, bytes_per_key: bytes_per_key as u64 })
    }
}

/// What the shards report in one epoch.
#[derive(Default)]
pub struct Epoch {
    observed: Observed,
    traffic: Traffic,
    pub items: usize,
    pub item_bytes: u64,
    /// The bytes of the pages that hold and index items.
    pub held: usize,
}

impl Epoch {
    pub fn add(&mut self, tracker: &mut AccessTracker, tally: &mut FamilyTally, now: Now) {
        for (evidence, gets) in self.observed.families.iter_mut().zip(tally.take_recent_gets()) {
            evidence.gets += gets;
        }
        self.traffic += std::mem::take(&mut tracker.traffic);
        if let Some(sample) = &mut tracker.sample {
            sample.report(&mut self.observed, &tracker.policy, now);
        }
    }
}

/// What is known of the traffic of all shards together.
#[derive(Default)]
pub struct Learner {
    /// The memory limit, in pages, and the number of shards that the history and the samples were made for.
    pub limit: usize,
    pub shards: usize,
    /// None while there are no samples.
    models: Option<(ReadHistory, Shadow)>,
    steady_half_life: f32,
    pub verdicts: Verdicts,
    curve: HitRatioCurve,
    pub sizing: Sizing,
    /// In Unix milliseconds.
    began_at: u64,
    last_epoch: u64,
}

/// How many turnovers this traffic is, in a cache of so many items and `limit` pages.
pub fn turnovers(traffic: Traffic, items: usize, limit: usize) -> f32 {
    let requests = traffic.requests as f32;
    let by_stores = traffic.stored_bytes as f32 / (limit * PAGE) as f32;
    let by_requests = requests / (REQUESTS_PER_ITEM * (items as f32).max(FEWEST_REQUESTS));
    by_stores.max(by_requests).min(requests / FEWEST_REQUESTS)
}

impl Learner {
    /// `held` is the memory that memcached would need for the items that are there already.
    pub fn new(
        limit: usize,
        shards: usize,
        budget: PolicyBudget,
        history: ReadHistory,
        held: ByClass<f32>,
        now: Now,
    ) -> Self {
        let keys_per_turnover = (limit * PAGE) as f32 / budget.bytes_per_key as f32;
        let steady_half_life =
            (STEADY_HALF_LIFE_KEYS / keys_per_turnover).clamp(HALF_LIFE, LONGEST_HALF_LIFE);
        let has_items = held.iter().any(|&bytes| bytes > 0.0);
        let curve = if has_items { HitRatioCurve::without_past() } else { HitRatioCurve::default() };
        Self {
            limit,
            shards,
            models: Some((history, Shadow::new(held, (limit * PAGE) as f32 - held.iter().sum::<f32>(), now))),
            steady_half_life,
            curve,
            sizing: Sizing { has_sample: true, ..Sizing::default() },
            began_at: now.millis,
            ..Self::default()
        }
    }

    pub fn pages(&self) -> usize {
        self.models.as_ref().map_or(0, |_| ReadHistory::PAGES)
    }

    /// How long it should be until the next epoch, given the traffic since the last and the pages in use. None if it is due.
    pub fn wait(
        &self,
        traffic: Traffic,
        items: usize,
        pages: usize,
        limit: usize,
        now: Now,
    ) -> Option<Duration> {
        // In a cache that is mostly empty, stores will bring many epochs before anything is evicted, so reads needn't.
        let items = if pages < limit / 4 { usize::MAX } else { items };
        let elapsed = now.millis.saturating_sub(self.last_epoch);
        let done = turnovers(traffic, items, limit) / EPOCH;
        if done >= 1.0 || traffic.requests > 0 && elapsed >= EPOCH_MILLIS {
            return None;
        }
        // Traffic may be speeding up, so the wait is at most as long again as it has been.
        let millis = elapsed as f32 * (1.0 / done - 1.0).min(1.0);
        Some(Duration::from_millis(millis as u64).clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
    }

    /// `capacity` is the bytes that items and their index may take. With `is_flat`, the result is plain LRU.
    pub fn finish(&mut self, epoch: Epoch, capacity: usize, is_flat: bool, now: Now) -> Option<Policy> {
        self.last_epoch = now.millis;
        // Chunks and pages are never quite full, so less than the whole capacity goes to items.
        let fullness = epoch.held as f32 / capacity as f32;
        let packing = (epoch.item_bytes as f32 + epoch.items as f32 * OVERHEAD) / epoch.held as f32;
        let free = capacity.saturating_sub(epoch.held) as f32;
        let capacity = capacity as f32 * if fullness > 0.25 { packing.max(0.25) } else { 1.0 };

        let (history, shadow) = self.models.as_mut()?;
        let turnovers = turnovers(epoch.traffic, epoch.items, self.limit);
        let kept = |half_life: f32| 0.5f32.powf(turnovers / half_life);
        let Observed { cells: observed, served, families, classes } = epoch.observed;
        history.add(&observed, Decay { steady: kept(self.steady_half_life), changed: kept(HALF_LIFE) });
        let mut cells = cells::youngest_first(&observed);
        self.curve.add(epoch.traffic, served, epoch.items, capacity, fullness);
        let sampled_keys = observed.as_flattened().iter().map(|cell| cell.waiting).sum();
        let sampled: f32 = cells.iter().map(|cell| cell.bytes).sum();
        self.sizing = self.curve.sizing(sampled_keys, sampled / capacity, fullness);
        let shadow = shadow.advance(&classes, (self.limit * PAGE) as f32, free, now);
        if is_flat {
            let cutoffs = Cutoffs::new(&cells, capacity, [ProtectedAges::NONE; _]);
            return Some(Policy { cutoffs, ..Policy::default() });
        }

        let ages = ProtectedAges::new(&cells, capacity, |_| shadow.usual);
        let in_proportion =
            |lru: f32| if ages.written.is_finite() { lru * ages.written / ages.lru } else { lru };
        let ages_by_size =
            sizing::capacities(capacity).map(|capacity| ProtectedAges::new(&cells, capacity, in_proportion));
        let protection = Protection {
            ages,
            unprotected: self.verdicts.judge(&families, turnovers, capacity),
            in_use_since: now.millis.saturating_sub(ages.longest() as u64).max(self.began_at),
        };
        let scores = Scores::learn(history, &observed, &mut cells, capacity, ages);
        let least_kept = LeastKept::new(&scores.rank(&cells, &observed), capacity, &protection, &families);
        Some(Policy {
            scores,
            protection,
            shadow,
            cutoffs: Cutoffs::new(&cells, capacity, ages_by_size),
            least_kept,
        })
    }
}
