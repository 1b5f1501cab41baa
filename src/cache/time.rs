//! Time as the cache sees it: an argument, never a clock.

/// A lifetime of more seconds than this (30 days) is a Unix time.
const LONGEST_RELATIVE: i64 = 30 * 24 * 60 * 60;

/// A 32-bit client may print a negative lifetime without its sign. From here on, a number is taken for one of up to a
/// year, and not for a date in 2105.
const WRAPPED_NEGATIVE: i64 = (1 << 32) - 366 * 24 * 60 * 60;

/// The present moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// Unix time by the server's clock, which is never set once it runs.
    pub secs: u32,
    /// The same in milliseconds.
    pub millis: u64,
    /// Unix time by the system's clock, which clients' dates go by.
    pub wall_secs: u32,
}

impl Now {
    pub const fn from_millis(millis: u64) -> Self {
        let secs = (millis / 1000) as u32;
        Self { secs, millis, wall_secs: secs }
    }

    /// How many seconds the system's clock is ahead of the server's.
    fn wall_lead(self) -> i64 {
        i64::from(self.wall_secs) - i64::from(self.secs)
    }

    fn sixteenths(self) -> u64 {
        self.millis * 16 / 1000
    }
}

/// When an item was last used, in 30 bits that wrap and one that gives their unit. An item's header has a use for the last.
///
/// A small, busy cache turns over many times a second, so a new time is *fine*: it counts
/// milliseconds, and tells ages of up to 12 days. Before that the maintainer makes it *coarse*: it
/// then counts sixteenths of a second, as the files do, and tells ages of up to two years.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AccessTime(pub(super) u32);

impl AccessTime {
    const COARSE: u32 = 1 << 31;
    pub(super) const SPARE: u32 = 1 << 30;
    const COUNT: u32 = Self::SPARE - 1;

    /// Every time must be [coarsened](Self::coarsened) this often, in seconds. A fine time is then
    /// at most twice this old.
    pub(super) const COARSEN_EVERY: u32 = 4 * 24 * 60 * 60;

    /// Whether times that nobody has coarsened for so many more seconds still tell their ages.
    pub fn outlast(secs: i64) -> bool {
        secs < Self::COARSEN_EVERY.into()
    }

    #[inline]
    pub fn at(now: Now) -> Self {
        Self(now.millis as u32 & Self::COUNT)
    }

    /// Milliseconds since then.
    #[inline]
    pub fn age(self, now: Now) -> u64 {
        // Another thread's clock may be a little ahead, which counts as no age.
        const AHEAD: u32 = 1 << 24;
        let since = |present: u64| match (present as u32).wrapping_sub(self.0) & Self::COUNT {
            units if units > Self::COUNT - AHEAD => 0,
            units => u64::from(units),
        };
        if self.0 & Self::COARSE == 0 { since(now.millis) } else { since(now.sixteenths()) * 1000 / 16 }
    }

    pub fn age_secs(self, now: Now) -> u32 {
        (self.age(now) / 1000) as u32
    }

    /// The same time, in the unit that suits its age.
    pub(super) fn coarsened(self, now: Now) -> Self {
        if self.age_secs(now) < Self::COARSEN_EVERY {
            self
        } else {
            Self::from_sixteenths(self.to_sixteenths(now))
        }
    }

    /// The form that the restart file and the flash log store.
    pub fn to_sixteenths(self, now: Now) -> u32 {
        let age = if self.0 & Self::COARSE == 0 {
            now.sixteenths() - Now::from_millis(now.millis.saturating_sub(self.age(now))).sixteenths()
        } else {
            (self.age(now) * 16).div_ceil(1000)
        };
        now.sixteenths().wrapping_sub(age) as u32
    }

    pub fn from_sixteenths(sixteenths: u32) -> Self {
        Self(sixteenths & Self::COUNT | Self::COARSE)
    }

    pub fn shifted(self, secs: i64) -> Self {
        let per_second = if self.0 & Self::COARSE == 0 { 1000 } else { 16 };
        Self(self.0 & Self::COARSE | self.0.wrapping_add((secs * per_second) as u32) & Self::COUNT)
    }
}

/// The first second, by the server's clock, at which an item is gone.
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
            WRAPPED_NEGATIVE..=0xffff_ffff => Self::PAST,
            // One that has passed stays as it was given, for `is_mistaken_lifetime`.
            _ if exptime <= now.wall_secs.into() => Self::at(exptime.min(now.secs.into())),
            _ => Self::at(exptime.saturating_sub(now.wall_lead())),
        }
    }

    /// The reverse.
    pub fn to_exptime(self, now: Now) -> i64 {
        match self.remaining(now).map(i64::from) {
            None => 0,
            Some(0) => -1,
            Some(seconds @ ..=LONGEST_RELATIVE) => seconds,
            Some(seconds) => i64::from(now.wall_secs) + seconds,
        }
    }

    /// Whether it is so long ago that it can only have been meant as a lifetime, of over 30 days.
    #[inline]
    pub fn is_mistaken_lifetime(self) -> bool {
        /// September 2001, or 31 years.
        const LATEST: u32 = 1_000_000_000;
        (LONGEST_RELATIVE as u32 + 1..LATEST).contains(&self.0)
    }

    fn at(secs: i64) -> Self {
        Self(secs.clamp(0, i64::from(u32::MAX - 1)) as u32)
    }

    #[inline]
    pub fn has_passed(self, now: Now) -> bool {
        self.0 <= now.secs
    }

    /// The Unix time by the server's clock, unless it never comes.
    pub fn date(self) -> Option<u32> {
        (self != Self::NEVER).then_some(self.0)
    }

    /// The same by the system's clock, for clients.
    pub fn wall_date(self, now: Now) -> Option<u32> {
        self.shifted(now.wall_lead()).date()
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
        assert_eq!([-1, (1 << 32) - 1, (1 << 32) - 3600].map(remaining), [Some(0); 3]);
        assert_eq!(remaining(i64::MAX), Some(u32::MAX - 1 - now.secs));
    }

    #[test]
    fn a_date_goes_by_the_systems_clock() {
        for wall_secs in [1_800_000_000 - 3600, 1_800_000_000 + 3600] {
            let now = Now { wall_secs, ..Now::from_millis(1_800_000_000_000) };
            let in_secs = |secs: i64| Expiry::from_exptime(i64::from(wall_secs) + secs, now);
            assert_eq!([600, 0, -1].map(|secs| in_secs(secs).remaining(now)), [Some(600), Some(0), Some(0)]);
            assert_eq!(in_secs(600).wall_date(now), Some(wall_secs + 600));
            assert_eq!(Expiry::from_exptime(600, now), in_secs(600));
            assert!(Expiry::from_exptime(2_592_001, now).is_mistaken_lifetime());
        }
    }

    #[test]
    fn ages_survive_the_wrap_and_a_clock_that_is_ahead() {
        let at = |millis| AccessTime::at(Now::from_millis(millis));
        let now = Now::from_millis((1 << 40) + 1000);
        assert_eq!(at((1 << 40) - 1001).age(now), 2001);
        assert_eq!(at(now.millis + 50).age(now), 0);
    }

    #[test]
    fn a_time_that_is_coarsened_in_time_keeps_its_age_for_years() {
        let mut now = Now::from_millis(1_800_000_000_123);
        let mut time = AccessTime::at(now);
        let stored = (now.millis * 16 / 1000) as u32;
        for pass in 1..180 {
            now = Now::from_millis(now.millis + u64::from(AccessTime::COARSEN_EVERY) * 1000);
            time = time.coarsened(now);
            assert_eq!(time.age_secs(now), pass * AccessTime::COARSEN_EVERY);
            assert_eq!(time.to_sixteenths(now), stored);
        }
    }
}
