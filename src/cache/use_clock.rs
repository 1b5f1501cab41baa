//! Deciding when a read is too soon after the last to be worth recording.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

use super::learning::is_in_use;
use super::origin::Origin;
use super::table::layout::{Header, MAX_READS};
use super::table::queues::Queue;
use super::time::Now;

/// The clock ticks each time new items have taken this share of the memory.
const TICKS_PER_TURNOVER: usize = 256;

/// Clients are told an item's idle time in whole seconds.
const LONGEST_REPEAT_MILLIS: u64 = 1000;

/// Tells a read that has to be noted in its item's header from a *repeat*, which would change next to nothing there.
///
/// A repeat leaves the item's access time behind by less than a second and less than a tick. The clock goes by what is
/// stored, so that error is a small part of an item's life, however suddenly the cache starts to turn over.
#[derive(Default)]
pub struct UseClock {
    /// In Unix milliseconds.
    ticked_at: AtomicU64,
    /// An item's count of reads rises at most once in each period. With 0, every read counts.
    period_millis: AtomicU64,
    stored_bytes: CachePadded<AtomicUsize>,
}

impl UseClock {
    #[inline]
    pub fn period_millis(&self) -> u64 {
        self.period_millis.load(Relaxed)
    }

    pub fn set_period_millis(&self, millis: u64) {
        self.period_millis.store(millis, Relaxed);
    }

    /// Takes over one shard's count of new bytes, if that has reached the shard's part of a tick.
    #[inline]
    pub fn advance(&self, new_bytes: &mut usize, memory: usize, shards: usize, now: Now) {
        let tick = memory / TICKS_PER_TURNOVER;
        if *new_bytes * shards >= tick {
            let bytes = std::mem::take(new_bytes);
            if self.stored_bytes.fetch_add(bytes, Relaxed) + bytes >= tick {
                self.stored_bytes.store(0, Relaxed);
                self.ticked_at.fetch_max(now.millis, Relaxed);
            }
        }
    }

    /// Whether a get of this item would be a repeat.
    #[inline(always)]
    pub fn is_repeat(&self, header: &Header, now: Now) -> bool {
        let since_tick = now.millis.saturating_sub(self.ticked_at.load(Relaxed));
        let is_recent = header.accessed().age(now) <= since_tick.min(LONGEST_REPEAT_MILLIS - 1);
        is_recent && header.marks().fetched && header.was_used() && !self.would_count(header, now)
    }

    #[inline(always)]
    fn would_count(&self, header: &Header, now: Now) -> bool {
        // A written item's second read counts however soon it comes.
        let always_count =
            |reads| reads == 0 || !is_in_use(reads) && Queue::of(header).origin() == Origin::Written;
        header.reads() < MAX_READS
            && (always_count(header.reads()) || header.is_from_earlier_period(self.period_millis(), now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::table::layout::{Metadata, Shape};
    use crate::cache::time::{AccessTime, Expiry};

    const START: u64 = 1_800_000_000_000;

    fn read_often() -> Header {
        let accessed = AccessTime::at(Now::from_millis(START));
        let meta = Metadata::from_stored(0, 1, Expiry::NEVER, accessed, 1);
        let mut header = Header::new(Shape::of(b"key", 0, 1, 10), &meta, MAX_READS);
        header.set_used(true);
        header
    }

    #[test]
    fn a_read_is_noted_again_after_a_second() {
        let is_repeat =
            |millis| UseClock::default().is_repeat(&read_often(), Now::from_millis(START + millis));
        assert_eq!([0, 999, 1000].map(is_repeat), [true, true, false]);
    }

    #[test]
    fn a_read_is_noted_again_once_the_shards_together_have_stored_a_tick() {
        let (clock, now) = (UseClock::default(), Now::from_millis(START + 5));
        for is_repeat in [true, true, true, false] {
            clock.advance(&mut 1024, 1 << 20, 4, now);
            assert_eq!(clock.is_repeat(&read_often(), now), is_repeat);
        }
    }
}
