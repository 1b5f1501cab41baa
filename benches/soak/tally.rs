//! What the clients expect the server's counters to have risen by.

use std::collections::BTreeMap;
use std::iter::Sum;

#[derive(Default)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub fn count(&mut self, stat: &'static str) {
        *self.0.entry(stat).or_default() += 1;
    }

    pub fn count_either(&mut self, hit: bool, hits: &'static str, misses: &'static str) {
        self.count(if hit { hits } else { misses });
    }

    pub fn count_get(&mut self, hit: bool) {
        self.count("cmd_get");
        self.count_either(hit, "get_hits", "get_misses");
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.0.iter().map(|(&stat, &count)| (stat, count))
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        let mut total = Self::default();
        for (stat, count) in tallies.flat_map(|tally| tally.0) {
            *total.0.entry(stat).or_default() += count;
        }
        total
    }
}
