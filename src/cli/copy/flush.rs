//! A `flush_all` with a delay, which ends the lifetime of every item at the source, and so of every copy.

use std::io;
use std::time::{Duration, Instant};

use crate::cli::client::Client;

/// A client may send `flush_all` during the copy, so the source is asked this often.
const ASK_EVERY: Duration = Duration::from_millis(500);

/// memcached counts `oldest` from this many seconds before `uptime`.
const MEMCACHED_HEAD_START: f64 = 60.0;

#[derive(Default)]
pub struct PendingFlush {
    asked_at: Option<Instant>,
    due: Option<Instant>,
}

impl PendingFlush {
    pub fn refresh(&mut self, source: &mut Client) -> io::Result<()> {
        let now = Instant::now();
        if self.asked_at.is_none_or(|asked_at| now >= asked_at + ASK_EVERY) {
            // The source counts whole seconds, and the current one may be nearly over.
            self.due = seconds_left(source)?.map(|left| now + Duration::from_secs(u64::from(left) - 1));
            self.asked_at = Some(now);
        }
        Ok(())
    }

    /// The seconds until the flush, counted from when an item was asked for.
    pub fn longest_ttl(&self, asked_at: Instant) -> Option<u32> {
        self.due.map(|due| due.saturating_duration_since(asked_at).as_secs() as u32)
    }
}

fn seconds_left(source: &mut Client) -> io::Result<Option<u32>> {
    let oldest = source.stats("settings")?.unwrap_or_default().number("oldest");
    if oldest <= 0.0 {
        return Ok(None);
    }
    let head_start = if source.stats("embercache")?.is_ok() { 0.0 } else { MEMCACHED_HEAD_START };
    let uptime = source.stats("")?.unwrap_or_default().number("uptime");
    Ok(Some((oldest - head_start - uptime) as u32).filter(|&left| left > 0))
}
