//! What each family has done lately, and how much of that the server's sample can tell.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use crate::cli::client::StatsMap;
use crate::service::escape::family_label;

/// The most samples that a share of misses is taken over. They are about a second apart.
const LONGEST_SPAN: usize = 30;
/// How many samples back a rise is measured from.
const KEPT: usize = 120;

/// A share has risen if it is surely this much higher than it was.
const CLEAR_RISE: f64 = 0.05;

/// One family's lines of `stats families`.
pub struct Family<'a> {
    stats: &'a StatsMap,
    rank: usize,
    /// Its pattern.
    pub label: String,
}

impl Family<'_> {
    pub fn number(&self, field: &str) -> f64 {
        self.stats.number(&format!("family_{}_{field}", self.rank))
    }
}

pub fn families_in(stats: &StatsMap) -> impl Iterator<Item = Family<'_>> {
    (1..).map_while(move |rank| {
        let [prefix, infix, suffix] =
            ["prefix", "infix", "suffix"].map(|part| stats.text(&format!("family_{rank}_{part}")));
        let label = match prefix? {
            "*" => "*".into(),
            prefix => family_label(prefix, infix.unwrap_or(""), suffix.unwrap_or("")),
        };
        Some(Family { stats, rank, label })
    })
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub gets: f64,
    pub misses: f64,
    sampled_gets: f64,
    pub sets: f64,
    pub evictions: f64,
}

impl Counts {
    fn combine(self, other: Self, with: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            gets: with(self.gets, other.gets),
            misses: with(self.misses, other.misses),
            sampled_gets: with(self.sampled_gets, other.sampled_gets),
            sets: with(self.sets, other.sets),
            evictions: with(self.evictions, other.evictions),
        }
    }

    fn sum(all: impl Iterator<Item = Self>) -> Self {
        all.fold(Self::default(), |sum, one| sum.combine(one, |sum, one| sum + one))
    }

    fn since(self, earlier: Self) -> Self {
        self.combine(earlier, |later, earlier| (later - earlier).max(0.0))
    }

    fn miss_share(self) -> Option<MissShare> {
        /// Sampled gets stand for unequal numbers of gets, which makes them worth about half as many.
        const WORTH: f64 = 0.5;
        let (share, count) = ((self.misses / self.gets).min(1.0), self.sampled_gets * WORTH);
        let margin = 2.0 * ((share * (1.0 - share) + 1.0 / count) / count).sqrt();
        (self.gets > 0.0).then_some(MissShare { share, margin })
    }
}

/// The true share is within the margin, nineteen times in twenty.
#[derive(Clone, Copy)]
pub struct MissShare {
    pub share: f64,
    pub margin: f64,
}

impl MissShare {
    pub fn is_precise(self) -> bool {
        self.margin <= (self.share / 8.0).max(0.02)
    }
}

/// One server's counts for each family, newest first.
#[derive(Default)]
pub struct FamilyHistory(VecDeque<(Instant, HashMap<String, Counts>)>);

impl FamilyHistory {
    pub fn push(&mut self, stats: &StatsMap, at: Instant) {
        let counts_of = |family: Family| {
            let [gets, misses, sampled_gets, sets, evictions] =
                ["gets", "misses", "sampled_gets", "sets", "evictions"].map(|field| family.number(field));
            // Ranks change between samples, and patterns don't.
            (family.label, Counts { gets, misses, sampled_gets, sets, evictions })
        };
        let counts: HashMap<_, _> = families_in(stats).map(counts_of).collect();
        let gets = |counts: &HashMap<String, Counts>| counts.get("*").map_or(0.0, |rest| rest.gets);
        // `*` holds the keys of no family. Its counts fall only when all counts have been reset.
        if self.0.front().is_some_and(|(_, last)| gets(last) > gets(&counts)) {
            self.0.clear();
        }
        self.0.truncate(KEPT);
        self.0.push_front((at, counts));
    }

    /// A family's counts `age` samples ago. If it has appeared or been reset since, these are its first counts after that.
    fn at(&self, label: &str, age: usize) -> Option<(Instant, Counts)> {
        let mut later = f64::INFINITY;
        let seen = self.0.iter().take(age + 1).map_while(|(at, counts)| Some((*at, *counts.get(label)?)));
        seen.take_while(|(_, counts)| counts.gets <= std::mem::replace(&mut later, counts.gets)).last()
    }
}

/// One family on any number of servers.
pub struct FamilyTrend<'a> {
    pub label: &'a str,
    pub histories: &'a [&'a FamilyHistory],
}

impl FamilyTrend<'_> {
    fn totals(&self, age: usize) -> Counts {
        Counts::sum(self.histories.iter().filter_map(|history| Some(history.at(self.label, age)?.1)))
    }

    /// Per second, over the last few.
    pub fn rates(&self) -> Counts {
        const SPAN: usize = 3;
        let rates = |history: &&FamilyHistory| {
            let ((now, latest), (then, earlier)) =
                history.at(self.label, 0).zip(history.at(self.label, SPAN))?;
            let (rise, seconds) = (latest.since(earlier), (now - then).as_secs_f64().max(1e-3));
            Some(rise.combine(rise, |count, _| count / seconds))
        };
        Counts::sum(self.histories.iter().filter_map(rates))
    }

    /// Its share of misses over the shortest time that tells it precisely, and whether that has clearly risen.
    pub fn miss_share(&self) -> Option<(MissShare, bool)> {
        let latest = self.totals(0);
        let over = |span| latest.since(self.totals(span)).miss_share();
        let span = (1..LONGEST_SPAN)
            .find(|&span| over(span).is_some_and(MissShare::is_precise))
            .unwrap_or(LONGEST_SPAN);
        let recent = over(span)?;
        // It is compared with the minutes before, and with all that came before those.
        let (before, oldest) = (self.totals(span.max(LONGEST_SPAN / 3)), self.totals(KEPT));
        let mut earlier = [before.since(oldest), oldest].into_iter().filter_map(Counts::miss_share);
        Some((recent, earlier.any(|old| recent.share - recent.margin > old.share + old.margin + CLEAR_RISE)))
    }
}
