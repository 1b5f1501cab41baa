//! The part of the learning that requests run through.

use std::sync::Arc;

use super::observations::Traffic;
use super::policy::Policy;
use super::sample::{Access, AccessKind, KeySample, SampledRequest};
use crate::cache::families::Families;
use crate::cache::key::Key;
use crate::cache::time::Now;

/// One shard's side of the learning. For most keys each method is one comparison.
#[derive(Default)]
pub struct AccessTracker {
    pub traffic: Traffic,
    /// The largest item ever sampled. A key that only a larger one would get sampled isn't looked for.
    largest: usize,
    /// None if the memory limit is too low for one.
    pub sample: Option<KeySample>,
    pub policy: Arc<Policy>,
}

impl AccessTracker {
    /// A command that needed a key's item found this, or missed.
    #[inline]
    pub fn note_read(
        &mut self,
        key: Key,
        found: Option<Access>,
        is_get: bool,
        families: &Families,
        now: Now,
    ) {
        if is_get {
            self.traffic.gets += 1;
        }
        if is_get && found.is_none() {
            self.traffic.misses += 1;
        }
        self.note(key, if is_get { AccessKind::Get } else { AccessKind::Update }, found, families, now);
    }

    /// A client has stored this under a key, or deleted it.
    #[inline]
    pub fn note_write(&mut self, key: Key, stored: Option<Access>, families: &Families, now: Now) {
        self.note(key, AccessKind::Replace, stored, families, now);
    }

    #[inline(always)]
    fn note(&mut self, key: Key, kind: AccessKind, item: Option<Access>, families: &Families, now: Now) {
        self.traffic.requests += 1;
        let Some(sample) = &self.sample else { return };
        let (tag, threshold) = sample.draw(key.hash);
        let sampled = item.filter(|item| item.size > threshold);
        // An item that was found has the size at which its key was last stored.
        let may_be_sampled = threshold < self.largest && (item.is_none() || kind == AccessKind::Replace);
        if sampled.is_some() || may_be_sampled {
            self.record(key.bytes, tag, kind, sampled, families, now);
        }
    }

    #[inline(never)]
    fn record(
        &mut self,
        key: &[u8],
        tag: u32,
        kind: AccessKind,
        item: Option<Access>,
        families: &Families,
        now: Now,
    ) {
        let Some(sample) = &mut self.sample else { return };
        self.largest = self.largest.max(item.map_or(0, |item| item.size));
        sample.record(SampledRequest { tag, family: families.of(key), kind, item }, &self.policy, now);
    }

    pub fn pages(&self) -> usize {
        self.sample.as_ref().map_or(0, KeySample::pages)
    }
}
