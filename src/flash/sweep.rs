//! Frees the records that `delete_prefix` has hidden.
//!
//! The index has no keys, so their entries count as live until someone reads the records. This reads the log
//! from its floor, and has the cache drop them. Their regions are then reclaimed as after any other delete.

use super::log::Log;
use crate::cache::{Cache, ClassIds, FlashLog, Now};

/// It rests so many times as long as a pass took, and so has a fifth of the disk's time at most.
const REST: u64 = 4;

/// Even a slow disk reads a window in this time. The rest of a longer gap went on something else.
const LONGEST_STEP_MILLIS: u64 = 10;

/// A pass over the log. One serves all the prefixes that had been deleted when it began.
#[derive(Default)]
pub struct PrefixSweep {
    /// How many had been.
    deletions: u64,
    left: std::ops::Range<u64>,
    /// How long it has taken, as of its last step.
    worked_millis: u64,
    stepped_at_millis: u64,
    rests_until_millis: u64,
}

impl PrefixSweep {
    /// Whether a pass is under way, which it begins if one is called for.
    pub fn is_due(&mut self, log: &Log, cache: &Cache, now: Now) -> bool {
        let deletions = cache.on_flash.prefix_deletions();
        if self.left.is_empty() && deletions != self.deletions && now.millis >= self.rests_until_millis {
            *self = Self {
                deletions,
                left: log.floor()..log.head(),
                worked_millis: 0,
                stepped_at_millis: now.millis,
                ..*self
            };
        }
        !self.left.is_empty()
    }

    /// Reads one window. Says whether its region has more.
    pub fn step(&mut self, log: &Log, cache: &Cache, now: Now) -> bool {
        let start = log.next_kept(self.left.start, ClassIds::ALL).unwrap_or(self.left.end);
        self.left.start = start;
        if !self.left.is_empty() {
            // What can't be read stays hidden, and is freed with its region.
            self.left.start = log.scan(start, |position, header, _| {
                cache.on_flash.forget_if_deleted(header.key, position, now)
            });
        }
        self.worked_millis += now.millis.saturating_sub(self.stepped_at_millis).min(LONGEST_STEP_MILLIS);
        self.stepped_at_millis = now.millis;
        if self.left.is_empty() {
            self.rests_until_millis = now.millis + REST * self.worked_millis;
        }
        !self.left.is_empty() && self.left.start / log.region_len() == start / log.region_len()
    }
}
