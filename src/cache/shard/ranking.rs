//! What the policy says of one item: its rank, and whether its family keeps it.
//!
//! Every item is protected up to the floor. Its family is looked up only when it is past that and about to go. If
//! the family is protected, the item then gets a *reprieve*: it moves to a queue whose items are protected for longer.
//! So storing costs no lookup, and a family that becomes protected saves the items that it already has.

use arrayvec::ArrayVec;

use super::Shard;
use crate::cache::PAGE;
use crate::cache::learning::{BUDGET, Rank, is_in_use};
use crate::cache::memory::classes::{BandSet, SizeBand};
use crate::cache::table::handle::Handle;
use crate::cache::table::queues::Queue;
use crate::cache::time::Now;

/// Ranks within this factor are as good as equal, and not worth moving a page between classes for.
pub const CLASS_TOLERANCE: f32 = 1.1;
/// The same between shards, where acting on a difference also costs a second lock. Protected items are ranked by
/// their age, which was promised to them.
pub const SHARD_TOLERANCE: f32 = 1.5;
pub const PROTECTED_SHARD_TOLERANCE: f32 = 1.2;

/// An epoch is due when a shard has taken in a sixteenth of its memory, but the learner is late at the start of a sudden
/// flood. From the first of these shares on, no score counts against what is in use, and from the second none counts.
const LATE_SHARE: u64 = 8;
const OUTDATED_SHARE: u64 = 3;

/// memcached leaves each class two pages of 1 MiB, so a few items of an unusual size far outlive the LRU age there.
/// Here too a *thin* band keeps its items, for up to so many LRU ages. The smallest bands are thin, as long as
/// together they have at most this share of a shard.
const THIN_BYTES: usize = 2 << 20;
const THIN_SHARE: usize = 32;
const THIN_AGES: f32 = 16.0;

/// What ranks depend on, besides the item and the policy.
#[derive(Default)]
pub struct Conditions {
    is_learner_late: bool,
    /// Every item is then protected, which leaves a segmented LRU.
    is_policy_outdated: bool,
    /// The items that aren't in use have more than their budget.
    is_over_budget: bool,
    thin_bands: BandSet,
    /// See [`Shard::hold`], with the millisecond that it lasts for.
    held: Option<(Handle, u64)>,
}

impl Shard {
    pub(super) fn update_conditions(&mut self) {
        let table = &self.table;
        let bytes_in = |band: SizeBand, queues: &[Queue]| {
            let items: u32 = queues.iter().map(|&queue| table.queue(band, queue).len).sum();
            items as usize * table.classes().typical_size(band)
        };
        let bands = table.bands().map(|band| (bytes_in(band, &Queue::EVICTABLE), band));
        let mut bands: ArrayVec<_, { SizeBand::COUNT }> = bands.filter(|&(bytes, _)| bytes > 0).collect();
        let total: usize = bands.iter().map(|&(bytes, _)| bytes).sum();
        let in_use: usize = bands.iter().map(|&(_, band)| bytes_in(band, &Queue::IN_USE)).sum();
        self.conditions.is_over_budget = (in_use as f32) < total as f32 * (1.0 - BUDGET);
        let has_taken_in = |share| self.tracker.traffic.stored_bytes * share > (table.pages() * PAGE) as u64;
        self.conditions.is_learner_late = has_taken_in(LATE_SHARE);
        self.conditions.is_policy_outdated = has_taken_in(OUTDATED_SHARE);

        let shards = self.context.shard_count();
        bands.retain(|&mut (bytes, _)| bytes * shards <= THIN_BYTES);
        bands.sort_unstable_by_key(|&(bytes, _)| bytes);
        let mut together = 0;
        let thin = bands.iter().take_while(|&&(bytes, _)| {
            together += bytes;
            together * THIN_SHARE <= total
        });
        self.conditions.thin_bands = BandSet::default();
        thin.for_each(|&(_, band)| self.conditions.thin_bands.insert(band));
    }

    #[inline]
    fn is_kept_as_thin(&self, item: Handle, age: u64) -> bool {
        let lru_age = self.tracker.policy.protection.ages.lru;
        let thin = self.conditions.thin_bands;
        !thin.is_empty()
            && lru_age.is_finite()
            && (age as f32) < lru_age * THIN_AGES
            && thin.contains(self.table.item(item).band())
    }

    /// Whether no item has a score.
    pub(super) fn goes_by_age(&self) -> bool {
        self.conditions.is_policy_outdated || self.tracker.policy.protection.ages.lru.is_infinite()
    }

    #[inline]
    pub(super) fn rank_of(&self, item: Handle, now: Now) -> Rank {
        let header = self.table.header(item);
        if header.expiry().has_passed(now) {
            return Rank::EXPIRED;
        } else if self.conditions.held == Some((item, now.millis)) {
            return Rank::HELD;
        }
        let protection = &self.tracker.policy.protection;
        let reads = header.reads();
        let age = header.accessed().age(now);
        // The queue decides, and not the family as it is now, or one that changes sides would block a tail.
        let protected_age = if Queue::of(header).is_protected() {
            protection.ages.full(reads)
        } else {
            protection.ages.floor(reads)
        };
        let is_protected = (age as f32) < protected_age || self.conditions.is_policy_outdated;
        let keeps_budget = is_in_use(reads)
            && self.conditions.is_over_budget
            && (is_protected || self.conditions.is_learner_late)
            && now.millis.saturating_sub(age) >= protection.in_use_since;
        if keeps_budget || self.is_kept_as_thin(item, age) {
            Rank::favoured(age)
        } else if is_protected {
            Rank::protected(age, reads)
        } else {
            Rank::by_score(self.tracker.policy.scores.of(self.table.item(item).size(), reads, age))
        }
    }

    /// The queue that a victim of this rank goes to instead, if its family keeps it.
    #[inline]
    pub(super) fn reprieve_for(&self, item: Handle, key: &[u8], rank: Rank, now: Now) -> Option<Queue> {
        let protection = &self.tracker.policy.protection;
        let header = self.table.header(item);
        let is_kept = rank != Rank::EXPIRED
            && !rank.is_protected()
            && (header.accessed().age(now) as f32) < protection.ages.full(header.reads())
            && self.is_in_protected_family(key);
        is_kept.then(|| if is_in_use(header.reads()) { Queue::ProtectedInUse } else { Queue::Protected })
    }

    pub(super) fn is_in_protected_family(&self, key: &[u8]) -> bool {
        self.tracker.policy.protection.covers(self.tally.families().of(key))
    }

    /// Makes an item the last to go, while the command that is about to change it finds room for the change.
    pub(super) fn hold(&mut self, item: Handle, now: Now) {
        self.conditions.held = Some((item, now.millis));
        if self.table.item(item).band().is_large() {
            self.refresh_victim_rank(now);
        }
    }

    /// Goes by age alone, until the learner's next epoch.
    pub fn forget_policy(&mut self, now: Now) {
        self.tracker.policy = Default::default();
        self.refresh_ranks(now);
    }
}
