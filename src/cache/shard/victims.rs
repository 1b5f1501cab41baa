//! Which item goes next: the lowest in rank of those at the tails of the queues.
//!
//! Looking at every tail for every eviction would cost too much. So the lowest rank in each band is
//! remembered between *refreshes*, and victims are chosen in *runs*. A run waits in the cold queue, unless it is
//! too small a part of its band to matter, and then goes at once.
//!
//! Taking room from another class moves a page, and taking it from another shard takes a second lock.
//! So a store evicts in its own class, and in its own shard, unless that is clearly the greater loss.

use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;

use super::Shard;
use super::margin::Margin;
use super::ranking::{CLASS_TOLERANCE, PROTECTED_SHARD_TOLERANCE, SHARD_TOLERANCE};
use super::tails::Candidate;
use crate::cache::PAGE;
use crate::cache::key::Hash;
use crate::cache::learning::Rank;
use crate::cache::memory::classes::{BandSet, Class, SizeBand};
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::Queue;
use crate::cache::time::Now;

/// The most in one run. That is enough to overlap their cache misses, and too few to change the
/// order much.
const RUN_ITEMS: u32 = 32;
const RUN_BYTES: usize = 8 << 10;

/// A band with so many runs' bytes loses nothing that counts if one goes a little early.
const RUNS_IN_LARGE_BAND: u64 = 256;

/// A refresh is due when this share of the shard's pages has been chosen, or after this long.
const REFRESH_SHARE: usize = 256;
const REFRESH_MILLIS: u64 = 100;

/// How often a band is looked at before a tail that is due to be queued again is evicted instead.
const MAX_LOOKS: usize = 16;

/// After so many reprieves in a row, one item goes without. That bounds a store's wait, at a tenth of a percent.
const MAX_REPRIEVES: u32 = 1024;

/// About how many victims the average of their ages covers.
const VICTIMS_REMEMBERED: f32 = 64.0;

/// What a shard remembers between evictions, so that it needn't look at every tail each time.
pub struct VictimSearch {
    /// The lowest rank among each band's tails, when they were last looked at.
    pub(super) least: [Rank; SizeBand::COUNT],
    refreshed_at: u64,
    chosen_bytes: usize,
    /// A used item up to this rank would go anyway, and isn't queued again.
    pub(super) highest_chosen: Rank,
    /// Protected items have had to go lately, so one more is no reason to look at every tail.
    is_pressed: bool,
    /// A moving average, in milliseconds.
    pub(super) victim_age: f32,
    reprieves: u32,
    pub(super) margin: Margin,
    /// What this shard has last published in [`super::ShardContext::victim_ranks`].
    victim_rank: Rank,
}

impl Default for VictimSearch {
    fn default() -> Self {
        Self {
            least: [Rank::NO_VICTIM; SizeBand::COUNT],
            refreshed_at: 0,
            chosen_bytes: 0,
            highest_chosen: Rank::EXPIRED,
            is_pressed: false,
            victim_age: 0.0,
            reprieves: 0,
            margin: Margin::default(),
            victim_rank: Rank::NO_VICTIM,
        }
    }
}

type Run = ArrayVec<(Handle, Hash), { RUN_ITEMS as usize }>;

/// How a shard is to get room.
pub enum VictimChoice {
    Evict(Handle),
    /// It has done so much work, keeping items for their families or evicting a whole run. It is worth asking again.
    Worked(usize),
    /// Another shard has much less valuable items.
    Borrow,
    Nothing,
}

impl Shard {
    /// Tells the other shards of a new item that may be the cheapest room there is: the shard's first, or
    /// a large one at a tail. The pages for large values come from whichever shard has the lowest victim rank.
    #[inline]
    pub(super) fn admitted(&mut self, band: SizeBand, queue: Queue, now: Now) {
        let is_first = band.is_large() && self.table.queue(band, queue).len == 1
            || self.search.least[band.index()] == Rank::NO_VICTIM;
        if is_first && !queue.is_reserved() {
            let rank = self.candidate_in(band, now).map_or(Rank::NO_VICTIM, |candidate| candidate.rank);
            self.publish(rank.min(self.search.victim_rank));
        }
    }

    fn candidate_of(&mut self, class: Class, now: Now) -> Option<Candidate> {
        let bands = self.table.classes().bands(class).among(self.table.bands());
        let candidates = bands.filter_map(|band| self.candidate_in(band, now));
        candidates.min_by_key(|candidate| candidate.rank.to_bits())
    }

    fn least_rank(&self) -> Rank {
        self.table.bands().map(|band| self.search.least[band.index()]).fold(Rank::NO_VICTIM, Rank::min)
    }

    /// The lowest tail of all. A band may have gained since it was last looked at, so it is
    /// looked at again before it is believed.
    fn best_candidate(&mut self, now: Now) -> Option<Candidate> {
        let mut best = None::<Candidate>;
        for _ in 0..SizeBand::COUNT {
            let least = self.least_rank();
            if least == Rank::NO_VICTIM || best.is_some_and(|best| !best.rank.exceeds(least, CLASS_TOLERANCE))
            {
                break;
            }
            let band = self.table.bands().find(|band| self.search.least[band.index()] == least)?;
            best = self.candidate_in(band, now);
        }
        best
    }

    /// The same, unless class `own` has one that is about as low.
    fn candidate_for(&mut self, own: Option<Class>, now: Now) -> Option<Candidate> {
        let ours = own.and_then(|class| self.candidate_of(class, now));
        let is_cheap = |ours: &Candidate| {
            !self.tuning.automove || !ours.rank.exceeds(self.least_rank(), CLASS_TOLERANCE)
        };
        let mut best = ours.filter(is_cheap).or_else(|| self.best_candidate(now))?;
        for _ in 1..MAX_LOOKS {
            if !best.is_spared {
                break;
            }
            best = self.candidate_in(best.band, now).unwrap_or(best);
        }
        Some(best)
    }

    /// The item to evict on behalf of class `own`, or of no class in particular.
    #[inline]
    pub(super) fn choose_victim(&mut self, own: Option<Class>, may_borrow: bool, now: Now) -> VictimChoice {
        let run = own.map(|class| self.table.queue(SizeBand::of_class(class), Queue::Cold));
        match run.filter(|run| run.len < RUN_ITEMS && self.tuning.segmented).and_then(|run| run.tail) {
            Some(item) if !self.table.header(item).was_used() => VictimChoice::Evict(item),
            _ => self.choose_run(own, may_borrow, now),
        }
    }

    #[inline(never)]
    fn choose_run(&mut self, own: Option<Class>, may_borrow: bool, now: Now) -> VictimChoice {
        let VictimSearch { chosen_bytes, refreshed_at, .. } = self.search;
        if chosen_bytes * REFRESH_SHARE >= self.table.pages() * PAGE
            || now.millis >= refreshed_at + REFRESH_MILLIS
        {
            self.refresh_ranks(now);
        }
        let mut best = self.candidate_for(own, now);
        let is_suspect =
            |shard: &Self, best: Candidate| best.rank.is_protected() && shard.is_too_young(best.item, now);
        let may_be_blocked = best.is_some_and(|best| is_suspect(self, best));
        if may_be_blocked {
            self.pass_young_tails(now);
        }
        // Others may have passed the floor meanwhile, or have come from the temp queue by a touch.
        if may_be_blocked || best.is_none_or(|best| best.rank.is_protected() && !self.search.is_pressed) {
            self.search.is_pressed = true;
            self.look_at_all_tails(now);
            best = self.candidate_for(own, now);
        }
        let overdrawn =
            self.overdrawn_tail(now).filter(|&(_, rank)| best.is_none_or(|best| rank <= best.rank));
        let Some(rank) = overdrawn.map(|(_, rank)| rank).or(best.map(|best| best.rank)) else {
            return VictimChoice::Nothing;
        };
        let tolerance = if rank.is_protected() { PROTECTED_SHARD_TOLERANCE } else { SHARD_TOLERANCE };
        if may_borrow && rank.exceeds(self.victim_rank_elsewhere(), tolerance) {
            self.search.margin.note(rank, 0);
            self.publish(rank);
            return VictimChoice::Borrow;
        }
        if let Some((item, _)) = overdrawn {
            self.note_victims(item, rank, self.table.item(item).size(), now);
            return VictimChoice::Evict(item);
        }
        let Some(best) = best else { return VictimChoice::Nothing };
        // Behind a cold item that is worth more than they are, runs would pile up.
        let is_single = is_suspect(self, best) || self.table.queue(best.band, Queue::Cold).len > 0;
        let (run, moved) = self.take_run(best, if is_single { 1 } else { RUN_ITEMS }, now);
        let Some(&(first, _)) = run.first() else { return VictimChoice::Worked(moved) };
        let bytes = self.table.totals().bytes(best.band);
        if is_single {
            VictimChoice::Evict(first)
        } else if own.is_some() && own == best.band.class() && bytes >= RUNS_IN_LARGE_BAND * RUN_BYTES as u64
        {
            // The next stores then find their chunks free. The last to be freed is taken first, so they keep their order.
            run.into_iter().rev().for_each(|(item, hash)| _ = self.evict_with_hash(item, hash, now));
            VictimChoice::Worked(moved)
        } else {
            run.into_iter().for_each(|(item, _)| self.table.requeue(best.band, item, Queue::Cold));
            VictimChoice::Evict(first)
        }
    }

    /// Takes up to `most` victims: this one, and those behind it that are worth about as little. Their buckets start
    /// loading together, so the cache misses overlap. Also returns how many items it has looked at.
    fn take_run(&mut self, first: Candidate, most: u32, now: Now) -> (Run, usize) {
        let Candidate { band, queue, .. } = first;
        let mut run = Run::new();
        let mut moved = 0;
        let mut bytes = 0;
        let mut next = Some((first.item, first.rank));
        while let Some((item, rank)) = next {
            moved += 1;
            let newer = self.table.header(item).newer().inspect(|&newer| self.table.slabs().prefetch(newer));
            let key = self.table.item(item).key();
            match self.reprieve_for(item, &key, rank, now).filter(|_| self.search.reprieves < MAX_REPRIEVES) {
                Some(protected) => {
                    self.search.reprieves += 1;
                    self.table.requeue(band, item, protected);
                }
                None => {
                    self.search.reprieves = 0;
                    bytes += self.table.item(item).size();
                    run.push((item, self.context.hasher.hash(&key)));
                }
            }
            let has_room = moved < RUN_ITEMS && (run.len() as u32) < most && bytes < RUN_BYTES;
            next = newer
                .filter(|&item| has_room && !self.table.header(item).was_used())
                .map(|item| (item, self.rank_of(item, now)))
                .filter(|(_, rank)| !rank.exceeds(first.rank, CLASS_TOLERANCE));
        }
        run.iter().for_each(|&(_, hash)| self.table.index().prefetch(hash));
        if !Queue::COLD.contains(&queue) {
            self.events_of(self.table.classes().id_of_band(band)).moves_to_cold += u64::from(moved);
        }
        if let Some(&(victim, _)) = run.first() {
            self.note_victims(victim, first.rank, bytes, now);
        }
        (run, moved as usize)
    }

    fn note_victims(&mut self, first: Handle, rank: Rank, bytes: usize, now: Now) {
        let age = self.table.header(first).accessed().age(now) as f32;
        // Where there are scores, a used item that stayed at a tail would hide the worthless ones behind it.
        let may_stay = !rank.is_protected() || self.goes_by_age();
        let search = &mut self.search;
        search.chosen_bytes += bytes;
        search.margin.note(rank, bytes);
        search.victim_age +=
            (age - search.victim_age) / if search.victim_age == 0.0 { 1.0 } else { VICTIMS_REMEMBERED };
        if may_stay {
            search.highest_chosen = search.highest_chosen.max(rank);
        }
    }

    /// A band's least valuable item.
    pub(super) fn victim_in(&mut self, band: SizeBand, now: Now) -> Option<Handle> {
        self.candidate_in(band, now).map(|candidate| candidate.item)
    }

    /// The oldest item of a queue that eviction doesn't normally touch, and its age.
    pub fn last_resort(&self, queue: Queue, now: Now) -> Option<(Handle, u64)> {
        let tails = self.table.bands().filter_map(|band| self.table.queue(band, queue).tail);
        tails.map(|item| (item, self.table.header(item).accessed().age(now))).max_by_key(|&(_, age)| age)
    }

    fn look_at_all_tails(&mut self, now: Now) {
        // A flush may have left bands that the table has never had.
        self.search.least.fill(Rank::NO_VICTIM);
        for band in self.table.bands() {
            self.candidate_in(band, now);
        }
    }

    /// Looks at every tail, and tells the other shards its victim rank.
    #[inline(never)]
    pub fn refresh_ranks(&mut self, now: Now) {
        /// The margin is forgotten within a small part of the LRU age, since ranks fall as items age.
        const MARGIN_SHARE: f32 = 1.0 / 16.0;
        self.update_conditions();
        let window = REFRESH_MILLIS.min((self.tracker.policy.protection.ages.lru * MARGIN_SHARE) as u64);
        self.search.margin.advance(self.table.pages() * PAGE, window, now);
        self.search.is_pressed = self.search.margin.rank().is_protected();
        self.look_at_all_tails(now);
        self.publish_victim_rank(now);
        let search = &mut self.search;
        search.refreshed_at = now.millis;
        search.chosen_bytes = 0;
        search.highest_chosen = Rank::EXPIRED;
    }

    /// Tells the other shards what a page from here would cost. One large item frees a page by itself.
    fn publish_victim_rank(&mut self, now: Now) {
        let overdrawn = self.overdrawn_tail(now).map_or(Rank::NO_VICTIM, |(_, rank)| rank);
        let large = self.table.bands().among(BandSet::LARGE).map(|band| self.search.least[band.index()]);
        let victim_rank =
            large.fold(self.least_rank().min(overdrawn).max(self.search.margin.rank()), Rank::min);
        self.publish(if self.flushed.is_empty() { victim_rank } else { Rank::EXPIRED });
    }

    /// The same, after evictions that may have taken the cheapest items.
    pub fn refresh_victim_rank(&mut self, now: Now) {
        self.best_candidate(now);
        self.publish_victim_rank(now);
    }

    fn victim_rank_elsewhere(&self) -> Rank {
        self.context.cheapest_shard(Some(self.number)).map_or(Rank::NO_VICTIM, |(_, rank)| rank)
    }

    fn publish(&mut self, victim_rank: Rank) {
        if std::mem::replace(&mut self.search.victim_rank, victim_rank) != victim_rank {
            self.context.victim_ranks[self.number].store(victim_rank.to_bits(), Relaxed);
        }
    }
}
