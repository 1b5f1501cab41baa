//! What each family holds and has done, summed over the shards.

use super::families::{FamilyCounts, FamilyId, KeyPattern};
use super::{Cache, Now};

/// One family's figures. All are estimates from samples.
pub struct FamilyStats {
    /// It stays the same for as long as the family lasts, and is 0 for the rest.
    pub number: usize,
    /// None for the rest.
    pub pattern: Option<KeyPattern>,
    /// In RAM.
    pub items: u64,
    pub bytes: u64,
    pub counts: FamilyCounts,
    /// How long its items have lately gone unused before they left RAM, if any have.
    pub eviction_age_millis: Option<f32>,
    pub is_protected: bool,
}

impl Cache {
    /// Largest first. The rest is always among them.
    pub fn family_stats(&self, now: Now) -> Vec<FamilyStats> {
        let report = self.policy_report.lock().clone();
        let named = report.families.patterns().map(|(family, pattern)| (vec![family], Some(pattern)));
        let rows: Vec<_> = named.chain([(vec![FamilyId::REST, FamilyId::OPAQUE], None)]).collect();
        let mut tallied = vec![(FamilyCounts::default(), Vec::new()); rows.len()];
        for shard in self.each_shard(now) {
            for ((ids, _), (counts, ages)) in rows.iter().zip(&mut tallied) {
                *counts += ids.iter().map(|&family| shard.tally.counts(family)).sum();
                ages.extend(ids.iter().filter_map(|&family| shard.tally.eviction_age(family)));
            }
        }
        let stats_of =
            |((ids, pattern), (counts, ages)): ((Vec<FamilyId>, Option<&KeyPattern>), (_, Vec<f32>))| {
                let holdings = || ids.iter().map(|family| report.holdings[family.index()]);
                FamilyStats {
                    number: ids[0].index(),
                    pattern: pattern.cloned(),
                    items: holdings().map(|holding| holding.items).sum::<f64>().round() as u64,
                    bytes: holdings().map(|holding| holding.bytes).sum::<f64>().round() as u64,
                    counts,
                    is_protected: ids.iter().all(|&family| report.protection.covers(family)),
                    eviction_age_millis: (!ages.is_empty())
                        .then(|| ages.iter().sum::<f32>() / ages.len() as f32),
                }
            };
        let mut stats: Vec<_> = rows.into_iter().zip(tallied).map(stats_of).collect();
        stats.sort_by_key(|family| std::cmp::Reverse(family.bytes));
        stats
    }
}
