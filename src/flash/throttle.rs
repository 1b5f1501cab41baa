//! An item that returns to RAM pushes others to flash, so reading alone could outrun the disk's writes
//! and lose items. A read therefore starts when the write buffers have room for what it will evict.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

use super::log::Log;

/// How long a small read waits before it goes ahead anyway: time for a segment or two to be written.
const SHORTEST_WAIT: Duration = Duration::from_millis(20);

/// The most that a large one adds to that. Its client is waiting, and items lost to flash are only misses.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Holds reads back while the write buffers are full.
#[derive(Default)]
pub struct ReadThrottle {
    /// The room in the write buffers that reads under way will need.
    promised: AtomicU64,
}

/// Holds room until it is dropped.
pub struct ReadPermit<'a> {
    promised: &'a AtomicU64,
    room_freed: &'a Notify,
    bytes: u64,
}

impl ReadThrottle {
    /// Waits for room, but only for a time that suits the size of the read: it may be stores that keep
    /// the buffers full. There is no queue, so a small read never waits behind large ones.
    pub async fn acquire<'a>(&'a self, log: &'a Log, read_len: u64) -> ReadPermit<'a> {
        // Small items grow on flash, and large ones leave the end of a segment empty.
        let bytes = 2 * read_len.min(log.geometry.segment_len);
        if !self.try_acquire(log, bytes) {
            // A microsecond for each byte is several times what a slow disk needs to write as much.
            let longest = SHORTEST_WAIT + Duration::from_micros(read_len).min(LONGEST_WAIT);
            if timeout(longest, self.wait_and_acquire(log, bytes)).await.is_err() {
                self.promised.fetch_add(bytes, Relaxed);
            }
        }
        ReadPermit { promised: &self.promised, room_freed: &log.room_freed, bytes }
    }

    fn try_acquire(&self, log: &Log, bytes: u64) -> bool {
        let room = log.buffer_room();
        self.promised
            .fetch_update(Relaxed, Relaxed, |promised| Some(promised + bytes).filter(|&sum| sum <= room))
            .is_ok()
    }

    /// A written segment wakes every waiter. A finished read wakes only one, which wakes the next if it fits.
    async fn wait_and_acquire(&self, log: &Log, bytes: u64) {
        loop {
            let freed = log.room_freed.notified();
            if self.try_acquire(log, bytes) {
                return log.room_freed.notify_one();
            }
            freed.await;
        }
    }
}

impl Drop for ReadPermit<'_> {
    fn drop(&mut self) {
        self.promised.fetch_sub(self.bytes, Relaxed);
        self.room_freed.notify_one();
    }
}
