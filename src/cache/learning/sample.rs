//! A shard's sample of keys, and its counts of what they have done since the learner last came by.
//!
//! A key is picked by its hash, with a chance in proportion to its item's size, so every sampled key
//! stands for about the same number of bytes. It stays until newer keys push it out, long after the
//! cache has evicted its item.

use bytemuck::{Pod, Zeroable};

use super::cells::OVERHEAD;
use super::grid::{self, Grid, grid_mut};
use super::observations::{CellCounts, FamilyEvidence};
use super::policy::Policy;
use super::protection::{Claim, is_in_use};
use super::sampled_key::{Access, SampledKey, ShadowPlace};
use super::shadow::{ByClass, ClassCensus, ClassTraffic};
use super::sizing::HitsBySize;
use crate::cache::families::{FAMILY_IDS, FamilyId, FamilySet};
use crate::cache::key::Hash;
use crate::cache::memory::{Chain, PAGE, Page};
use crate::cache::origin::Origin;
use crate::cache::table::layout::MAX_READS;
use crate::cache::time::Now;

/// A key can be in any slot of one set, and takes the place of the longest unused.
const WAYS: usize = 8;
const SETS_PER_PAGE: usize = PAGE / size_of::<[SampledKey; WAYS]>();
pub const KEYS_PER_PAGE: usize = SETS_PER_PAGE * WAYS;

fn keys_on(page: &mut Page) -> &mut [SampledKey] {
    bytemuck::cast_slice_mut(&mut page[..KEYS_PER_PAGE * size_of::<SampledKey>()])
}

/// What a command wanted with a key.
#[derive(Clone, Copy, PartialEq)]
pub enum AccessKind {
    Get,
    /// It depends on the item without fetching it, as arithmetic and `cas` do.
    Update,
    Replace,
}

/// A command for a key that is in the sample, or may be.
#[derive(Clone, Copy)]
pub struct SampledRequest {
    /// Its upper bits pick the set, and its lower ones are the tag.
    pub hash: u32,
    pub family: FamilyId,
    pub kind: AccessKind,
    /// None if the key now has no item, or one too small to be sampled.
    pub item: Option<Access>,
}

/// What the samples of all shards have seen in one epoch.
pub struct Observed {
    pub cells: Box<Grid<CellCounts>>,
    pub served: HitsBySize,
    pub families: [FamilyEvidence; FAMILY_IDS],
    pub classes: Box<ByClass<ClassCensus>>,
}

impl Default for Observed {
    fn default() -> Self {
        Self {
            cells: bytemuck::zeroed_box(),
            served: HitsBySize::default(),
            families: [Default::default(); _],
            classes: bytemuck::zeroed_box(),
        }
    }
}

/// How many sampled keys stopped waiting at one age: because they were read, or for any other reason.
/// Only a very hot key can saturate a count, and it is at an age at which nothing is evicted.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct WaitOutcomes {
    pub reads: u16,
    pub others: u16,
}

/// One shard's sampled keys, in pages that count against the memory limit.
pub struct KeySample {
    /// A grid of [`WaitOutcomes`], and then the sets of sampled keys.
    pages: Chain,
    /// An item of this size or more is always sampled.
    bytes_per_key: u64,
    served: HitsBySize,
    families: Box<[FamilyEvidence; FAMILY_IDS]>,
    classes: Box<ByClass<ClassTraffic>>,
}

impl KeySample {
    /// It needs two pages or more.
    pub fn new(mut pages: Chain, bytes_per_key: u64) -> Self {
        for page in pages.pages_mut().iter_mut() {
            page.clear();
        }
        Self {
            pages,
            bytes_per_key,
            served: HitsBySize::default(),
            families: Box::new([Default::default(); _]),
            classes: bytemuck::zeroed_box(),
        }
    }

    pub fn pages(&self) -> usize {
        self.pages.pages().len()
    }

    /// A key's hash in the sample, and the size above which its item is sampled.
    #[inline]
    pub(super) fn draw(&self, hash: Hash) -> (u32, usize) {
        let mixed = hash.mixed();
        (mixed as u32 | 1, (((mixed >> 32) * self.bytes_per_key) >> 32) as usize)
    }

    /// How many keys a sampled one of this size stands for.
    fn weight(&self, size: usize) -> f32 {
        (self.bytes_per_key as f32 / size as f32).max(1.0)
    }

    /// The memory that memcached would need for all the items that a sampled one stands for.
    fn footprint_of(&self, item: Access) -> f32 {
        self.weight(item.size) * item.class.footprint(item.size)
    }

    fn set_of(&mut self, hash: u32) -> &mut [SampledKey] {
        let pages = &mut self.pages.pages_mut()[1..];
        let set = (hash as usize * pages.len() * SETS_PER_PAGE) >> 32;
        &mut keys_on(&mut pages[set / SETS_PER_PAGE])[set % SETS_PER_PAGE * WAYS..][..WAYS]
    }

    fn count_ending(&mut self, key: SampledKey, is_read: bool, now: Now) {
        let endings = grid_mut::<WaitOutcomes>(&mut self.pages.pages_mut()[0]);
        let cell = &mut endings[key.group()][grid::column(key.age(now))];
        let count = if is_read { &mut cell.reads } else { &mut cell.others };
        *count = count.saturating_add(1);
        let Access { size, expiry, .. } = key.item();
        if expiry.has_passed(now) {
            self.families[key.family().index()].expired += self.weight(size) * (size as f32 + OVERHEAD);
        }
    }

    /// Ends the key's wait, if it was in the sample, and begins its next.
    pub(super) fn record(&mut self, request: SampledRequest, policy: &Policy, now: Now) {
        let SampledRequest { hash, family, kind, item } = request;
        let is_read = kind != AccessKind::Replace;
        let known = self.end(hash, is_read, now);
        if let Some(item) = item.filter(|_| known.is_none()) {
            self.served.count_unknown(is_read, self.weight(item.size));
        }
        let read = known.filter(|_| is_read).map(|key| key.in_family(family));
        if let Some(key) = read {
            self.compare_with_lru(key, policy, now);
        }
        if let Some(key) = read.filter(|_| kind == AccessKind::Get) {
            let cutoffs = policy.cutoffs.of(key.group(), key.claim(&policy.protection));
            self.served.count(&cutoffs, key.age(now), self.weight(key.item().size));
        }
        let missed = read.map(|key| Access { reads: (key.item().reads + 1).min(MAX_READS), ..key.item() });
        if let Some(state) = item.or(missed) {
            let place = self.follow_in_shadow(known, request, state, policy, now);
            self.begin(hash, SampledKey::new(hash as u16, state, family, place, now), policy, now);
        }
    }

    /// Does what memcached and its client would have done, which depends on whether it would have had the item.
    fn follow_in_shadow(
        &mut self,
        known: Option<SampledKey>,
        request: SampledRequest,
        item: Access,
        policy: &Policy,
        now: Now,
    ) -> ShadowPlace {
        let bytes = self.footprint_of(item);
        let traffic = &mut self.classes[item.class.index()];
        let place = known.map(|key| key.place());
        let kept = place.filter(|_| known.is_some_and(|key| key.is_in_shadow(&policy.shadow, now)));
        let is_read = request.kind != AccessKind::Replace;
        let is_hit = is_read && request.item.is_some();
        let is_first_read = is_read && place.is_none_or(|place| place.fetches == 0);
        let is_fill = item.origin == Origin::Fill;
        traffic.hits += if is_hit { bytes } else { 0.0 };
        // A read that comes in good time shows no need for more memory.
        let is_in_good_time =
            |key: SampledKey| key.is_warm() || policy.shadow.keeps(key.class, 2 * key.age_in_shadow(now));
        if is_read && !known.is_some_and(is_in_good_time) || !is_read && is_fill {
            traffic.asked += bytes;
        }
        match (kept, place) {
            (Some(place), _) if is_read => place.fetched(),
            // A fill after a miss that memcached wouldn't have had, so the key keeps its place there.
            (Some(place), _) if is_fill => place,
            // Both caches missed. If the client stores the key next, that store queues it again.
            (None, Some(place)) if is_read && !is_hit => place.gone(),
            // A result that is collected too late isn't made again.
            (None, Some(place)) if is_first_read && !is_fill => place.fetched(),
            _ => {
                traffic.stored += if kept.is_none() { bytes } else { 0.0 };
                ShadowPlace::new(now)
            }
        }
    }

    /// Counts a read as lost to the key's family if LRU would have served it, and the floor and the scores wouldn't.
    fn compare_with_lru(&mut self, key: SampledKey, policy: &Policy, now: Now) {
        let Access { size, reads, origin, .. } = key.item();
        let ages = policy.protection.ages;
        let age = key.age(now);
        let by_lru = (age as f32) < ages.longest();
        let by_scores = (age as f32) < ages.of(Claim::of(origin, false), is_in_use(reads))
            || policy.least_kept.keeps(key.family(), policy.scores.of(size, reads, age), age);
        let weight = self.weight(size);
        let evidence = &mut self.families[key.family().index()];
        evidence.sampled_reads += 1.0;
        evidence.lost += (f32::from(by_lru) - f32::from(by_scores)) * weight;
    }

    /// Ends a key's wait, and gives what was known of it unless it had expired.
    fn end(&mut self, hash: u32, is_read: bool, now: Now) -> Option<SampledKey> {
        let slot = self.set_of(hash).iter_mut().find(|key| key.tag == hash as u16)?;
        let key = std::mem::replace(slot, SampledKey::zeroed());
        let is_live = !key.item().expiry.has_passed(now);
        self.count_ending(key, is_read && is_live, now);
        is_live.then_some(key)
    }

    fn begin(&mut self, hash: u32, key: SampledKey, policy: &Policy, now: Now) {
        /// The policy keeps some groups far longer than LRU would. Their keys are followed this many times
        /// as long as others, if the largest size in the sizing curve would still have them.
        const FAVOUR: u64 = 8;
        let idleness = |key: &&mut SampledKey| match key.idle_for(now) {
            _ if key.tag == 0 => u64::MAX,
            age if (age as f32) < policy.cutoffs.longest(key.group()) => age,
            age => age * FAVOUR,
        };
        // A flood mustn't make the shadow forget what memcached would still have.
        let order =
            |key: &&mut SampledKey| (key.tag == 0 || !key.is_in_shadow(&policy.shadow, now), idleness(key));
        let Some(slot) = self.set_of(hash).iter_mut().max_by_key(order) else { return };
        let old = std::mem::replace(slot, key);
        if old.tag != 0 {
            self.count_ending(old, false, now);
        }
    }

    /// Shows `keep` every sampled key that hasn't expired, and keeps what it gives back.
    fn retain(&mut self, now: Now, mut keep: impl FnMut(&Self, SampledKey) -> Option<SampledKey>) {
        for page in 1..self.pages.pages().len() {
            for slot in 0..KEYS_PER_PAGE {
                let key = keys_on(&mut self.pages.pages_mut()[page])[slot];
                if key.tag == 0 {
                    continue;
                }
                let kept = if !key.item().expiry.has_passed(now)
                    && let Some(key) = keep(self, key)
                {
                    key.with_coarser_times(now)
                } else {
                    self.count_ending(key, false, now);
                    SampledKey::zeroed()
                };
                keys_on(&mut self.pages.pages_mut()[page])[slot] = kept;
            }
        }
    }

    /// Adds its keys and counts to what other shards observed, and starts counting afresh.
    pub(super) fn report(&mut self, observed: &mut Observed, policy: &Policy, now: Now) {
        self.retain(now, |sample, key| {
            let key = key.cooled(&policy.shadow, now);
            sample.report_key(key, observed, policy, now);
            Some(key)
        });
        let endings = grid_mut::<WaitOutcomes>(&mut self.pages.pages_mut()[0]).as_flattened_mut();
        for (cell, ended) in observed.cells.as_flattened_mut().iter_mut().zip(endings) {
            let WaitOutcomes { reads, others } = std::mem::replace(ended, WaitOutcomes::zeroed());
            cell.reads += f32::from(reads);
            cell.endings += f32::from(reads) + f32::from(others);
        }
        observed.served.merge(1.0, std::mem::take(&mut self.served));
        for (sum, evidence) in observed.families.iter_mut().zip(&mut *self.families) {
            *sum += std::mem::take(evidence);
        }
        for (census, traffic) in observed.classes.iter_mut().zip(&mut *self.classes) {
            census.traffic += std::mem::take(traffic);
        }
    }

    fn report_key(&self, key: SampledKey, observed: &mut Observed, policy: &Policy, now: Now) {
        let item = key.item();
        let weight = self.weight(item.size);
        let census = &mut observed.classes[item.class.index()];
        let by_age = if key.is_warm() { &mut census.warm } else { &mut census.queued };
        by_age[grid::column(key.age_in_shadow(now))] += self.footprint_of(item);

        let age = key.age(now);
        let cell = &mut observed.cells[key.group()][grid::column(age)];
        cell.waiting += 1.0;
        // A surplus item competes for no memory. Counting it would let an import shorten the LRU age.
        if key.is_surplus(&policy.shadow, now) {
            return;
        }
        let bytes = weight * item.size as f32;
        cell.items += weight;
        cell.bytes += bytes;
        match key.claim(&policy.protection) {
            Claim::Written => cell.written_bytes += bytes,
            Claim::Family => cell.protected_bytes += bytes,
            Claim::Floor => {}
        }
        let family = &mut observed.families[key.family().index()];
        let is_young = (age as f32) < policy.protection.ages.lru;
        *(if is_young { &mut family.young } else { &mut family.old }) += bytes + weight * OVERHEAD;
    }

    /// After a flush, no cache of any size would have these keys.
    pub fn forget_keys(&mut self, now: Now) {
        self.retain(now, |_, _| None);
    }

    /// Unlinks the sampled keys from these families, so that each of them is judged as a new family.
    pub fn forget_families(&mut self, families: FamilySet) {
        for key in self.pages.pages_mut()[1..].iter_mut().flat_map(keys_on) {
            if families.contains(key.family()) {
                *key = key.in_family(FamilyId::FORGOTTEN);
            }
        }
        for family in families.iter() {
            self.families[family.index()] = FamilyEvidence::default();
        }
    }
}
