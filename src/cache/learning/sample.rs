//! A shard's sample of keys, and its counts of what they have done since the learner last came by.
//!
//! A key is picked by its hash, with a chance in proportion to its item's size, so every sampled key
//! stands for about the same number of bytes. It stays until newer keys push it out, long after the
//! cache has evicted its item.

use bytemuck::{Pod, Zeroable};

use super::grid::{self, GROUPS, Grid, grid_mut};
use super::observations::{CellCounts, Traffic};
use super::sizing::{Cutoffs, HitsBySize};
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
    /// The size of its item times four, plus its read count.
    size_and_reads: u32,
}

impl SampledKey {
    fn new(tag: u32, access: Access, now: Now) -> Self {
        let size_and_reads = (access.size.min((1 << 30) - 1) as u32) << 2 | u32::from(access.reads);
        Self { tag, accessed: AccessTime::at(now).0, expiry: access.expiry.0, size_and_reads }
    }

    fn state(&self) -> Access {
        let size = self.size_and_reads as usize >> 2;
        let reads = self.size_and_reads as u8 & 3;
        Access { size, reads, expiry: Expiry(self.expiry) }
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
    cutoffs: Cutoffs,
    served: HitsBySize,
}

impl KeySample {
    /// It needs two pages or more.
    pub fn new(mut pages: Chain, bytes_per_key: u64) -> Self {
        for page in pages.pages_mut().iter_mut() {
            page.fill(0);
        }
        Self { pages, bytes_per_key, cutoffs: [Default::default(); GROUPS], served: HitsBySize::default() }
    }

    /// How many keys a sampled one of this size stands for.
    fn weight(&self, size: usize) -> f32 {
        (self.bytes_per_key as f32 / size as f32).max(1.0)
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
    }

    /// Ends a key's wait, and gives what was known of it unless it had expired.
    fn end(&mut self, tag: u32, is_read: bool, now: Now) -> Option<SampledKey> {
        let slot = self.set_of(tag).iter_mut().find(|key| key.tag == tag)?;
        let key = std::mem::replace(slot, SampledKey::zeroed());
        let is_live = !key.state().expiry.has_passed(now);
        self.count_ending(key, is_read && is_live, now);
        is_live.then_some(key)
    }

    fn begin(&mut self, key: SampledKey, now: Now) {
        /// The policy keeps some groups far longer than LRU would. Their keys are followed this many times
        /// as long as others, if the largest size in the sizing curve would still have them.
        const FAVOUR: u64 = 8;
        let set = *self.set_of(key.tag);
        let idleness = |&at: &usize| match (set[at], AccessTime(set[at].accessed).age(now)) {
            (SampledKey { tag: 0, .. }, _) => u64::MAX,
            (key, age) if self.cutoffs[key.group()].iter().any(|&cutoff| (age as f32) < cutoff) => age,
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
    pub fn report(&mut self, observed: &mut Grid<CellCounts>, served: &mut HitsBySize, now: Now) {
        self.retain(now, |sample, key| {
            let cell = &mut observed[key.group()][grid::column(key.age(now))];
            let size = key.state().size;
            cell.waiting += 1.0;
            cell.items += sample.weight(size);
            cell.bytes += sample.weight(size) * size as f32;
            true
        });
        let endings = grid_mut::<WaitOutcomes>(&mut self.pages.pages_mut()[0]).as_flattened_mut();
        for (cell, ended) in observed.as_flattened_mut().iter_mut().zip(endings) {
            let WaitOutcomes { reads, others } = std::mem::replace(ended, WaitOutcomes::zeroed());
            cell.reads += f32::from(reads);
            cell.endings += f32::from(reads) + f32::from(others);
        }
        *served += std::mem::take(&mut self.served);
    }

    pub fn set_cutoffs(&mut self, cutoffs: &Cutoffs) {
        self.cutoffs = *cutoffs;
    }
}

/// The part of the policy that requests run through. For most keys each method is one comparison.
#[derive(Default)]
pub struct AccessTracker {
    pub traffic: Traffic,
    /// The largest item ever sampled. A key that only a larger one would get sampled isn't looked for.
    largest: usize,
    /// None if the memory limit is too low for one.
    pub sample: Option<KeySample>,
}

/// A key's tag, and the size above which its item is sampled.
#[inline]
fn draw(hash: Hash, sample: &KeySample) -> (u32, usize) {
    // Most of the hash's bits are taken, and multiplying makes new ones out of all of them.
    let mixed = (hash.0 ^ hash.0 >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed as u32 | 1, (((mixed >> 32) * sample.bytes_per_key) >> 32) as usize)
}

/// What a command wanted with a key.
#[derive(Clone, Copy, PartialEq)]
enum AccessKind {
    Get,
    /// It depends on the item without fetching it, as arithmetic and `cas` do.
    Update,
    Replace,
}

impl AccessTracker {
    /// A command that needed a key's item found this, or missed.
    #[inline]
    pub fn note_read(&mut self, hash: Hash, found: Option<Access>, is_get: bool, now: Now) {
        if is_get {
            self.traffic.gets += 1;
        }
        if is_get && found.is_none() {
            self.traffic.misses += 1;
        }
        self.note(hash, if is_get { AccessKind::Get } else { AccessKind::Update }, found, now);
    }

    /// A client has stored this under a key, or deleted it.
    #[inline]
    pub fn note_write(&mut self, hash: Hash, stored: Option<Access>, now: Now) {
        self.note(hash, AccessKind::Replace, stored, now);
    }

    #[inline]
    fn note(&mut self, hash: Hash, purpose: AccessKind, item: Option<Access>, now: Now) {
        self.traffic.requests += 1;
        let Some(sample) = &self.sample else { return };
        let (tag, threshold) = draw(hash, sample);
        let sampled = item.filter(|item| item.size > threshold);
        // An item that was found has the size at which its key was last stored.
        let may_be_sampled = threshold < self.largest && (item.is_none() || purpose == AccessKind::Replace);
        if sampled.is_some() || may_be_sampled {
            self.record(tag, purpose, sampled, now);
        }
    }

    #[inline(never)]
    fn record(&mut self, tag: u32, purpose: AccessKind, item: Option<Access>, now: Now) {
        let Some(sample) = &mut self.sample else { return };
        let ended = sample.end(tag, purpose != AccessKind::Replace, now);
        if let Some(key) = ended.filter(|_| purpose == AccessKind::Get) {
            let weight = sample.weight(key.state().size);
            sample.served.count(&sample.cutoffs[key.group()], key.age(now), weight);
        }
        let missed = ended
            .filter(|_| purpose != AccessKind::Replace)
            .map(|key| Access { reads: (key.state().reads + 1).min(MAX_READS), ..key.state() });
        if let Some(state) = item.or(missed) {
            self.largest = self.largest.max(state.size);
            sample.begin(SampledKey::new(tag, state, now), now);
        }
    }

    /// After a flush, no cache of any size would have these keys.
    pub fn forget_all(&mut self, now: Now) {
        if let Some(sample) = &mut self.sample {
            sample.retain(now, |_, _| false);
        }
    }

    pub fn pages(&self) -> usize {
        self.sample.as_ref().map_or(0, |sample| sample.pages.pages().len())
    }
}
