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
use super::sizing::HitsBySize;
use crate::cache::families::{FAMILY_IDS, FamilyId, FamilySet};
use crate::cache::key::Hash;
use crate::cache::memory::{Chain, PAGE};
use crate::cache::table::layout::MAX_READS;
use crate::cache::time::{AccessTime, Expiry, Now};

/// A key can be in any slot of one set, and takes the place of the longest unused.
const WAYS: usize = 8;
const SETS_PER_PAGE: usize = PAGE / size_of::<[SampledKey; WAYS]>();
pub const KEYS_PER_PAGE: usize = SETS_PER_PAGE * WAYS;

/// What is remembered of one key, in 16 bytes, whether or not the cache still has its item.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct SampledKey {
    /// Part of the key's hash, or 0 in an empty slot.
    tag: u32,
    accessed: u32,
    expiry: u32,
    /// From the top: 24 bits for the size of its item, 6 for its family and 2 for its read count.
    packed: u32,
}

/// Sizes from this one on are kept in units of 256 bytes.
const COARSE_SIZE: usize = 1 << 23;

impl SampledKey {
    fn new(tag: u32, access: Access, family: FamilyId, now: Now) -> Self {
        let size = if access.size < COARSE_SIZE { access.size } else { COARSE_SIZE + (access.size >> 8) };
        let packed = (size as u32) << 8 | u32::from(access.reads);
        Self { tag, accessed: AccessTime::at(now).0, expiry: access.expiry.0, packed }.in_family(family)
    }

    fn state(&self) -> Access {
        let size = self.packed as usize >> 8;
        let size = if size < COARSE_SIZE { size } else { (size - COARSE_SIZE) << 8 };
        Access { size, reads: self.packed as u8 & 3, expiry: Expiry(self.expiry) }
    }

    fn family(&self) -> FamilyId {
        FamilyId::from_index(usize::from(self.packed as u8 >> 2))
    }

    fn in_family(self, family: FamilyId) -> Self {
        Self { packed: self.packed & !0xfc | (family.index() as u32) << 2, ..self }
    }

    fn group(&self) -> usize {
        grid::group(self.state().size, self.state().reads)
    }

    /// It stops ageing when its item expires, or would have.
    fn age(&self, now: Now) -> u64 {
        let expired_for = now.millis.saturating_sub(u64::from(self.expiry) * 1000);
        AccessTime(self.accessed).age(now).saturating_sub(expired_for)
    }
}

/// An item as a command has left it.
#[derive(Clone, Copy)]
pub struct Access {
    pub size: usize,
    pub reads: u8,
    pub expiry: Expiry,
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
    pub tag: u32,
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
}

impl Default for Observed {
    fn default() -> Self {
        Self {
            cells: bytemuck::zeroed_box(),
            served: HitsBySize::default(),
            families: [Default::default(); _],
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
        }
    }

    pub fn pages(&self) -> usize {
        self.pages.pages().len()
    }

    /// A key's tag, and the size above which its item is sampled.
    #[inline]
    pub(super) fn draw(&self, hash: Hash) -> (u32, usize) {
        // Most of the hash's bits are taken, and multiplying makes new ones out of all of them.
        let mixed = (hash.0 ^ hash.0 >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed as u32 | 1, (((mixed >> 32) * self.bytes_per_key) >> 32) as usize)
    }

    /// How many keys a sampled one of this size stands for.
    fn weight(&self, size: usize) -> f32 {
        (self.bytes_per_key as f32 / size as f32).max(1.0)
    }

    fn memory_of(&self, key: SampledKey) -> f32 {
        let size = key.state().size;
        self.weight(size) * (size as f32 + OVERHEAD)
    }

    fn set_of(&mut self, tag: u32) -> &mut [SampledKey; WAYS] {
        let pages = &mut self.pages.pages_mut()[1..];
        let set = (tag as usize * pages.len() * SETS_PER_PAGE) >> 32;
        &mut bytemuck::cast_slice_mut(&mut pages[set / SETS_PER_PAGE][..])[set % SETS_PER_PAGE]
    }

    fn count_ending(&mut self, key: SampledKey, is_read: bool, now: Now) {
        let endings = grid_mut::<WaitOutcomes>(&mut self.pages.pages_mut()[0]);
        let cell = &mut endings[key.group()][grid::column(key.age(now))];
        let count = if is_read { &mut cell.reads } else { &mut cell.others };
        *count = count.saturating_add(1);
        if key.state().expiry.has_passed(now) {
            self.families[key.family().index()].expired += self.memory_of(key);
        }
    }

    /// Ends the key's wait, if it was in the sample, and begins its next.
    pub(super) fn record(&mut self, request: SampledRequest, policy: &Policy, now: Now) {
        let SampledRequest { tag, family, kind, item } = request;
        let is_read = kind != AccessKind::Replace;
        let known = self.end(tag, is_read, now);
        if let Some(item) = item.filter(|_| known.is_none()) {
            self.served.count_unknown(is_read, self.weight(item.size));
        }
        let read = known.filter(|_| is_read).map(|key| key.in_family(family));
        if let Some(key) = read {
            self.compare_with_lru(key, policy, now);
        }
        if let Some(key) = read.filter(|_| kind == AccessKind::Get) {
            let cutoffs = policy.cutoffs.of(key.group(), policy.protection.covers(family));
            self.served.count(&cutoffs, key.age(now), self.weight(key.state().size));
        }
        let missed = read.map(|key| Access { reads: (key.state().reads + 1).min(MAX_READS), ..key.state() });
        if let Some(state) = item.or(missed) {
            self.begin(SampledKey::new(tag, state, family, now), policy, now);
        }
    }

    /// Counts a read as lost to the key's family if LRU would have served it, and the floor and the scores wouldn't.
    fn compare_with_lru(&mut self, key: SampledKey, policy: &Policy, now: Now) {
        let Access { size, reads, .. } = key.state();
        let ages = policy.protection.ages;
        let age = key.age(now);
        let by_lru = (age as f32) < ages.lru;
        let by_scores = (age as f32) < ages.floor(reads)
            || policy.least_kept.keeps(key.family(), policy.scores.of(size, reads, age), age);
        let weight = self.weight(size);
        let evidence = &mut self.families[key.family().index()];
        evidence.sampled_reads += 1.0;
        evidence.lost += (f32::from(by_lru) - f32::from(by_scores)) * weight;
    }

    /// Ends a key's wait, and gives what was known of it unless it had expired.
    fn end(&mut self, tag: u32, is_read: bool, now: Now) -> Option<SampledKey> {
        let slot = self.set_of(tag).iter_mut().find(|key| key.tag == tag)?;
        let key = std::mem::replace(slot, SampledKey::zeroed());
        let is_live = !key.state().expiry.has_passed(now);
        self.count_ending(key, is_read && is_live, now);
        is_live.then_some(key)
    }

    fn begin(&mut self, key: SampledKey, policy: &Policy, now: Now) {
        /// The policy keeps some groups far longer than LRU would. Their keys are followed this many times
        /// as long as others, if the largest size in the sizing curve would still have them.
        const FAVOUR: u64 = 8;
        let set = *self.set_of(key.tag);
        let idleness = |&at: &usize| match (set[at], AccessTime(set[at].accessed).age(now)) {
            (SampledKey { tag: 0, .. }, _) => u64::MAX,
            (key, age) if (age as f32) < policy.cutoffs.longest(key.group()) => age,
            (_, age) => age * FAVOUR,
        };
        let at = (0..WAYS).max_by_key(idleness).unwrap_or(0);
        let slot = &mut self.set_of(key.tag)[at];
        let old = std::mem::replace(slot, key);
        if old.tag != 0 {
            self.count_ending(old, false, now);
        }
    }

    /// Shows `keep` every sampled key that hasn't expired, and forgets all but those that it keeps.
    fn retain(&mut self, now: Now, mut keep: impl FnMut(&Self, SampledKey) -> bool) {
        for page in 1..self.pages.pages().len() {
            for slot in 0..KEYS_PER_PAGE {
                let key: SampledKey = bytemuck::cast_slice(&self.pages.pages()[page][..])[slot];
                if key.tag == 0 {
                    continue;
                }
                let kept = if !key.state().expiry.has_passed(now) && keep(self, key) {
                    SampledKey { accessed: AccessTime(key.accessed).coarsened(now).0, ..key }
                } else {
                    self.count_ending(key, false, now);
                    SampledKey::zeroed()
                };
                bytemuck::cast_slice_mut(&mut self.pages.pages_mut()[page][..])[slot] = kept;
            }
        }
    }

    /// Adds its keys and counts to what other shards observed, and starts counting afresh.
    pub(super) fn report(&mut self, observed: &mut Observed, policy: &Policy, now: Now) {
        self.retain(now, |sample, key| {
            let age = key.age(now);
            let size = key.state().size;
            let bytes = sample.weight(size) * size as f32;
            let cell = &mut observed.cells[key.group()][grid::column(age)];
            cell.waiting += 1.0;
            cell.items += sample.weight(size);
            cell.bytes += bytes;
            cell.protected_bytes += if policy.protection.covers(key.family()) { bytes } else { 0.0 };
            let family = &mut observed.families[key.family().index()];
            let is_young = (age as f32) < policy.protection.ages.lru;
            *(if is_young { &mut family.young } else { &mut family.old }) += sample.memory_of(key);
            true
        });
        let endings = grid_mut::<WaitOutcomes>(&mut self.pages.pages_mut()[0]).as_flattened_mut();
        for (cell, ended) in observed.cells.as_flattened_mut().iter_mut().zip(endings) {
            let WaitOutcomes { reads, others } = std::mem::replace(ended, WaitOutcomes::zeroed());
            cell.reads += f32::from(reads);
            cell.endings += f32::from(reads) + f32::from(others);
        }
        observed.served += std::mem::take(&mut self.served);
        for (sum, evidence) in observed.families.iter_mut().zip(&mut *self.families) {
            *sum += std::mem::take(evidence);
        }
    }

    /// After a flush, no cache of any size would have these keys.
    pub fn forget_keys(&mut self, now: Now) {
        self.retain(now, |_, _| false);
    }

    /// Their keys so far will be evidence for no family, so each starts again as a new one.
    pub fn forget_families(&mut self, families: FamilySet) {
        let pages = self.pages.pages_mut()[1..].iter_mut();
        for key in pages.flat_map(|page| bytemuck::cast_slice_mut::<_, SampledKey>(&mut page[..])) {
            if families.contains(key.family()) {
                *key = key.in_family(FamilyId::FORGOTTEN);
            }
        }
        for family in families.iter() {
            self.families[family.index()] = FamilyEvidence::default();
        }
    }
}
