//! Finding a shard's next victims.
//!
//! Looking at every tail for every eviction would cost too much. So the lowest rank in each partition is
//! remembered between *refreshes*, and victims are chosen in *runs*.
//!
//! Taking room from another class moves a page, and taking it from another shard takes a second lock.
//! So a store evicts in its own class, and in its own shard, unless that is clearly the greater loss.

use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;

use super::board::RankBoard;
use super::margin::Margin;
use super::order::Conditions;
use super::rank::{Rank, SHARD_AGE_TOLERANCE, Tier};
use super::tails::{Candidate, Tails, Thresholds};
use crate::cache::events::EventsByClass;
use crate::cache::families::Families;
use crate::cache::key::Hash;
use crate::cache::learning::{AccessTracker, SlabClass, WARM_SHARE};
use crate::cache::memory::PAGE;
use crate::cache::memory::classes::{BandSet, Class, SizeBand};
use crate::cache::options::Tuning;
use crate::cache::table::Table;
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::{Partition, Queue};
use crate::cache::time::Now;

/// Ranks within this factor are as good as equal, and not worth moving a page between classes for.
const CLASS_TOLERANCE: f32 = 1.1;

/// The most items and bytes in one run. That is enough to overlap their cache misses, and too little to change the order or to leave
/// much memory empty.
const RUN_ITEMS: usize = 32;
const RUN_BYTES: usize = 8 << 10;
const RUNS_PER_BAND: usize = 128;

/// A refresh is due when this share of the shard's pages has been chosen, or after this long.
const REFRESH_SHARE: usize = 256;
const REFRESH_MILLIS: u64 = 100;

/// The learner is late when a shard has taken in this share of its memory since the last epoch. An epoch is
/// normally due at a sixteenth.
const LATE_SHARE: usize = 6;

/// A band is overgrown when it is past its limit by this share of the shard, and by more items than chance gives a shard.
const OVERGROWN_SHARE: usize = 16;
const OVERGROWN_ITEMS: u32 = 4;

/// How often a partition is looked at before a tail that is due to be queued again is evicted instead.
const MAX_LOOKS: usize = 16;

/// After so many items in a row were kept for their families, one goes without. That bounds a store's wait, at a tenth
/// of a percent.
const MAX_PROTECTED_IN_A_ROW: u32 = 1024;

/// Older items may be stuck behind a protected tail that has less than this share of the age of recent victims.
const SUSPECT_AGE: f32 = 0.5;
/// About how many runs the average of those ages covers.
const RUNS_REMEMBERED: f32 = 64.0;

/// A band is thin if it holds at most so many bytes in all shards. Bands are taken smallest first, until together they
/// hold this share of a shard.
const THIN_BYTES: usize = 2 << 20;
const THIN_SHARE: usize = 32;

/// What a shard remembers between evictions.
pub struct SearchState {
    shard: usize,
    conditions: Conditions,
    /// See [`Evictor::hold`], with the millisecond that it lasts for.
    held: Option<(Handle, u64)>,
    /// The lowest rank among each partition's tails, when they were last looked at.
    least: Box<[Rank; Partition::COUNT]>,
    /// The last refresh, and what has been chosen since.
    refreshed_at: u64,
    chosen_bytes: usize,
    highest_chosen: Rank,
    /// Protected items have had to go lately, so one more is no reason to look at every tail.
    is_pressed: bool,
    /// A moving average, in milliseconds.
    victim_age: f32,
    protected_in_a_row: u32,
    margin: Margin,
}

impl SearchState {
    pub fn new(shard: usize) -> Self {
        Self {
            shard,
            conditions: Conditions::default(),
            held: None,
            least: Box::new([Rank::NO_VICTIM; Partition::COUNT]),
            refreshed_at: 0,
            chosen_bytes: 0,
            highest_chosen: Rank::EXPIRED,
            is_pressed: false,
            victim_age: 0.0,
            protected_in_a_row: 0,
            margin: Margin::default(),
        }
    }

    /// Whether a new item may be the cheapest room there is, unknown to the other shards: its partition's first, or a
    /// large one at a tail. The pages for large values come from whichever shard has the lowest rank.
    #[inline]
    pub fn is_news(&self, table: &Table, partition: Partition, queue: Queue) -> bool {
        self.least[partition.index()] == Rank::NO_VICTIM
            || matches!(partition, Partition::Band(band) if band.is_large() && table.queue(band, queue).len == 1)
    }
}

/// What room is wanted for.
#[derive(Clone, Copy)]
pub struct Want {
    /// The class of the item being stored, if it is in this shard.
    pub class: Option<Class>,
    /// Whether to stop short of evicting what is worth much more than another shard's items.
    pub may_borrow: bool,
    /// The last tier to evict from.
    pub highest: Tier,
}

/// The items to evict, least valuable first. There may be none, if others were moved instead.
#[derive(Default)]
pub struct Choice {
    pub victims: ArrayVec<(Handle, Hash), RUN_ITEMS>,
    pub looked_at: usize,
}

/// Borrows a locked shard's parts, to choose among its items. It moves them between queues, and removes none.
pub struct Evictor<'a> {
    tails: Tails<'a>,
    state: &'a mut SearchState,
    board: &'a RankBoard,
    stored_since_epoch: usize,
    /// The shard has flushed items, which cost nothing to free.
    has_flushed: bool,
    shards: usize,
}

/// The parts of a shard that an [`Evictor`] borrows.
pub struct ShardParts<'a> {
    pub table: &'a mut Table,
    pub events: &'a mut EventsByClass,
    pub tracker: &'a AccessTracker,
    pub families: &'a Families,
    pub tuning: Tuning,
    pub has_flushed: bool,
    pub shards: usize,
}

impl<'a> Evictor<'a> {
    #[inline]
    pub fn new(shard: ShardParts<'a>, state: &'a mut SearchState, board: &'a RankBoard, now: Now) -> Self {
        let ShardParts { table, events, tracker, families, tuning, has_flushed, shards } = shard;
        let tails = Tails {
            table,
            events,
            policy: &tracker.policy,
            families,
            conditions: state.conditions,
            held: state.held.filter(|&(_, millis)| millis == now.millis).map(|(item, _)| item),
            tuning,
            now,
        };
        let stored_since_epoch = tracker.traffic.stored_bytes as usize;
        Self { tails, state, board, stored_since_epoch, has_flushed, shards }
    }

    /// Gives nothing if the shard has nothing to evict, or another has much less valuable items.
    #[inline(never)]
    pub fn choose(&mut self, want: Want) -> Option<Choice> {
        if self.state.chosen_bytes * REFRESH_SHARE >= self.shard_bytes()
            || self.tails.now.millis >= self.state.refreshed_at + REFRESH_MILLIS
        {
            self.refresh();
        }
        self.look_at_reserves();
        let mut best = self.candidate_for(want.class);
        let may_be_blocked = best.is_some_and(|best| self.is_suspect(best));
        if may_be_blocked {
            self.tails.pass_younger_than(self.suspect_age());
        }
        // Others may have passed their protected age meanwhile, or have come from the temp queue by a touch.
        let is_surprising = |tier| tier > Tier::InUse || tier > Tier::Scored && !self.state.is_pressed;
        if may_be_blocked || best.is_none_or(|best| is_surprising(best.rank.tier)) {
            self.state.is_pressed = true;
            self.look_at_all_tails();
            best = self.candidate_for(want.class);
        }
        let best = best.filter(|best| best.rank.tier <= want.highest)?;
        if want.may_borrow && best.rank.exceeds_elsewhere(self.board.lowest_elsewhere(self.state.shard)) {
            self.state.margin.note(best.rank, 0);
            self.board.publish(self.state.shard, best.rank);
            return None;
        }
        Some(self.take_run(best))
    }

    /// A band's least valuable item, unless it is temporary.
    pub fn victim_in(&mut self, band: SizeBand) -> Option<Handle> {
        self.look_at(Partition::Band(band)).filter(|best| best.rank.tier <= Tier::Held).map(|best| best.item)
    }

    /// Tells the other shards of a new item, if it [is news](SearchState::is_news).
    #[cold]
    pub fn announce(&mut self, partition: Partition) {
        let rank = self.look_at(partition).map_or(Rank::NO_VICTIM, |best| best.rank);
        self.board.publish(self.state.shard, rank.min(self.board.of(self.state.shard)));
    }

    /// Makes an item the last to go, while the command that is about to change it finds room for the change.
    pub fn hold(&mut self, item: Handle) {
        self.state.held = Some((item, self.tails.now.millis));
        self.tails.held = Some(item);
        if self.tails.table.item(item).band().is_large() {
            self.republish();
        }
    }

    /// See [`Tails::requeue_used`].
    pub fn requeue_used(&mut self, item: Handle) -> Queue {
        self.tails.requeue_used(item)
    }

    /// Looks at every tail, and tells the other shards what room costs here.
    #[inline(never)]
    pub fn refresh(&mut self) {
        /// The margin is forgotten within a small part of the LRU age, since ranks fall as items age.
        const MARGIN_SHARE: f32 = 1.0 / 16.0;
        self.state.conditions = self.conditions();
        self.tails.conditions = self.state.conditions;
        let window = REFRESH_MILLIS.min((self.tails.policy.protection.ages.lru * MARGIN_SHARE) as u64);
        self.state.margin.advance(self.shard_bytes(), window, self.tails.now);
        self.state.is_pressed = self.state.margin.rank().tier > Tier::Scored;
        self.look_at_all_tails();
        self.publish();
        self.state.refreshed_at = self.tails.now.millis;
        self.state.chosen_bytes = 0;
        self.state.highest_chosen = Rank::EXPIRED;
    }

    /// Tells them again, after evictions that may have taken the cheapest items.
    pub fn republish(&mut self) {
        self.look_at_reserves();
        self.best_candidate();
        self.publish();
    }

    fn publish(&mut self) {
        // One large item frees a page by itself, so the margin doesn't matter to it.
        let large = self.tails.table.bands().among(BandSet::LARGE).map(|band| self.state.least[band.index()]);
        let rank = large.fold(self.least().1.max(self.state.margin.rank()), Rank::min);
        self.board.publish(self.state.shard, if self.has_flushed { Rank::EXPIRED } else { rank });
    }

    fn shard_bytes(&self) -> usize {
        self.tails.table.pages() * PAGE
    }

    fn conditions(&self) -> Conditions {
        let table = &*self.tails.table;
        let bytes_in = |band: SizeBand, queues: &[Queue]| {
            let items: u32 = queues.iter().map(|&queue| table.queue(band, queue).len).sum();
            items as usize * table.classes().typical_size(band)
        };
        let bands = table.bands().map(|band| (bytes_in(band, &Queue::EVICTABLE), band));
        let mut bands: ArrayVec<_, { SizeBand::COUNT }> = bands.filter(|&(bytes, _)| bytes > 0).collect();
        let total: usize = bands.iter().map(|&(bytes, _)| bytes).sum();
        let in_use: usize = bands.iter().map(|&(_, band)| bytes_in(band, &Queue::IN_USE)).sum();
        bands.retain(|&mut (bytes, _)| bytes * self.shards <= THIN_BYTES);
        bands.sort_unstable_by_key(|&(bytes, _)| bytes);
        let mut together = 0;
        let mut thin = BandSet::default();
        for &(bytes, band) in &bands {
            together += bytes;
            if together * THIN_SHARE <= total {
                thin.insert(band);
            }
        }
        Conditions {
            is_learner_late: self.stored_since_epoch * LATE_SHARE > self.shard_bytes(),
            is_in_use_short: (in_use as f32) < total as f32 * WARM_SHARE,
            thin,
            overgrown: table.bands().filter(|&band| self.is_overgrown(band)).collect(),
        }
    }

    fn is_overgrown(&self, band: SizeBand) -> bool {
        let table = &*self.tails.table;
        let hot = table.queue(band, Queue::Hot);
        let slack = self.shard_bytes() / OVERGROWN_SHARE;
        hot.tail.filter(|_| self.stored_since_epoch > slack).is_some_and(|tail| {
            let limit = self.tails.policy.shadow.limit(SlabClass::of(table.item(tail).plain_size()));
            let bytes = hot.len.saturating_sub(OVERGROWN_ITEMS) as usize * table.classes().typical_size(band);
            bytes as f32 > limit / self.shards as f32 * SHARD_AGE_TOLERANCE + slack as f32
        })
    }

    fn look_at(&mut self, partition: Partition) -> Option<Candidate> {
        let thresholds =
            Thresholds { highest_chosen: self.state.highest_chosen, margin: self.state.margin.rank() };
        let lowest = self.tails.lowest(partition, thresholds);
        self.state.least[partition.index()] = lowest.map_or(Rank::NO_VICTIM, |lowest| lowest.rank);
        lowest
    }

    fn look_at_all_tails(&mut self) {
        // A flush may have left bands that the table has never had.
        self.state.least.fill(Rank::NO_VICTIM);
        for partition in self.tails.table.partitions() {
            self.look_at(partition);
        }
    }

    /// A store in any shard may have overdrawn a reserve.
    fn look_at_reserves(&mut self) {
        for reserve in 0..self.tails.table.reserved().reserves.len() {
            if self.tails.table.reserved().reserves[reserve].is_overdrawn() {
                self.look_at(Partition::Reserve(reserve));
            }
        }
    }

    /// The partition that had the lowest rank when it was last looked at, and that rank.
    fn least(&self) -> (Option<Partition>, Rank) {
        let rank_of = |partition: &Partition| self.state.least[partition.index()];
        let partition = self.tails.table.partitions().min_by_key(rank_of);
        (partition, partition.as_ref().map_or(Rank::NO_VICTIM, rank_of))
    }

    /// The lowest tail of all. A partition may have gained since it was last looked at, so it is
    /// looked at again before it is believed.
    fn best_candidate(&mut self) -> Option<Candidate> {
        let mut best = None::<Candidate>;
        for _ in 0..Partition::COUNT {
            let (partition, least) = self.least();
            if least == Rank::NO_VICTIM || best.is_some_and(|best| !best.rank.exceeds(least, CLASS_TOLERANCE))
            {
                break;
            }
            best = self.look_at(partition?);
        }
        best
    }

    /// Like `best_candidate`, but it prefers a tail of this class that ranks about as low.
    fn candidate_for(&mut self, class: Option<Class>) -> Option<Candidate> {
        let table = &*self.tails.table;
        let bands =
            class.map_or(BandSet::default(), |class| table.classes().bands(class).among(table.bands()));
        let own = bands.filter_map(|band| self.look_at(Partition::Band(band))).min_by_key(|own| own.rank);
        let is_cheap = |own: &Candidate| {
            !self.tails.tuning.automove && own.rank.tier <= Tier::Held
                || !own.rank.exceeds(self.least().1, CLASS_TOLERANCE)
        };
        let mut best = own.filter(is_cheap).or_else(|| self.best_candidate())?;
        for _ in 1..MAX_LOOKS {
            if !best.is_spared {
                break;
            }
            best = self.look_at(best.partition).unwrap_or(best);
        }
        Some(best)
    }

    fn suspect_age(&self) -> u64 {
        ((self.state.victim_age * SUSPECT_AGE) as u64).saturating_sub(1)
    }

    fn is_suspect(&self, candidate: Candidate) -> bool {
        candidate.rank.tier > Tier::Scored && self.tails.age_of(candidate.item) < self.suspect_age()
    }

    /// Takes a candidate, and those behind it that are worth about as little. Their buckets start
    /// loading together, so the cache misses overlap.
    fn take_run(&mut self, first: Candidate) -> Choice {
        let partition = first.partition;
        let most_bytes = match partition {
            Partition::Band(band) if !self.is_suspect(first) => {
                RUN_BYTES.min(self.tails.table.totals().bytes(band) as usize / RUNS_PER_BAND)
            }
            _ => 0,
        };
        let first_item = self.tails.table.item(first.item);
        let (class, was_cold) = (first_item.class(), Queue::COLD.contains(&first_item.queue()));
        let mut choice = Choice::default();
        let mut bytes = 0;
        let mut next = Some((first.item, first.rank));
        while let Some((item, rank)) = next {
            choice.looked_at += 1;
            let table = &*self.tails.table;
            let newer = table.header(item).newer().inspect(|&newer| table.slabs().prefetch(newer));
            let (key, size) = (table.item(item).key(), table.item(item).size());
            let may_protect =
                rank.tier == Tier::Scored && self.state.protected_in_a_row < MAX_PROTECTED_IN_A_ROW;
            if may_protect && self.tails.protect(partition, item, &key) {
                self.state.protected_in_a_row += 1;
            } else {
                self.state.protected_in_a_row = 0;
                bytes += size;
                choice.victims.push((item, self.tails.table.hash(&key)));
            }
            let has_room = choice.looked_at < RUN_ITEMS && bytes <= most_bytes;
            next = newer
                .filter(|&item| has_room && !self.tails.table.header(item).was_used())
                .map(|item| (item, self.tails.rank_of(partition, item)))
                .filter(|(_, rank)| !rank.exceeds(first.rank, CLASS_TOLERANCE));
        }
        choice.victims.iter().for_each(|&(_, hash)| self.tails.table.index().prefetch(hash));
        if !was_cold {
            self.tails.events[class.index()].moves_to_cold += choice.looked_at as u64;
        }
        if let Some(&(item, _)) = choice.victims.first() {
            self.note_run(Candidate { item, ..first }, bytes);
        }
        choice
    }

    fn note_run(&mut self, Candidate { partition, item, rank, .. }: Candidate, bytes: usize) {
        if let (Partition::Reserve(reserve), Tier::Reserved) = (partition, rank.tier) {
            self.tails.table.reserved().reserves[reserve].yields.fetch_add(1, Relaxed);
        }
        let age = self.tails.age_of(item) as f32;
        let goes_by_age =
            self.state.conditions.is_learner_late || self.tails.policy.protection.ages.lru.is_infinite();
        let state = &mut *self.state;
        state.chosen_bytes += bytes;
        state.margin.note(rank, bytes);
        state.victim_age +=
            (age - state.victim_age) / if state.victim_age == 0.0 { 1.0 } else { RUNS_REMEMBERED };
        // Where there are scores, a used item that stayed at a tail would hide the worthless ones behind it.
        if rank.tier <= Tier::Scored || goes_by_age && rank.tier <= Tier::InUse {
            state.highest_chosen = state.highest_chosen.max(rank);
        }
    }
}
