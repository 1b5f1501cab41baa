//! How much has been written lately, and what may be written under `ext_write_budget`.
//!
//! The budget is a token bucket that holds an hour's worth, and refills so that no 24 hours can see more than
//! the budget. While it is at least half full, every item is written. Below that, only the most worthwhile
//! share of what is evicted is, and the share falls with the level, so it settles where it can be afforded.

use crate::cache::Now;

pub const HOURS: usize = 24;
const HOUR_SECS: u32 = 3600;

/// Steps of worth, two to a doubling.
const RANKS: usize = 80;

/// What a restart carries over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WriteHistory {
    /// The Unix time that the rest is as of.
    pub secs: u32,
    /// What has been taken from the bucket and not yet come back.
    pub debt: u64,
    /// The bytes written in this hour and those before it, by the hour's number modulo 24.
    pub hours: [u64; HOURS],
}

/// Decides which evicted items are written, when not all may be.
pub struct WriteBudget {
    /// Bytes a day.
    limit: Option<u64>,
    pub history: WriteHistory,
    /// The bytes of recent evictions, by worth.
    offered: [f32; RANKS],
}

impl WriteBudget {
    pub fn new(limit: Option<u64>, history: WriteHistory) -> Self {
        Self { limit, history, offered: [0.0; RANKS] }
    }

    fn bucket(&self) -> Option<u64> {
        self.limit.map(|limit| limit / HOURS as u64)
    }

    fn catch_up(&mut self, now: Now) {
        let then = self.history.secs;
        if now.secs <= then {
            return;
        }
        for hour in (then / HOUR_SECS + 1..=now.secs / HOUR_SECS).take(HOURS) {
            self.history.hours[hour as usize % HOURS] = 0;
        }
        let per_second = self
            .bucket()
            .map_or(u64::MAX, |bucket| bucket * (HOURS as u64 - 1) / (HOURS as u64 * u64::from(HOUR_SECS)));
        self.history.debt =
            self.history.debt.saturating_sub(per_second.saturating_mul((now.secs - then).into()));
        self.history.secs = now.secs;
        // A minute or so of evictions decides what is worthwhile.
        let kept = 0.98f32.powi((now.secs - then).min(1000) as i32);
        for bytes in &mut self.offered {
            *bytes *= kept;
        }
    }

    pub fn allows(&mut self, len: u64, now: Now) -> bool {
        self.catch_up(now);
        self.bucket().is_none_or(|bucket| self.history.debt + len <= bucket)
    }

    /// Whether an evicted item is among those that are worth what is left.
    pub fn admits(&mut self, len: u64, worth: f32, now: Now) -> bool {
        let (is_allowed, Some(bucket)) = (self.allows(len, now), self.bucket()) else { return true };
        let rank = ((-2.0 * worth.log2()) as usize).min(RANKS - 1);
        self.offered[rank] += len as f32;
        let share = 2.0 * (1.0 - self.history.debt as f32 / bucket as f32);
        is_allowed && self.offered[..rank].iter().sum::<f32>() <= share * self.offered.iter().sum::<f32>()
    }

    pub fn spend(&mut self, len: u64) {
        self.history.debt += if self.limit.is_some() { len } else { 0 };
        self.history.hours[(self.history.secs / HOUR_SECS) as usize % HOURS] += len;
    }

    pub fn written_in_last_day(&mut self, now: Now) -> u64 {
        self.catch_up(now);
        self.history.hours.iter().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_day_passes_the_budget_and_the_most_worthwhile_items_get_it() {
        const LIMIT: u64 = 100 << 20;
        let mut budget = WriteBudget::new(Some(LIMIT), WriteHistory::default());
        let mut rng = fastrand::Rng::with_seed(1);
        let mut written = [[0; 2]; 3];
        for secs in 0..3 * 86_400 {
            // Ten times the budget is offered, and a twentieth of that is far better than the rest.
            let now = Now::from_millis((1_800_000_000 + secs) * 1000);
            let is_good = rng.u8(..20) == 0;
            if budget.admits(12_000, if is_good { 1e-3 } else { 1e-5 }, now) {
                budget.spend(12_000);
                written[secs as usize / 86_400][usize::from(is_good)] += 12_000;
            }
            assert!(budget.written_in_last_day(now) <= LIMIT);
        }
        for [others, good] in written {
            assert!(
                (LIMIT * 9 / 10..=LIMIT).contains(&(others + good)) && good > 12_000 * 86_400 / 22,
                "{written:?}"
            );
        }
    }
}
