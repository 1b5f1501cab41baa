//! What each family holds and has done, summed over the shards.

use std::sync::atomic::Ordering::Relaxed;

use super::families::{FamilyCounts, FamilyId, KeyPattern};
use super::reserves::Reserves;
use super::shard::Shard;
use super::{Cache, Now, PolicyReport};

/// One family's figures. All are estimates from samples.
pub struct FamilyStats {
    /// None for the rest.
    pub pattern: Option<KeyPattern>,
    /// In RAM.
    pub items: u64,
    pub bytes: u64,
    pub counts: FamilyCounts,
    /// How long its items have lately gone unused before they left RAM, if any have.
    pub eviction_age_millis: Option<f32>,
    pub is_protected: bool,
    pub reserve: Option<ReserveStats>,
}

/// These are exact. Sizes are in bytes.
pub struct ReserveStats {
    pub size: u64,
    pub used: u64,
    pub yields: u64,
}

/// The ids that are shown as one family, and what the shards have counted for them so far.
struct Row<'a> {
    ids: Vec<FamilyId>,
    pattern: Option<&'a KeyPattern>,
    counts: FamilyCounts,
    eviction_ages: Vec<f32>,
    /// The reserve that it is, and the items that this holds.
    reserve: Option<(usize, u64)>,
}

impl<'a> Row<'a> {
    fn new(ids: &[FamilyId], pattern: Option<&'a KeyPattern>) -> Self {
        Self {
            ids: ids.into(),
            pattern,
            counts: FamilyCounts::default(),
            eviction_ages: Vec::new(),
            reserve: None,
        }
    }

    fn add(&mut self, Shard { tally, table, .. }: &Shard) {
        if let Some((reserve, items)) = &mut self.reserve {
            *items += table.reserved().items(*reserve);
        }
        for &family in &self.ids {
            self.counts += tally.counts(family);
            self.eviction_ages.extend(tally.eviction_age(family));
        }
    }

    fn finish(self, report: &PolicyReport, reserves: &Reserves) -> FamilyStats {
        let Self { ids, pattern, counts, eviction_ages: ages, reserve } = self;
        let holdings = || ids.iter().map(|family| report.holdings[family.index()]);
        FamilyStats {
            pattern: pattern.cloned(),
            items: reserve.map_or_else(
                || holdings().map(|holding| holding.items).sum::<f64>().round() as u64,
                |(_, items)| items,
            ),
            bytes: holdings().map(|holding| holding.bytes).sum::<f64>().round() as u64,
            counts,
            eviction_age_millis: (!ages.is_empty()).then(|| ages.iter().sum::<f32>() / ages.len() as f32),
            is_protected: ids.iter().all(|&family| report.protection.covers(family)),
            reserve: reserve.map(|(reserve, _)| &reserves[reserve]).map(|account| ReserveStats {
                size: account.size(),
                used: account.used(),
                yields: account.yields.load(Relaxed),
            }),
        }
    }
}

impl Cache {
    /// Largest first. The rest is always among them.
    pub fn family_stats(&self, now: Now) -> Vec<FamilyStats> {
        let report = self.policy_report.lock().clone();
        let reserves = &*self.context.reserves;
        let mut rows = vec![Row::new(&[FamilyId::REST, FamilyId::OPAQUE], None)];
        // A reserve's own pattern comes before the others with its prefix, which are shown as part of it.
        for (family, pattern) in report.families.patterns() {
            let reserve = reserves.of(&pattern.prefix).map(|reserve| (reserve, 0));
            match rows.iter_mut().find(|row| reserve.is_some() && row.reserve == reserve) {
                Some(row) => row.ids.push(family),
                None => rows.push(Row { reserve, ..Row::new(&[family], Some(pattern)) }),
            }
        }
        rows.rotate_left(1);
        for shard in self.each_shard(now) {
            rows.iter_mut().for_each(|row| row.add(&shard));
        }
        let mut stats: Vec<_> = rows.into_iter().map(|row| row.finish(&report, reserves)).collect();
        stats.sort_by_key(|family| std::cmp::Reverse(family.bytes));
        stats
    }
}
