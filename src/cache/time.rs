//! Time as the cache sees it: an argument, never a clock.

const TICKS_PER_SECOND: u32 = 16;

/// A lifetime of more seconds than this (30 days) is a Unix time.
const LONGEST_RELATIVE: i64 = 30 * 24 * 60 * 60;

/// The present moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// Unix time.
    pub secs: u32,
    pub tick: Tick,
}

impl Now {
    pub fn from_millis(unix_millis: u64) -> Self {
        let ticks = unix_millis * u64::from(TICKS_PER_SECOND) / 1000;
        Self { secs: (unix_millis / 1000) as u32, tick: Tick(ticks as u32) }
    }
}

/// When an item was last used, in sixteenths of a second. A busy cache turns over in a few seconds,
/// so whole seconds couldn't say which class is stalest. It wraps, and tells ages of up to four years.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tick(pub u32);

impl Tick {
    /// Ticks since then. Another thread's clock may be a little ahead, which counts as no age.
    pub fn age(self, now: Now) -> u32 {
        (now.tick.0.wrapping_sub(self.0) as i32).max(0) as u32
    }

    pub fn age_secs(self, now: Now) -> u32 {
        self.age(now) / TICKS_PER_SECOND
    }

    pub fn shifted(self, secs: i64) -> Self {
        Self(self.0.wrapping_add((secs * i64::from(TICKS_PER_SECOND)) as u32))
    }
}

/// The first Unix second at which an item is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry(pub u32);

impl Expiry {
    pub const NEVER: Self = Self(u32::MAX);
    pub const PAST: Self = Self(0);

    /// Reads the protocol's `exptime`: 0 for never, then seconds from now, then a Unix time.
    #[inline]
    pub fn from_exptime(exptime: i64, now: Now) -> Self {
        match exptime {
            0 => Self::NEVER,
            1..=LONGEST_RELATIVE => Self::at(i64::from(now.secs) + exptime),
            _ => Self::at(exptime),
        }
    }

    fn at(secs: i64) -> Self {
        Self(secs.clamp(0, i64::from(u32::MAX - 1)) as u32)
    }

    #[inline]
    pub fn has_passed(self, now: Now) -> bool {
        self.0 <= now.secs
    }

    /// The Unix time, unless it never comes.
    pub fn date(self) -> Option<u32> {
        (self != Self::NEVER).then_some(self.0)
    }

    /// Seconds left, unless it never comes.
    pub fn remaining(self, now: Now) -> Option<u32> {
        self.date().map(|date| date.saturating_sub(now.secs))
    }

    pub fn shifted(self, secs: i64) -> Self {
        self.date().map_or(self, |date| Self::at(i64::from(date) + secs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exptime_is_relative_up_to_thirty_days() {
        let now = Now::from_millis(1_800_000_000_000);
        let remaining = |exptime| Expiry::from_exptime(exptime, now).remaining(now);
        assert_eq!(remaining(0), None);
        assert_eq!(remaining(2_592_000), Some(2_592_000));
        assert_eq!(remaining(2_592_001), Some(0));
        assert_eq!(remaining(1_800_000_007), Some(7));
        assert_eq!(remaining(-1), Some(0));
        assert_eq!(remaining(i64::MAX), Some(u32::MAX - 1 - now.secs));
    }

    #[test]
    fn ages_survive_the_wrap_and_a_clock_that_is_ahead() {
        let now = Now { secs: 0, tick: Tick(16) };
        assert_eq!(Tick(u32::MAX - 15).age_secs(now), 2);
        assert_eq!(Tick(17).age(now), 0);
    }
}
