//! The samples so far, as rates.

use std::collections::VecDeque;

use super::family_counts::FamilyHistory;
use super::source::StatsSample;
use crate::cli::client::StatsMap;

/// More than any terminal is wide.
const KEPT: usize = 512;

/// One server's last two samples, which give the rates, and what is kept of those before them.
#[derive(Default)]
pub struct RateHistory {
    pub address: String,
    pub latest: Option<StatsSample>,
    pub previous: Option<StatsSample>,
    /// Why the last attempt gave no sample.
    pub failure: Option<String>,
    /// Newest first.
    pub traffic: VecDeque<Traffic>,
    pub families: FamilyHistory,
}

/// Each is per second.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub requests: f64,
    pub hits: f64,
    pub misses: f64,
}

impl Traffic {
    /// The servers' total, `age` samples ago.
    pub fn of(servers: &[RateHistory], age: usize) -> Self {
        let each = servers.iter().filter_map(|server| server.traffic.get(age));
        each.fold(Self::default(), |sum, one| Self {
            requests: sum.requests + one.requests,
            hits: sum.hits + one.hits,
            misses: sum.misses + one.misses,
        })
    }

    /// None if there were no gets.
    pub fn hit_ratio(self) -> Option<f64> {
        (self.hits + self.misses > 0.0).then(|| self.hits / (self.hits + self.misses))
    }
}

impl RateHistory {
    pub fn new(address: String) -> Self {
        Self { address, ..Self::default() }
    }

    /// The latest sample, unless the server has stopped answering since.
    pub fn current(&self) -> Option<&StatsSample> {
        self.latest.as_ref().filter(|_| self.failure.is_none())
    }

    pub fn push(&mut self, sample: anyhow::Result<StatsSample>) {
        self.failure = sample.as_ref().err().map(|error| format!("{error:#}"));
        self.traffic.truncate(KEPT);
        let Ok(sample) = sample else { return self.traffic.push_front(Traffic::default()) };
        self.families.push(&sample.families, sample.at);
        self.previous = self.latest.replace(sample);
        let requests = [
            "cmd_get",
            "cmd_set",
            "cmd_touch",
            "delete_hits",
            "delete_misses",
            "incr_hits",
            "incr_misses",
            "decr_hits",
            "decr_misses",
        ];
        let [requests, hits, misses] =
            [&requests[..], &["get_hits"], &["get_misses"]].map(|names| self.rate(names));
        self.traffic.push_front(Traffic { requests, hits, misses });
    }

    /// How fast these counters together rose between the last two samples. A reset or restart gives 0.
    pub fn rate(&self, names: &[&str]) -> f64 {
        self.rate_in(|sample| &sample.general, names)
    }

    pub fn rate_in(&self, group: fn(&StatsSample) -> &StatsMap, names: &[&str]) -> f64 {
        let (Some(latest), Some(previous)) = (&self.latest, &self.previous) else { return 0.0 };
        let rise: f64 =
            names.iter().map(|name| group(latest).number(name) - group(previous).number(name)).sum();
        rise.max(0.0) / (latest.at - previous.at).as_secs_f64().max(1e-3)
    }

    /// Whether the server has this group of statistics, but won't show it to this client.
    pub fn forbids(&self, group: &str) -> bool {
        self.current().is_some_and(|sample| sample.refused.get(group) == Some(&true))
    }
}
