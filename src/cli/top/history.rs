//! The samples so far, as rates.

use std::collections::VecDeque;

use super::source::StatsSample;
use crate::cli::client::StatsMap;

/// More than any terminal is wide.
const KEPT: usize = 512;

/// The last two samples, which give the rates, and the request rates before them.
#[derive(Default)]
pub struct RateHistory {
    pub latest: Option<StatsSample>,
    pub previous: Option<StatsSample>,
    /// Why the last attempt gave no sample.
    pub failure: Option<String>,
    /// Requests per second, newest first.
    pub requests: VecDeque<u64>,
}

impl RateHistory {
    pub fn push(&mut self, sample: anyhow::Result<StatsSample>) {
        self.failure = sample.as_ref().err().map(|error| format!("{error:#}"));
        let Ok(sample) = sample else { return };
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
        self.requests.push_front(self.rate(&requests) as u64);
        self.requests.truncate(KEPT);
    }

    /// How fast these counters together rose between the last two samples. A reset or restart gives 0.
    pub fn rate(&self, names: &[&str]) -> f64 {
        self.rate_in(|sample| &sample.general, names)
    }

    pub fn rate_in(&self, group: fn(&StatsSample) -> &StatsMap, names: &[&str]) -> f64 {
        let (Some(latest), Some(previous)) = (&self.latest, &self.previous) else { return 0.0 };
        self.per_second(
            names.iter().map(|name| group(latest).number(name) - group(previous).number(name)).sum(),
        )
    }

    /// The rate of a counter that rose by so much between the last two samples.
    pub fn per_second(&self, rise: f64) -> f64 {
        let (Some(latest), Some(previous)) = (&self.latest, &self.previous) else { return 0.0 };
        rise.max(0.0) / (latest.at - previous.at).as_secs_f64().max(1e-3)
    }

    /// Since the previous sample, if there were gets.
    pub fn hit_ratio(&self) -> Option<f64> {
        let gets = self.rate(&["get_hits", "get_misses"]);
        (gets > 0.0).then(|| (self.rate(&["get_hits"]) / gets).min(1.0))
    }
}
