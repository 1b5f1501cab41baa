//! An item that returns to RAM pushes others to flash, so reading alone could outrun the disk's writes
//! and lose items. A read therefore starts when the write buffers have room for what it will evict.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::log::Log;

#[derive(Default)]
pub struct Pacing {
    /// The room in the write buffers that reads under way will need.
    booked: AtomicU64,
}

/// Holds room until it is dropped.
pub struct Booking<'a> {
    booked: &'a AtomicU64,
    bytes: u64,
}

impl Pacing {
    /// Waits for room, but only for a time that suits the size of the read: it may be stores that keep
    /// the buffers full. There is no line, so a small read never waits behind large ones.
    pub async fn book(&self, log: &Log, read_len: u64) -> Booking<'_> {
        // Small items grow on flash, and large ones leave the end of a segment empty.
        let bytes = 2 * read_len.min(log.geometry.segment_len);
        let deadline = Instant::now() + Duration::from_micros(20_000 + read_len.min(1_000_000));
        for round in 1.. {
            let (room, is_late) = (log.buffer_room(), Instant::now() >= deadline);
            let book = |booked| (booked + bytes <= room || is_late).then_some(booked + bytes);
            if self.booked.fetch_update(Relaxed, Relaxed, book).is_ok() {
                break;
            }
            sleep(Duration::from_millis(round.min(5))).await;
        }
        Booking { booked: &self.booked, bytes }
    }
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        self.booked.fetch_sub(self.bytes, Relaxed);
    }
}
