//! The server's clock: monotonic, and set from the system's once, at the start. Stepping the
//! system's clock afterwards neither expires items early nor keeps them late.

use std::time::{Duration, SystemTime};

// The standard one, unless a test has paused it.
use tokio::time::Instant;

use crate::cache::Now;
use crate::snapshot::Clocks;

/// Turns an [`Instant`] into the [`Now`] that the layers below are given.
#[derive(Clone, Copy)]
pub struct Clock {
    origin: Instant,
    unix_millis_at_origin: u64,
}

fn wall_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn monotonic_millis() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

impl Clock {
    pub fn start() -> Self {
        Self::start_at(wall_time().as_millis() as u64)
    }

    pub fn start_at(unix_millis: u64) -> Self {
        Self { origin: Instant::now(), unix_millis_at_origin: unix_millis }
    }

    /// What it is ahead of the system's monotonic clock, in milliseconds. That is the same for any program.
    pub fn offset(&self) -> u64 {
        self.now().millis.wrapping_sub(monotonic_millis())
    }

    /// Goes on with the clock that had this [offset](Self::offset). Rounding never puts it back.
    pub fn resume(offset: u64) -> Self {
        Self::start_at(offset.wrapping_add(monotonic_millis() + 2))
    }

    pub fn put_forward(self, millis: i64) -> Self {
        Self { unix_millis_at_origin: self.unix_millis_at_origin.saturating_add_signed(millis), ..self }
    }

    #[inline]
    pub fn at(&self, instant: Instant) -> Now {
        let elapsed = instant.duration_since(self.origin);
        Now::from_millis(
            self.unix_millis_at_origin + elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis()),
        )
    }

    pub fn now(&self) -> Now {
        self.at(Instant::now())
    }

    pub fn beside_wall(&self) -> Clocks {
        Clocks { now: self.now(), wall: Now::from_millis(wall_time().as_millis() as u64) }
    }
}
