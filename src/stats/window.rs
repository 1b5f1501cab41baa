//! "The recent past": this half minute so far, and the one before it.

/// A scrape every 30 seconds then misses nothing, and an incident leaves the figures within a
/// minute.
const PERIOD_SECS: u32 = 30;

/// Two records of the same kind, of which the older is dropped as time moves on.
#[derive(Default)]
pub struct Window<T> {
    period: u32,
    current: T,
    previous: T,
}

impl<T: Default> Window<T> {
    /// The record for the present. Records that fall out of the window go to `retire`.
    #[inline]
    pub fn current(&mut self, now_secs: u32, retire: impl FnMut(T)) -> &mut T {
        if now_secs / PERIOD_SECS > self.period {
            self.turn(now_secs / PERIOD_SECS, retire);
        }
        &mut self.current
    }

    #[cold]
    fn turn(&mut self, period: u32, mut retire: impl FnMut(T)) {
        for _ in 0..(period - self.period).min(2) {
            retire(std::mem::replace(&mut self.previous, std::mem::take(&mut self.current)));
        }
        self.period = period;
    }

    pub fn recent(&mut self, now_secs: u32, retire: impl FnMut(T)) -> [&T; 2] {
        self.current(now_secs, retire);
        [&self.current, &self.previous]
    }
}

/// How many seconds the window covers now.
pub fn span_secs(now_secs: u32) -> u32 {
    PERIOD_SECS + now_secs % PERIOD_SECS + 1
}
