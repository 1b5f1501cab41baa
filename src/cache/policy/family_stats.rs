//! What each family holds and has done, summed over the shards.

use std::sync::atomic::Ordering::Relaxed;

use super::report::{Holding, PolicyReport};
use crate::cache::families::{FAMILY_IDS, FamilyCounts, FamilyId, KeyPattern};
use crate::cache::reserves::Reserves;
use crate::cache::shard::Shard;
use crate::cache::shard_set::ShardSet;
use crate::cache::time::Now;

/// One family's figures. All are estimates from samples.
pub struct FamilyStats {
    /// None for the keys that match no pattern.
    pub pattern: Option<KeyPattern>,
    /// In RAM.
    pub items: u64,
    pub bytes: u64,
    /// Its items and bytes that are only on flash, if there is a flash tier.
    pub on_flash: Option<(u64, u64)>,
    pub counts: FamilyCounts,
    /// How long its items have lately gone unused before they left RAM, if any have.
    pub eviction_age_millis: Option<f32>,
    /// The share of its items in RAM that are written, and not fills.
    pub written_share: f64,
    /// All its items are kept for as long as memcached keeps an unread one.
    pub is_protected: bool,
    pub reserve: Option<ReserveStats>,
    /// For a reserve, the families within it, largest first. Its own figures include theirs.
    pub within: Vec<FamilyStats>,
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
    /// If the row is a reserve's: its number, and how many items it holds.
    reserve: Option<(usize, u64)>,
    within: Vec<Row<'a>>,
}

/// What the rows are finished from.
struct Findings<'a> {
    report: &'a PolicyReport,
    on_flash: Option<[Holding; FAMILY_IDS]>,
    reserves: &'a Reserves,
}

fn largest_first(rows: Vec<Row>, findings: &Findings) -> Vec<FamilyStats> {
    let mut stats: Vec<_> = rows.into_iter().map(|row| row.finish(findings)).collect();
    stats.sort_by_key(|family| {
        std::cmp::Reverse(family.bytes + family.on_flash.map_or(0, |(_, bytes)| bytes))
    });
    stats
}

impl<'a> Row<'a> {
    fn new(ids: &[FamilyId], pattern: Option<&'a KeyPattern>) -> Self {
        Self {
            ids: ids.into(),
            pattern,
            counts: FamilyCounts::default(),
            eviction_ages: Vec::new(),
            reserve: None,
            within: Vec::new(),
        }
    }

    fn add(&mut self, shard: &Shard) {
        let Shard { tally, table, .. } = shard;
        self.within.iter_mut().for_each(|row| row.add(shard));
        if let Some((reserve, items)) = &mut self.reserve {
            *items += table.reserved().items(*reserve);
        }
        for &family in &self.ids {
            self.counts += tally.counts(family);
            self.eviction_ages.extend(tally.eviction_age(family));
        }
    }

    fn finish(self, findings: &Findings) -> FamilyStats {
        let Self { ids, pattern, counts, eviction_ages: ages, reserve, within } = self;
        let Findings { report, on_flash, reserves } = findings;
        let sum = |holdings: &[Holding; FAMILY_IDS]| {
            let total = |part: fn(Holding) -> f64| {
                ids.iter().map(|id| part(holdings[id.index()])).sum::<f64>().round()
            };
            (total(|holding| holding.items) as u64, total(|holding| holding.bytes) as u64)
        };
        let (items, bytes) = sum(&report.holdings);
        let written: f64 = ids.iter().map(|family| report.holdings[family.index()].written).sum();
        FamilyStats {
            pattern: pattern.cloned(),
            items: reserve.map_or(items, |(_, exact)| exact),
            bytes,
            on_flash: on_flash.as_ref().map(sum),
            within: largest_first(within, findings),
            counts,
            eviction_age_millis: (!ages.is_empty()).then(|| ages.iter().sum::<f32>() / ages.len() as f32),
            written_share: (written / items.max(1) as f64).min(1.0),
            is_protected: ids.iter().all(|&family| report.protection.covers(family)),
            reserve: reserve.map(|(reserve, _)| &reserves[reserve]).map(|account| ReserveStats {
                size: account.size(),
                used: account.used(),
                yields: account.yields.load(Relaxed),
            }),
        }
    }
}

pub fn collect(shards: &ShardSet, report: &PolicyReport, now: Now) -> Vec<FamilyStats> {
    let reserves = &*shards.context.reserves;
    let mut rows = vec![Row::new(&[FamilyId::REST, FamilyId::OPAQUE], None)];
    // A reserve's own pattern comes before the others with its prefix, which are within it.
    for (family, pattern) in report.families.patterns() {
        let reserve = reserves.of(&pattern.prefix).map(|reserve| (reserve, 0));
        match rows.iter_mut().find(|row| reserve.is_some() && row.reserve == reserve) {
            Some(row) => {
                row.ids.push(family);
                row.within.push(Row::new(&[family], Some(pattern)));
            }
            None => rows.push(Row { reserve, ..Row::new(&[family], Some(pattern)) }),
        }
    }
    rows.rotate_left(1);
    for shard in shards.each_shard(now) {
        rows.iter_mut().for_each(|row| row.add(&shard));
    }
    let mut on_flash = [Holding::default(); FAMILY_IDS];
    for pick in report.on_flash.iter() {
        let holding = &mut on_flash[report.families.of(&pick.key).index()];
        holding.items += pick.items;
        holding.bytes += pick.bytes;
    }
    let on_flash = shards.context.flash.is_some().then_some(on_flash);
    largest_first(rows, &Findings { report, on_flash, reserves })
}
