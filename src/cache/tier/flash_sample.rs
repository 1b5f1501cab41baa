//! A sample of the items that are only on flash, from which each family's share is estimated.

use std::sync::Arc;

use crate::cache::{Cache, FlashEntry, Now};

/// So many are picked, from about so many that are looked at. A family with a fifth of flash is then known within a tenth.
const PICKS: usize = 2048;
const LOOKED_AT: usize = 16 * PICKS;

/// One key of the sample, and what it stands for.
pub struct FlashPick {
    pub key: Box<[u8]>,
    pub items: f64,
    pub bytes: f64,
}

impl Cache {
    /// Some entries, each with how many it stands for. Half of the picks are spread over the items and half over their
    /// bytes, so that a few large items aren't missed.
    pub fn pick_on_flash(&self, now: Now) -> Vec<(FlashEntry, f64)> {
        let shards = self.shard_count();
        let mut picks = Vec::new();
        for shard in 0..shards {
            let (entries, total) = self.first_on_flash(shard, LOOKED_AT / shards, now);
            let count = entries.len() as f64;
            let bytes: f64 = entries.iter().map(|entry| f64::from(entry.location.len)).sum();
            for entry in entries.into_iter().filter(|entry| !entry.expiry.has_passed(now)) {
                let share = (1.0 / count + f64::from(entry.location.len) / bytes) / 2.0;
                let chance = (share * (PICKS / shards) as f64).min(1.0);
                let draw = f64::from(entry.digest as u16) / 65536.0;
                picks.extend((draw < chance).then_some((entry, total as f64 / count / chance)));
            }
        }
        picks
    }

    /// The entries on the first pages of a shard's index, which are as good as random, and how many it has in all.
    fn first_on_flash(&self, shard: usize, wanted: usize, now: Now) -> (Vec<FlashEntry>, u64) {
        let (mut entries, mut total, mut next) = (Vec::new(), 0, Some(0));
        while let Some(position) = next.filter(|_| entries.len() < wanted) {
            let shard = self.lock(shard, now);
            let Some(index) = shard.table.flash() else { break };
            entries.extend(index.entries_at(position).filter(|entry| !entry.in_ram));
            (total, next) = (index.live.only_on_flash(), index.next_position(position));
        }
        (entries, total)
    }

    pub fn set_flash_sample(&self, sample: Vec<FlashPick>) {
        self.policy_report.lock().on_flash = Arc::new(sample);
    }
}
