//! The part of the learning that requests run through.

use std::sync::Arc;

use super::observations::Traffic;
use super::policy::Policy;
use super::sample::{AccessKind, KeySample, SampledRequest};
use super::sampled_key::Access;
use super::slab_class::SlabClass;
use crate::cache::families::Families;
use crate::cache::key::Key;
use crate::cache::origin::Origin;
use crate::cache::table::Item;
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
    /// Counts so many commands.
    #[inline(always)]
    pub fn count(&mut self, kind: AccessKind, has_item: bool, commands: u64) {
        self.traffic.requests += commands;
        if kind == AccessKind::Get {
            self.traffic.gets += commands;
            self.traffic.misses += if has_item { 0 } else { commands };
        }
    }

    /// Shows a command to the sample, given the item that it has left its key with.
    #[inline(always)]
    pub fn note(
        &mut self,
        key: Key,
        kind: AccessKind,
        item: Option<(Item, Origin)>,
        families: &Families,
        now: Now,
    ) {
        let Some(sample) = &self.sample else { return };
        let (hash, threshold) = sample.draw(key.hash);
        let sampled = item.filter(|(item, _)| item.size() > threshold);
        // An item that was found has the size at which its key was last stored.
        let may_be_sampled = threshold < self.largest && (item.is_none() || kind == AccessKind::Replace);
        if sampled.is_some() || may_be_sampled {
            self.record(key.bytes, hash, kind, sampled, families, now);
        }
    }

    #[inline(never)]
    fn record(
        &mut self,
        key: &[u8],
        hash: u32,
        kind: AccessKind,
        item: Option<(Item, Origin)>,
        families: &Families,
        now: Now,
    ) {
        let Some(sample) = &mut self.sample else { return };
        let item = item.map(|(item, origin)| Access {
            size: item.size(),
            class: SlabClass::of(item.plain_size()),
            reads: item.reads(),
            expiry: item.meta().expiry,
            origin,
        });
        self.largest = self.largest.max(item.map_or(0, |item| item.size));
        sample.record(SampledRequest { hash, family: families.of(key), kind, item }, &self.policy, now);
    }

    pub fn pages(&self) -> usize {
        self.sample.as_ref().map_or(0, KeySample::pages)
    }
}
