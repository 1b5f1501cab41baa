//! Which item goes next: the least valuable of those at the tails of the queues.
//!
//! Looking at every tail for every eviction would cost too much. So the least score in each band is
//! remembered between *refreshes*, and victims are chosen in *runs*, which wait in the cold queue.
//!
//! Taking room from another class moves a page, and taking it from another shard takes a second lock.
//! So a store evicts in its own class, and in its own shard, unless that is clearly the greater loss.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Shard;
use super::context::NO_VICTIM;
use crate::cache::learning::Scores;
use crate::cache::memory::classes::{Class, SizeBand};
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::Queue;
use crate::cache::time::Now;

/// Scores within this factor are as good as equal, and not worth moving a page between classes for.
const CLASS_TOLERANCE: f32 = 1.1;
/// The same between shards, where acting on a difference also costs a second lock.
const SHARD_TOLERANCE: f32 = 1.5;

/// The most in one run. That is enough to overlap their cache misses, and too few to change the
/// order much.
const RUN_ITEMS: u32 = 32;
const RUN_BYTES: usize = 8 << 10;

/// A refresh is due when this share of the shard's pages has been chosen, or after this long.
const REFRESH_SHARE: usize = 256;
const REFRESH_MILLIS: u64 = 100;

/// How many used items one look at a queue may move off its tail, and how often a band is looked at
/// before such an item is evicted instead.
const MAX_REQUEUED: usize = 32;
const MAX_LOOKS: usize = 16;

/// What a shard remembers between evictions, so that it needn't look at every tail each time.
pub struct VictimSearch {
    pub scores: Arc<Scores>,
    /// The least score among each band's tails, when they were last looked at.
    least: [f32; SizeBand::COUNT],
    refreshed_at: u64,
    /// Since the last refresh: the bytes chosen, and the highest score among them.
    chosen_bytes: usize,
    highest_chosen: f32,
    /// What this shard has last published in [`super::ShardContext::victim_scores`].
    victim_score: f32,
    /// See [`Shard::hold`], with the millisecond that it holds for.
    held: Option<(Handle, u64)>,
}

impl Default for VictimSearch {
    fn default() -> Self {
        Self {
            scores: Arc::default(),
            least: [NO_VICTIM; SizeBand::COUNT],
            refreshed_at: 0,
            chosen_bytes: 0,
            highest_chosen: 0.0,
            victim_score: NO_VICTIM,
            held: None,
        }
    }
}

/// The least valuable of a band's tails.
#[derive(Clone, Copy)]
struct Candidate {
    band: SizeBand,
    queue: Queue,
    item: Handle,
    score: f32,
    /// It was used, and is still there only because a look is bounded.
    is_spared: bool,
}

/// How a shard is to get room.
pub enum VictimChoice {
    Evict(Handle),
    /// Another shard has much less valuable items.
    Borrow,
    Nothing,
}

impl Shard {
    pub fn set_scores(&mut self, scores: Arc<Scores>) {
        self.search.scores = scores;
    }

    #[inline]
    pub(super) fn score_of(&self, item: Handle, now: Now) -> f32 {
        let header = self.table.slabs.header(item);
        if header.expiry().has_passed(now) {
            return 0.0;
        } else if self.search.held == Some((item, now.millis)) {
            return f32::MAX;
        }
        self.search.scores.of(self.table.item(item).size(), header.reads(), header.accessed().age(now))
    }

    /// Makes an item the last to go, while the command that is about to change it finds room for the change.
    pub(super) fn hold(&mut self, item: Handle, now: Now) {
        self.search.held = Some((item, now.millis));
        if self.table.item(item).band().is_large() {
            self.refresh_victim_score(now);
        }
    }

    /// Tells the other shards of a new item that may be the cheapest room there is: the shard's first, or
    /// a large one. The pages for large values come from whichever shard has the lowest victim score.
    #[inline]
    pub(super) fn admitted(&mut self, band: SizeBand, now: Now) {
        if band.is_large() || self.search.least[band.index()] == NO_VICTIM {
            let score = self.candidate_in(band, now).map_or(NO_VICTIM, |candidate| candidate.score);
            self.publish(score.min(self.search.victim_score));
        }
    }

    /// Moves used items off a band's tails, and compares the tails that are left.
    fn candidate_in(&mut self, band: SizeBand, now: Now) -> Option<Candidate> {
        let mut best = None::<Candidate>;
        for queue in Queue::EVICTABLE {
            let mut requeued = 0;
            while let Some(item) = self.table.queues.list(band, queue).tail {
                let score = self.score_of(item, now);
                // An item that was used so long ago that it would go anyway isn't given another round.
                let is_spared =
                    self.table.slabs.header(item).was_used() && score > self.search.highest_chosen;
                if !is_spared || requeued == MAX_REQUEUED {
                    best = best
                        .filter(|best| best.score < score || best.score == score && !is_spared)
                        .or(Some(Candidate { band, queue, item, score, is_spared }));
                    break;
                }
                self.requeue_used(band, item, queue);
                requeued += 1;
            }
        }
        self.search.least[band.index()] = best.map_or(NO_VICTIM, |best| best.score);
        best
    }

    fn candidate_of(&mut self, class: Class, now: Now) -> Option<Candidate> {
        let candidates =
            self.table.slabs.classes.bands(class).filter_map(|band| self.candidate_in(band, now));
        candidates.min_by(|a, b| a.score.total_cmp(&b.score))
    }

    fn least_score(&self) -> f32 {
        self.search.least.iter().fold(NO_VICTIM, |least, &score| if score < least { score } else { least })
    }

    /// The least valuable tail of all. A band may have gained since it was last looked at, so it is
    /// looked at again before it is believed.
    fn best_candidate(&mut self, now: Now) -> Option<Candidate> {
        let mut best = None::<Candidate>;
        for _ in 0..SizeBand::COUNT {
            let least = self.least_score();
            if least == NO_VICTIM || best.is_some_and(|best| best.score <= least * CLASS_TOLERANCE) {
                break;
            }
            let band = SizeBand::all().find(|band| self.search.least[band.index()] == least)?;
            best = self.candidate_in(band, now);
        }
        best
    }

    /// The item to evict on behalf of class `own`, or of no class in particular.
    #[inline]
    pub(super) fn choose_victim(&mut self, own: Option<Class>, may_borrow: bool, now: Now) -> VictimChoice {
        let run = own.map(|class| self.table.queues.list(SizeBand::of_class(class), Queue::Cold));
        match run.filter(|run| run.len < RUN_ITEMS && self.tuning.segmented).and_then(|run| run.tail) {
            Some(item) if !self.table.slabs.header(item).was_used() => VictimChoice::Evict(item),
            _ => self.choose_run(own, may_borrow, now),
        }
    }

    #[inline(never)]
    fn choose_run(&mut self, own: Option<Class>, may_borrow: bool, now: Now) -> VictimChoice {
        let VictimSearch { chosen_bytes, refreshed_at, .. } = self.search;
        if chosen_bytes * REFRESH_SHARE >= self.table.pages() * crate::cache::PAGE
            || now.millis >= refreshed_at + REFRESH_MILLIS
        {
            self.refresh_scores(now);
        }
        let ours = own.and_then(|class| self.candidate_of(class, now));
        let is_cheap =
            |ours: &Candidate| !self.tuning.automove || ours.score <= self.least_score() * CLASS_TOLERANCE;
        let best = ours.filter(is_cheap).or_else(|| self.best_candidate(now)).or_else(|| {
            // Items may have come from the temp queue, by a touch.
            self.refresh_scores(now);
            self.best_candidate(now)
        });
        let Some(mut best) = best else { return VictimChoice::Nothing };
        for _ in 1..MAX_LOOKS {
            if !best.is_spared {
                break;
            }
            best = self.candidate_in(best.band, now).unwrap_or(best);
        }
        if may_borrow && best.score > self.victim_score_elsewhere() * SHARD_TOLERANCE {
            self.publish(best.score);
            return VictimChoice::Borrow;
        }
        self.search.highest_chosen = self.search.highest_chosen.max(best.score);
        self.search.chosen_bytes += self.start_run(best, now);
        VictimChoice::Evict(best.item)
    }

    /// Moves a victim to the cold queue, with those behind it that are worth about as little. Their
    /// buckets start loading together, so the cache misses overlap. Returns their bytes.
    fn start_run(&mut self, first: Candidate, now: Now) -> usize {
        let Candidate { band, queue, .. } = first;
        // Behind a cold item that is worth more than they are, runs would pile up.
        if self.table.queues.list(band, Queue::Cold).len > 0 {
            self.events_of(self.table.slabs.classes.of_band(band)).moves_to_cold +=
                u64::from(queue != Queue::Cold);
            return self.table.item(first.item).size();
        }
        let mut items = 0;
        let mut bytes = 0;
        let mut next = Some(first.item);
        while let Some(item) = next {
            self.table.requeue(band, item, Queue::Cold);
            self.table.prefetch_tail(band, queue);
            self.table.index.prefetch(self.table.hash_of(item));
            items += 1;
            bytes += self.table.item(item).size();
            next = self.table.queues.list(band, queue).tail.filter(|&item| {
                items < RUN_ITEMS
                    && bytes < RUN_BYTES
                    && !self.table.slabs.header(item).was_used()
                    && self.score_of(item, now) <= first.score * CLASS_TOLERANCE
            });
        }
        self.events_of(self.table.slabs.classes.of_band(band)).moves_to_cold += u64::from(items);
        bytes
    }

    /// A class's least valuable item.
    pub(super) fn victim_in(&mut self, class: Class, now: Now) -> Option<Handle> {
        self.candidate_of(class, now).map(|candidate| candidate.item)
    }

    /// The oldest item of a queue that eviction doesn't normally touch, and its age.
    pub fn last_resort(&self, queue: Queue, now: Now) -> Option<(Handle, u64)> {
        let tails = SizeBand::all().filter_map(|band| self.table.queues.list(band, queue).tail);
        tails
            .map(|item| (item, self.table.slabs.header(item).accessed().age(now)))
            .max_by_key(|&(_, age)| age)
    }

    /// Looks at every tail, and tells the other shards its victim score.
    #[inline(never)]
    pub fn refresh_scores(&mut self, now: Now) {
        for band in SizeBand::all() {
            self.candidate_in(band, now);
        }
        self.publish_victim_score();
        let search = &mut self.search;
        search.refreshed_at = now.millis;
        search.chosen_bytes = 0;
        search.highest_chosen = 0.0;
    }

    /// Tells the other shards what an eviction here would lose. A few worthless items at the tails don't make
    /// it cheap, if better ones have had to go lately.
    fn publish_victim_score(&mut self) {
        let victim_score = self.least_score().max(self.search.highest_chosen);
        self.publish(if self.flushed.is_empty() { victim_score } else { 0.0 });
    }

    /// The same, after evictions that may have taken the cheapest items.
    pub(super) fn refresh_victim_score(&mut self, now: Now) {
        self.best_candidate(now);
        self.publish_victim_score();
    }

    fn victim_score_elsewhere(&self) -> f32 {
        self.context.cheapest_shard(Some(self.number)).map_or(NO_VICTIM, |(_, victim_score)| victim_score)
    }

    fn publish(&mut self, victim_score: f32) {
        if std::mem::replace(&mut self.search.victim_score, victim_score) != victim_score {
            self.context.victim_scores[self.number].store(victim_score.to_bits(), Relaxed);
        }
    }
}
