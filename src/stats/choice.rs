//! Choosing between two ways of prefetching, by timing both on real requests. Which is faster depends on the CPU, and neither
//! changes any reply.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

/// The timings of each way in one trial. Their median is within a few percent, even on a mixed workload.
const TIMINGS: usize = 200;

/// A trial that noise or other traffic has misled is soon put right.
const SECS_BETWEEN_TRIALS: u32 = 1;

/// The way that all workers use between trials: real loads, or else the way without them.
#[derive(Default)]
pub struct Choice {
    uses_loads: AtomicBool,
    is_forced: AtomicBool,
    trials: AtomicU64,
}

impl Choice {
    #[inline]
    pub fn uses_loads(&self) -> bool {
        self.uses_loads.load(Relaxed)
    }

    /// How many have been finished.
    pub fn trials(&self) -> u64 {
        self.trials.load(Relaxed)
    }

    /// Fixes the way, and ends the trials.
    #[cfg(any(test, feature = "internals"))]
    pub fn force(&self, uses_loads: bool) {
        self.is_forced.store(true, Relaxed);
        self.uses_loads.store(uses_loads, Relaxed);
    }
}

/// One worker's timings for one [`Choice`].
pub struct Trial {
    /// Nanoseconds for each unit of work, without loads and with them.
    costs: [Vec<f32>; 2],
    /// In Unix seconds.
    due_at: u32,
    /// The ways take random turns, so that no rhythm of the clients favours one.
    rng: fastrand::Rng,
}

/// One piece of work that is under way.
pub struct Attempt {
    pub uses_loads: bool,
    /// Only during a trial.
    began: Option<Instant>,
}

impl Default for Trial {
    fn default() -> Self {
        Self { costs: Default::default(), due_at: 0, rng: fastrand::Rng::with_seed(0) }
    }
}

impl Trial {
    /// Outside a trial, and for work that is too short to time, it gives the chosen way.
    #[inline]
    pub fn begin(&mut self, choice: &Choice, is_worth_timing: bool, now_secs: u32) -> Attempt {
        if is_worth_timing && now_secs >= self.due_at && !choice.is_forced.load(Relaxed) {
            Attempt { uses_loads: self.rng.bool(), began: Some(Instant::now()) }
        } else {
            Attempt { uses_loads: choice.uses_loads(), began: None }
        }
    }

    #[inline]
    pub fn end(&mut self, choice: &Choice, attempt: Attempt, units: usize, now_secs: u32) {
        if let Some(began) = attempt.began {
            self.record(
                choice,
                attempt.uses_loads,
                began.elapsed().as_nanos() as f32 / units as f32,
                now_secs,
            );
        }
    }

    #[cold]
    fn record(&mut self, choice: &Choice, uses_loads: bool, cost: f32, now_secs: u32) {
        let costs = &mut self.costs[usize::from(uses_loads)];
        if costs.len() < TIMINGS {
            costs.push(cost);
        }
        if self.costs.iter().any(|costs| costs.len() < TIMINGS) {
            return;
        }
        let [without, with] = std::mem::take(&mut self.costs)
            .map(|mut costs| *costs.select_nth_unstable_by(TIMINGS / 2, f32::total_cmp).1);
        // A tie may go either way each time, which costs nothing.
        choice.uses_loads.store(with < without, Relaxed);
        choice.trials.fetch_add(1, Relaxed);
        self.due_at = now_secs + SECS_BETWEEN_TRIALS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a trial to its end, in which one timing in ten is spoilt by an interrupt.
    fn choose(choice: &Choice, trial: &mut Trial, costs: [f32; 2], now_secs: u32) -> bool {
        for step in 0.. {
            let Attempt { uses_loads, began: Some(_) } = trial.begin(choice, true, now_secs) else { break };
            let cost = if step % 10 == 0 { 1e6 } else { costs[usize::from(uses_loads)] };
            trial.record(choice, uses_loads, cost, now_secs);
        }
        choice.uses_loads()
    }

    #[test]
    fn the_cheaper_way_wins_each_trial_however_narrowly() {
        let (choice, mut trial) = (Choice::default(), Trial::default());
        assert!(choose(&choice, &mut trial, [100.0, 80.0], 0));
        assert!(choose(&choice, &mut trial, [50.0, 80.0], 0), "no trial is due");
        assert!(!choose(&choice, &mut trial, [79.0, 80.0], 1));
        assert!(choose(&choice, &mut trial, [81.0, 80.0], 2));
        assert_eq!(choice.trials(), 3);
    }

    #[test]
    fn a_forced_way_stays() {
        let choice = Choice::default();
        choice.force(true);
        assert!(choose(&choice, &mut Trial::default(), [1.0, 100.0], 0));
    }
}
