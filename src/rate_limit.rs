//! Keeps a problem that repeats from flooding the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Lets a burst of lines through at once, and then one in each interval.
pub struct RateLimit {
    burst: u32,
    interval: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When the lines so far would have been out at the steady rate.
    due_at: Option<Instant>,
    left_out: u64,
}

impl RateLimit {
    pub fn new(burst: u32, interval: Duration) -> Self {
        assert!(burst > 0);
        Self { burst, interval, state: Mutex::default() }
    }

    /// If there may be a line now, it gives how many have been left out since the last.
    pub fn admit(&self, now: Instant) -> Option<u64> {
        let state = &mut *self.state.lock();
        let due_at = state.due_at.map_or(now, |due_at| due_at.max(now));
        if due_at > now + self.interval * (self.burst - 1) {
            state.left_out += 1;
            return None;
        }
        state.due_at = Some(due_at + self.interval);
        Some(std::mem::take(&mut state.left_out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_burst_lines_come_at_a_steady_rate_and_say_how_many_were_left_out() {
        const INTERVAL: Duration = Duration::from_secs(1);
        let (limit, start) = (RateLimit::new(50, INTERVAL), Instant::now());
        assert_eq!((0..1000).filter_map(|_| limit.admit(start)).count(), 50);
        let later = [INTERVAL / 2, INTERVAL, INTERVAL].map(|elapsed| limit.admit(start + elapsed));
        assert_eq!(later, [None, Some(951), None]);
    }
}
