//! What each family holds and has done, summed over the shards.

use super::families::{FamilyCounts, FamilyId, FamilyTally, KeyPattern};
use super::{Cache, Now, PolicyReport};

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

/// The ids that are shown as one family, and what the shards have counted for them so far.
struct Row<'a> {
    ids: Vec<FamilyId>,
    pattern: Option<&'a KeyPattern>,
    counts: FamilyCounts,
    eviction_ages: Vec<f32>,
}

impl<'a> Row<'a> {
    fn new(ids: &[FamilyId], pattern: Option<&'a KeyPattern>) -> Self {
        Self { ids: ids.into(), pattern, counts: FamilyCounts::default(), eviction_ages: Vec::new() }
    }

    fn add(&mut self, tally: &FamilyTally) {
        for &family in &self.ids {
            self.counts += tally.counts(family);
            self.eviction_ages.extend(tally.eviction_age(family));
        }
    }

    fn finish(self, report: &PolicyReport) -> FamilyStats {
        let Self { ids, pattern, counts, eviction_ages: ages } = self;
        let holdings = || ids.iter().map(|family| report.holdings[family.index()]);
        FamilyStats {
            number: ids[0].index(),
            pattern: pattern.cloned(),
            items: holdings().map(|holding| holding.items).sum::<f64>().round() as u64,
            bytes: holdings().map(|holding| holding.bytes).sum::<f64>().round() as u64,
            counts,
            eviction_age_millis: (!ages.is_empty()).then(|| ages.iter().sum::<f32>() / ages.len() as f32),
            is_protected: ids.iter().all(|&family| report.protection.covers(family)),
        }
    }
}

impl Cache {
    /// Largest first. The rest is always among them.
    pub fn family_stats(&self, now: Now) -> Vec<FamilyStats> {
        let report = self.policy_report.lock().clone();
        let named = report.families.patterns().map(|(family, pattern)| Row::new(&[family], Some(pattern)));
        let mut rows: Vec<_> = named.chain([Row::new(&[FamilyId::REST, FamilyId::OPAQUE], None)]).collect();
        for shard in self.each_shard(now) {
            rows.iter_mut().for_each(|row| row.add(&shard.tally));
        }
        let mut stats: Vec<_> = rows.into_iter().map(|row| row.finish(&report)).collect();
        stats.sort_by_key(|family| std::cmp::Reverse(family.bytes));
        stats
    }
}
