//! What one shard counts for each family, from a sample of its requests and evictions.

use std::sync::Arc;

use super::finder::{Revision, SAMPLE_KEYS};
use super::id::{FAMILY_IDS, FamilyId};
use super::matcher::Families;
use crate::cache::time::Now;
use crate::stats::{Sampler, counters};

counters! {
    /// What has happened to one family's keys. Each field has the name that `stats families` prints.
    FamilyCounts {
        gets,
        misses,
        sets,
        evictions,
        changes,
        /// How many gets `gets` and `misses` rest on.
        sampled_gets,
    }
}

/// A shard's copy of the families, its counts for each, and some keys to find new ones among.
///
/// Every store writes its first two fields, which lie beside the shard's lock.
#[repr(C)]
pub struct FamilyTally {
    requests: Sampler,
    /// They have their own, so that a few among many other requests are counted exactly.
    changes: Sampler,
    families: Arc<Families>,
    evictions: Sampler,
    /// Whether any has been counted in the cache's life.
    pub has_changes: bool,
    counts: Box<[FamilyCounts; FAMILY_IDS]>,
    /// Since the learner last came by.
    recent_gets: Box<[f32; FAMILY_IDS]>,
    /// A moving average, in milliseconds, of how long the items that left RAM had been unused.
    eviction_ages: Box<[Option<f32>; FAMILY_IDS]>,
    /// A ring, and the place in it of the next key.
    recent_keys: Box<[Vec<u8>]>,
    next_key: usize,
}

impl FamilyTally {
    pub fn new(shard: usize, shards: usize) -> Self {
        Self {
            families: Arc::default(),
            requests: Sampler::new(2 * shard as u64),
            evictions: Sampler::new(2 * shard as u64 + 1),
            changes: Sampler::new(u64::MAX - shard as u64),
            has_changes: false,
            counts: Box::new([FamilyCounts::default(); FAMILY_IDS]),
            recent_gets: Box::new([0.0; FAMILY_IDS]),
            eviction_ages: Box::new([None; FAMILY_IDS]),
            recent_keys: vec![Vec::new(); SAMPLE_KEYS.div_ceil(shards)].into(),
            next_key: 0,
        }
    }

    #[inline]
    pub fn families(&self) -> &Families {
        &self.families
    }

    /// The counts of a family that has ended go to the rest, so that the sums never fall.
    pub fn revise(&mut self, revision: &Revision) {
        self.families = revision.families.clone();
        for family in revision.ended.iter() {
            let counts = std::mem::take(&mut self.counts[family.index()]);
            self.counts[FamilyId::REST.index()] += counts;
            self.eviction_ages[family.index()] = None;
        }
    }

    #[inline]
    pub fn note_get(&mut self, key: &[u8], is_hit: bool, now: Now) {
        self.requests.note_time(now.secs);
        if self.requests.is_due() {
            let weight = self.requests.take();
            self.count_gets(key, is_hit, weight);
        }
    }

    /// If this one is sampled, returns how many it stands for.
    #[inline]
    pub fn note_set(&mut self, key: &[u8], now: Now) -> Option<u64> {
        self.requests.note_time(now.secs);
        self.requests.is_due().then(|| self.sample_set(key))
    }

    /// A delete, or a write to an item that was there.
    #[inline]
    pub fn note_change(&mut self, key: &[u8], now: Now) {
        self.changes.note_time(now.secs);
        if self.changes.is_due() {
            self.sample_change(key);
        }
    }

    #[cold]
    fn sample_change(&mut self, key: &[u8]) {
        self.counts[self.families.of(key).index()].changes += self.changes.take();
        self.has_changes = true;
    }

    /// Counts a sampled get, which stands for `weight` of them.
    #[cold]
    pub fn count_gets(&mut self, key: &[u8], is_hit: bool, weight: u64) {
        let family = self.sample_key(key);
        self.recent_gets[family] += weight as f32;
        self.counts[family].gets += weight;
        self.counts[family].sampled_gets += 1;
        self.counts[family].misses += if is_hit { 0 } else { weight };
    }

    #[cold]
    fn sample_set(&mut self, key: &[u8]) -> u64 {
        let (family, weight) = (self.sample_key(key), self.requests.take());
        self.counts[family].sets += weight;
        weight
    }

    /// Keeps the key among the recent ones, and returns the index of its family.
    fn sample_key(&mut self, key: &[u8]) -> usize {
        key.clone_into(&mut self.recent_keys[self.next_key]);
        self.next_key = (self.next_key + 1) % self.recent_keys.len();
        self.families.of(key).index()
    }

    /// An item of this age leaves RAM. It isn't lost if flash has it.
    #[inline]
    pub fn note_eviction<K: AsRef<[u8]>>(
        &mut self,
        key: impl FnOnce() -> K,
        age: u64,
        is_lost: bool,
        now: Now,
    ) {
        /// The share of the average that is the latest age.
        const LATEST: f32 = 1.0 / 8.0;
        self.evictions.note_time(now.secs);
        if self.evictions.is_due() {
            let family = self.families.of(key().as_ref()).index();
            let weight = self.evictions.take();
            self.counts[family].evictions += if is_lost { weight } else { 0 };
            let average = self.eviction_ages[family].get_or_insert(age as f32);
            *average += (age as f32 - *average) * LATEST;
        }
    }

    pub fn counts(&self, family: FamilyId) -> FamilyCounts {
        self.counts[family.index()]
    }

    pub fn take_recent_gets(&mut self) -> [f32; FAMILY_IDS] {
        std::mem::replace(&mut self.recent_gets, [0.0; FAMILY_IDS])
    }

    pub fn eviction_age(&self, family: FamilyId) -> Option<f32> {
        self.eviction_ages[family.index()]
    }

    pub fn recent_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.recent_keys.iter().map(Vec::as_slice).filter(|key| !key.is_empty())
    }

    pub fn reset_counts(&mut self) {
        self.counts.fill(FamilyCounts::default());
        self.eviction_ages.fill(None);
    }
}
