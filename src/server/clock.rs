//! The server's clock: monotonic, and set from the system's once, at the start. Stepping the
//! system's clock afterwards neither expires items early nor keeps them late. Only the dates that clients
//! send and are shown follow such a step.

use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};
// The standard one, unless a test has paused it.
use tokio::time::Instant;

use crate::cache::Now;
use crate::snapshot::Clocks;

/// Turns an [`Instant`] into the [`Now`] that the layers below are given.
#[derive(Clone, Copy)]
pub struct Clock {
    origin: Instant,
    unix_millis_at_origin: u64,
    /// Tests make up the time, and have the system's clock agree with it.
    follows_system: bool,
}

fn wall_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// It is a few milliseconds behind, and much cheaper to read.
fn coarse_wall_millis() -> Option<i64> {
    let time = clock_gettime(ClockId::CLOCK_REALTIME_COARSE).ok()?;
    Some(Duration::from(time).as_millis() as i64)
}

fn monotonic_millis() -> u64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

impl Clock {
    pub fn start() -> Self {
        Self::start_at(wall_time().as_millis() as u64).following_system()
    }

    pub fn start_at(unix_millis: u64) -> Self {
        Self { origin: Instant::now(), unix_millis_at_origin: unix_millis, follows_system: false }
    }

    fn following_system(self) -> Self {
        Self { follows_system: true, ..self }
    }

    /// What it is ahead of the system's monotonic clock, in milliseconds. That is the same for any program.
    pub fn offset(&self) -> u64 {
        self.now().millis.wrapping_sub(monotonic_millis())
    }

    /// Goes on with the clock that had this [offset](Self::offset). Rounding never puts it back.
    pub fn resume(offset: u64) -> Self {
        Self::start_at(offset.wrapping_add(monotonic_millis() + 2)).following_system()
    }

    pub fn put_forward(self, millis: i64) -> Self {
        Self { unix_millis_at_origin: self.unix_millis_at_origin.saturating_add_signed(millis), ..self }
    }

    #[inline]
    pub fn at(&self, instant: Instant) -> Now {
        let elapsed = instant.duration_since(self.origin);
        let now = Now::from_millis(
            self.unix_millis_at_origin + elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis()),
        );
        let Some(wall) = self.follows_system.then(coarse_wall_millis).flatten() else { return now };
        // In whole seconds, so that two clocks that nobody has set apart never differ.
        let lead = (wall - now.millis as i64 + 500).div_euclid(1000);
        Now { wall_secs: (i64::from(now.secs) + lead) as u32, ..now }
    }

    pub fn now(&self) -> Now {
        self.at(Instant::now())
    }

    pub fn beside_wall(&self) -> Clocks {
        Clocks { now: self.now(), wall: Now::from_millis(wall_time().as_millis() as u64) }
    }
}
