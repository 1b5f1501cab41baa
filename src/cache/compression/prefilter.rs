//! Sparing a stream of small random values the cost of looking at each.

use super::kind::MIN_LEN;

/// A look adds a tenth to a pipelined store of a short value. Beside a longer one's copy, it doesn't show.
const LONGEST_FILTERED: usize = 512;

/// After so many unpromising values in a row, only one in [`STRIDE`] is looked at, until one is promising.
const LONG_RUN: u32 = 256;
const STRIDE: u32 = 8;

/// One worker's count of the short values in a row that weren't worth compressing.
#[derive(Default)]
pub struct Prefilter {
    run: u32,
}

impl Prefilter {
    /// Gives the answer of `look` about a value of `len` bytes, or "no" without asking.
    #[inline]
    pub fn passes(&mut self, len: usize, look: impl FnOnce() -> bool) -> bool {
        let is_filtered = (MIN_LEN..=LONGEST_FILTERED).contains(&len);
        let is_skipped = is_filtered && self.run >= LONG_RUN && !self.run.is_multiple_of(STRIDE);
        let passes = !is_skipped && look();
        if is_filtered {
            self.run = if passes { 0 } else { self.run.wrapping_add(1) };
        }
        passes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_run_of_short_values_is_passed_over() {
        let mut prefilter = Prefilter::default();
        let mut looks = 0;
        for _ in 0..LONG_RUN + 100 * STRIDE + 1 {
            prefilter.passes(100, || {
                looks += 1;
                false
            });
        }
        assert_eq!(looks, LONG_RUN + 101);
        assert!(prefilter.passes(LONGEST_FILTERED + 1, || true));

        let passed = (0..100).filter(|_| prefilter.passes(100, || true)).count();
        assert_eq!(passed, 101 - STRIDE as usize);
    }
}
