//! What is remembered of one sampled key, whether or not the cache still has its item.

use bytemuck::{Pod, Zeroable};

use super::grid;
use super::protection::{Claim, Protection};
use super::shadow::ShadowAges;
use super::slab_class::SlabClass;
use crate::cache::families::FamilyId;
use crate::cache::origin::Origin;
use crate::cache::time::{AccessTime, Expiry, Now};

/// An item as a command has left it.
#[derive(Clone, Copy)]
pub struct Access {
    pub size: usize,
    pub class: SlabClass,
    pub reads: u8,
    pub expiry: Expiry,
    pub origin: Origin,
}

/// Where the [shadow](super::shadow) has a key.
#[derive(Clone, Copy)]
pub struct ShadowPlace {
    queued: AccessTime,
    /// Its fetches since it was queued. Two make it warm.
    pub fetches: u8,
}

impl ShadowPlace {
    const WARM: u8 = 2;

    pub fn new(now: Now) -> Self {
        Self { queued: AccessTime::at(now), fetches: 0 }
    }

    /// For a key that memcached wouldn't have, and that a read therefore can't make warm.
    pub fn gone(self) -> Self {
        Self { fetches: self.fetches.min(1), ..self }
    }

    pub fn fetched(self) -> Self {
        Self { fetches: (self.fetches + 1).min(Self::WARM), ..self }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SampledKey {
    /// Part of the key's hash, or 0 in an empty slot.
    pub tag: u16,
    /// The upper half of an `f32`.
    size: u16,
    accessed: u32,
    queued: u32,
    expiry: u32,
    family: u8,
    pub class: SlabClass,
    reads: u8,
    /// Its fetches in the shadow, and in the lowest bit whether it is written.
    state: u8,
}

impl SampledKey {
    pub fn new(tag: u16, item: Access, family: FamilyId, place: ShadowPlace, now: Now) -> Self {
        Self {
            tag,
            size: (((item.size as f32).to_bits() + (1 << 15)) >> 16) as u16,
            accessed: AccessTime::at(now).0,
            queued: place.queued.0,
            expiry: item.expiry.0,
            family: family.index() as u8,
            class: item.class,
            reads: item.reads,
            state: place.fetches << 1 | u8::from(item.origin == Origin::Written),
        }
    }

    pub fn item(&self) -> Access {
        Access {
            size: f32::from_bits(u32::from(self.size) << 16) as usize,
            class: self.class,
            reads: self.reads,
            expiry: Expiry(self.expiry),
            origin: if self.state & 1 == 1 { Origin::Written } else { Origin::Fill },
        }
    }

    pub fn family(&self) -> FamilyId {
        FamilyId::from_index(usize::from(self.family))
    }

    pub fn in_family(self, family: FamilyId) -> Self {
        Self { family: family.index() as u8, ..self }
    }

    pub fn claim(&self, protection: &Protection) -> Claim {
        Claim::of(self.item().origin, protection.covers(self.family()))
    }

    pub fn group(&self) -> usize {
        grid::group(self.item().size, self.reads)
    }

    pub fn idle_for(&self, now: Now) -> u64 {
        AccessTime(self.accessed).age(now)
    }

    /// It stops ageing when its item expires, or would have.
    pub fn age(&self, now: Now) -> u64 {
        let expired_for = now.millis.saturating_sub(u64::from(self.expiry) * 1000);
        self.idle_for(now).saturating_sub(expired_for)
    }

    pub fn with_coarser_times(self, now: Now) -> Self {
        let [accessed, queued] = [self.accessed, self.queued].map(|time| AccessTime(time).coarsened(now).0);
        Self { accessed, queued, ..self }
    }

    /// Moves a warm key that has been idle for too long back to the shadow's queue. One more fetch makes it warm again.
    pub fn cooled(self, ages: &ShadowAges, now: Now) -> Self {
        let age = self.is_warm().then(|| ages.requeues_at(self.class, self.idle_for(now), now)).flatten();
        age.map_or(self, |age| {
            let queued = AccessTime::at(Now::from_millis(now.millis.saturating_sub(age))).0;
            Self { queued, state: self.state & 1 | 1 << 1, ..self }
        })
    }

    pub fn place(&self) -> ShadowPlace {
        ShadowPlace { queued: AccessTime(self.queued), fetches: self.state >> 1 }
    }

    pub fn is_warm(&self) -> bool {
        self.place().fetches == ShadowPlace::WARM
    }

    /// The age that memcached would go by.
    pub fn age_in_shadow(&self, now: Now) -> u64 {
        AccessTime(if self.is_warm() { self.accessed } else { self.queued }).age(now)
    }

    pub fn is_in_shadow(&self, ages: &ShadowAges, now: Now) -> bool {
        self.is_warm() || ages.keeps(self.class, self.age_in_shadow(now))
    }

    pub fn is_surplus(&self, ages: &ShadowAges, now: Now) -> bool {
        ages.has_throttled
            && self.item().origin == Origin::Written
            && !self.is_warm()
            && self.age_in_shadow(now) as f32 >= ages.surplus_from(self.class)
    }
}
