//! Time limits that count only the time in which the process runs.
//!
//! A process that is stopped, frozen or swapped out finds all its timers due when it wakes, before it has
//! looked at what they were guarding. So a limit is counted in short ticks, and a pause of any length costs one tick.

use std::pin::pin;
use std::time::Duration;

const TICK: Duration = Duration::from_millis(250);

/// Gives nothing if `work` takes longer than `limit`.
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    let mut left = limit;
    while !left.is_zero() {
        if let Ok(result) = tokio::time::timeout(left.min(TICK), &mut work).await {
            return Some(result);
        }
        left = left.saturating_sub(TICK);
    }
    None
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, advance};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_pause_counts_as_one_tick() {
        const LIMIT: Duration = Duration::from_secs(2);
        const PAUSE: Duration = Duration::from_secs(60);
        let started = Instant::now();
        let (result, ()) = tokio::join!(within(LIMIT, std::future::pending::<()>()), advance(PAUSE));
        assert_eq!((result, started.elapsed()), (None, PAUSE + LIMIT - TICK));
    }
}
