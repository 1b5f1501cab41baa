//! Which dictionary suits a kind of value, and whether any does. Each thread finds that out for itself.

use super::dictionaries::MAX_ACTIVE;

/// Trying every dictionary costs as much as nine values, so it is done for one in this many at most.
const LONGEST_INTERVAL: u32 = 256;

/// After so many values in a row that didn't shrink, ever more are passed over, up to `2 ^ MAX_BACKOFF`.
const FAILURES_BEFORE_BACKOFF: u8 = 8;
const MAX_BACKOFF: u8 = 7;

/// The options are numbered as the active dictionaries are, and the one after them is no dictionary.
#[derive(Clone, Copy, Default)]
pub struct DictionaryChoice {
    pub best: usize,
    /// The sizes that each option gave in recent trials.
    sizes: [u32; MAX_ACTIVE + 1],
    interval: u32,
    until_trial: u32,
    failures: u8,
    to_skip: u8,
}

impl DictionaryChoice {
    /// Counts a value, and says whether to leave it plain without trying.
    pub fn skips(&mut self) -> bool {
        let skips = self.to_skip > 0;
        self.to_skip = self.to_skip.saturating_sub(1);
        skips
    }

    /// Counts a value, and says whether to try every option on it.
    pub fn is_trial_due(&mut self) -> bool {
        if self.until_trial > 0 {
            self.until_trial -= 1;
            return false;
        }
        self.until_trial = self.interval;
        self.interval = (self.interval + 1 + self.interval / 2).min(LONGEST_INTERVAL);
        true
    }

    pub fn note_trial(&mut self, sizes: impl ExactSizeIterator<Item = usize>) {
        let options = 0..sizes.len();
        for (recent, size) in self.sizes.iter_mut().zip(sizes) {
            *recent = *recent - *recent / 8 + size as u32;
        }
        self.best = options.min_by_key(|&option| self.sizes[option]).unwrap_or(0);
    }

    pub fn note_outcome(&mut self, has_shrunk: bool) {
        self.failures = if has_shrunk { 0 } else { self.failures.saturating_add(1) };
        self.to_skip = (1 << self.failures.saturating_sub(FAILURES_BEFORE_BACKOFF).min(MAX_BACKOFF)) - 1;
    }
}
