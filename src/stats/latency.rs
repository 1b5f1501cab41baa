//! How long commands spend in the server, from the read that brought them to their reply's write.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::Stats;
use super::window::Window;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Get,
    Set,
    Delete,
    Arithmetic,
    Touch,
    Other,
}

impl Kind {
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
        const LONGEST: u64 = 100_000_000_000;
        Self {
            histogram: Histogram::new_with_max(LONGEST, 1).expect("the bounds are valid"),
            total: Duration::ZERO,
        }
    }
}

impl Distribution {
    fn add(&mut self, other: &Self) {
        self.histogram.add(&other.histogram).expect("the bounds are the same");
        self.total = self.total.saturating_add(other.total);
    }
}

type ByKind = [Distribution; Kind::ALL.len()];

fn add_all(sum: &mut ByKind, other: &ByKind) {
    sum.iter_mut().zip(other).for_each(|(sum, other)| sum.add(other));
}

#[derive(Default)]
pub struct Latencies {
    window: Window<ByKind>,
    earlier: ByKind,
}

impl Latencies {
    /// Records commands that arrived together and were answered together, counted by kind.
    #[inline]
    pub fn record(&mut self, counts: &[u32; Kind::ALL.len()], took: Duration, now_secs: u32) {
        let current = self.window.current(now_secs, |old| add_all(&mut self.earlier, &old));
        for (distribution, &count) in current.iter_mut().zip(counts).filter(|&(_, &count)| count > 0) {
            distribution.histogram.saturating_record_n(took.as_nanos() as u64, count.into());
            distribution.total = distribution.total.saturating_add(took.saturating_mul(count));
        }
    }
}

impl Stats {
    /// Each kind's times in the recent past, or since the start.
    pub fn latencies(
        &self,
        only_recent: bool,
        now_secs: u32,
    ) -> impl Iterator<Item = (Kind, Distribution)> + use<> {
        let mut sum = ByKind::default();
        for worker in &self.workers {
            let Latencies { window, earlier } = &mut *worker.latencies.lock();
            window
                .recent(now_secs, |old| add_all(earlier, &old))
                .into_iter()
                .for_each(|recent| add_all(&mut sum, recent));
            if !only_recent {
                add_all(&mut sum, earlier);
            }
        }
        Kind::ALL.into_iter().zip(sum)
    }
}
