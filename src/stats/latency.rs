//! How long commands spend in the server, from the read that brought them to their reply's write.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::Stats;
use super::window::Window;

/// The groups of commands that are timed apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandKind {
    Get,
    Set,
    Delete,
    Arithmetic,
    Touch,
    Other,
}

impl CommandKind {
    pub const ALL: [Self; 6] =
        [Self::Get, Self::Set, Self::Delete, Self::Arithmetic, Self::Touch, Self::Other];

    pub fn name(self) -> &'static str {
        ["get", "set", "delete", "arithmetic", "touch", "other"][self as usize]
    }
}

/// Times in nanoseconds, each kept to within a sixteenth.
pub struct Distribution {
    pub histogram: Histogram<u64>,
    pub total: Duration,
}

impl Default for Distribution {
    fn default() -> Self {
        /// 100 seconds. The range decides a histogram's size, and longer times count as this.
        const LONGEST: u64 = 100_000_000_000;
        Self {
            histogram: Histogram::new_with_max(LONGEST, 1).expect("the bounds are valid"),
            total: Duration::ZERO,
        }
    }
}

impl Distribution {
    fn record(&mut self, count: u32, took: Duration) {
        self.histogram.saturating_record_n(took.as_nanos() as u64, count.into());
        self.total = self.total.saturating_add(took.saturating_mul(count));
    }

    fn add(&mut self, other: &Self) {
        self.histogram.add(&other.histogram).expect("the bounds are the same");
        self.total = self.total.saturating_add(other.total);
    }
}

/// The times of each [`CommandKind`].
#[derive(Default)]
pub struct Latencies([RecentTimes; CommandKind::ALL.len()]);

impl Latencies {
    /// Records commands that arrived together and were answered together, counted by kind.
    #[inline]
    pub fn record(&mut self, counts: &[u32; CommandKind::ALL.len()], took: Duration, now_secs: u32) {
        for (times, &count) in self.0.iter_mut().zip(counts).filter(|&(_, &count)| count > 0) {
            times.record(count, took, now_secs);
        }
    }
}

/// The times of one thing, in the recent past and since the start.
#[derive(Default)]
pub struct RecentTimes {
    window: Window<Distribution>,
    earlier: Distribution,
}

impl RecentTimes {
    pub fn record(&mut self, count: u32, took: Duration, now_secs: u32) {
        self.window.current(now_secs, |old| self.earlier.add(&old)).record(count, took);
    }

    pub fn read(&mut self, only_recent: bool, now_secs: u32) -> Distribution {
        let mut sum = Distribution::default();
        for recent in self.window.recent(now_secs, |old| self.earlier.add(&old)) {
            sum.add(recent);
        }
        if !only_recent {
            sum.add(&self.earlier);
        }
        sum
    }
}

impl Stats {
    /// Each kind's times in the recent past, or since the start.
    pub fn latencies(
        &self,
        only_recent: bool,
        now_secs: u32,
    ) -> impl Iterator<Item = (CommandKind, Distribution)> + use<> {
        let mut sum = <[Distribution; CommandKind::ALL.len()]>::default();
        for worker in &self.workers {
            let by_kind = &mut worker.latencies.lock().0;
            for (sum, times) in sum.iter_mut().zip(by_kind) {
                sum.add(&times.read(only_recent, now_secs));
            }
        }
        CommandKind::ALL.into_iter().zip(sum)
    }
}
