//! The order of eviction.

use super::rank::{Rank, Tier};
use crate::cache::learning::{Claim, Policy, Scores, is_in_use};
use crate::cache::memory::classes::{BandSet, SizeBand};
use crate::cache::table::queues::Queue;
use crate::cache::time::Now;

/// memcached leaves each class two pages of 1 MiB, so a few items of an unusual size far outlive the LRU age there.
/// Here the items of such a *thin* band age so many times slower.
const THIN_SLOWDOWN: u64 = 16;

/// All that an item's rank depends on, of the item itself.
#[derive(Clone, Copy)]
pub struct Facts {
    pub queue: Queue,
    pub band: SizeBand,
    pub size: usize,
    pub reads: u8,
    /// In milliseconds.
    pub age: u64,
    pub has_expired: bool,
    pub is_held: bool,
    /// It belongs to a reserve that isn't overdrawn.
    pub is_within_reserve: bool,
    pub claim: Claim,
    /// The age from which it is surplus, or infinity.
    pub surplus_from: f32,
}

/// What an item's rank depends on in its shard.
#[derive(Clone, Copy, Default)]
pub struct Conditions {
    /// So much has been stored since the policy was made that it says little.
    pub is_learner_late: bool,
    /// The items in use have less than their share of the shard.
    pub is_in_use_short: bool,
    pub thin: BandSet,
    /// The bands whose hot queue has grown far past its limit, before the learner has seen it.
    pub overgrown: BandSet,
}

#[inline(always)]
pub fn rank(item: &Facts, shard: &Conditions, policy: &Policy, now: Now) -> Rank {
    let protection = &policy.protection;
    let is_thin = shard.thin.contains(item.band);
    let age = if is_thin { item.age / THIN_SLOWDOWN } else { item.age };
    let claim = if is_thin { Claim::Family } else { item.claim };
    // A written item's key may have been read often, and this value never.
    let protected_age =
        protection.ages.of(claim, is_in_use(item.reads) && !matches!(item.queue, Queue::Hot | Queue::Cold));
    let has_share = is_in_use(item.reads)
        && Queue::IN_USE.contains(&item.queue)
        && now.millis.saturating_sub(item.age) >= protection.in_use_since;

    let tier = if item.has_expired {
        return Rank::EXPIRED;
    } else if item.is_within_reserve {
        Tier::Reserved
    } else if item.queue == Queue::Temp {
        Tier::Temporary
    } else if item.is_held {
        Tier::Held
    } else if age as f32 >= item.surplus_from {
        // It is surplus, and scores like an unwanted item that is past memcached's age. So it displaces only items that
        // memcached would have evicted and that nobody is expected to read.
        let memcached_age = Some(protection.ages.written).filter(|age| age.is_finite()).unwrap_or(0.0);
        return Rank::new(Tier::Scored, Scores::of_unwanted(memcached_age + age as f32));
    } else if age as f32 >= protected_age && !shard.is_learner_late {
        return Rank::new(Tier::Scored, policy.scores.of(item.size, item.reads, item.age));
    } else if has_share && shard.is_in_use_short {
        Tier::InUse
    } else {
        Tier::Protected
    };
    // Within one millisecond, the item that was read is taken to be the younger.
    Rank::new(tier, 1.0 / (age as f32 + if item.reads > 0 { 0.5 } else { 1.0 }))
}
