//! `watch`: connections that are sent a line for each event. Nobody ever waits for one.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::escape::uri;
use crate::cache::{Item, Now};
use crate::protocol::{EventKind, EventKinds};
use crate::stats::{Counter, counters};

/// memcached's limit. Every event is copied to each watcher under one lock, so there can't be many.
pub const MAX_WATCHERS: usize = 20;

counters! {
    WatchCounts {
        log_worker_written,
        log_watcher_skipped,
        log_watcher_sent,
    }
}

/// One connection's subscription, and the lines that it has yet to be sent.
struct Watcher {
    kinds: EventKinds,
    lines: Vec<u8>,
    /// Lines lost since `lines` was last taken.
    skipped: u64,
    has_lines: Arc<Notify>,
}

#[derive(Default)]
struct WatcherList {
    watchers: Vec<Watcher>,
    last_id: u64,
}

/// The connections that are watching. Each has a bounded buffer, and loses lines when that is full.
#[derive(Default)]
pub struct Watchers {
    /// Every stream that has a watcher.
    wanted: AtomicU8,
    list: Mutex<WatcherList>,
    buffer_limit: usize,
    pub counts: WatchCounts<Counter>,
}

impl Watchers {
    pub fn new(buffer_limit: usize) -> Self {
        Self { buffer_limit, ..Self::default() }
    }

    #[inline]
    pub fn wanted(&self) -> EventKinds {
        EventKinds(self.wanted.load(Relaxed))
    }

    pub fn count(&self) -> usize {
        self.list.lock().watchers.len()
    }

    pub fn subscribe(self: &Arc<Self>, kinds: EventKinds) -> Option<Subscription> {
        let mut list = self.list.lock();
        if list.watchers.len() >= MAX_WATCHERS {
            return None;
        }
        let has_lines = Arc::new(Notify::new());
        list.watchers.push(Watcher { kinds, lines: Vec::new(), skipped: 0, has_lines: has_lines.clone() });
        self.wanted.fetch_or(kinds.0, Relaxed);
        Some(Subscription { watchers: self.clone(), has_lines })
    }

    /// `event` starts with the event's type.
    pub fn publish(&self, kind: EventKind, event: std::fmt::Arguments) {
        if !self.wanted().has(kind) {
            return;
        }
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let event = event.to_string();
        let mut list = self.list.lock();
        list.last_id += 1;
        let line =
            format!("ts={}.{:06} gid={} type={event}\n", time.as_secs(), time.subsec_micros(), list.last_id);
        self.counts.log_worker_written.add_shared(1);
        for watcher in list.watchers.iter_mut().filter(|watcher| watcher.kinds.has(kind)) {
            if watcher.skipped > 0 || watcher.lines.len() + line.len() > self.buffer_limit {
                watcher.skipped += 1;
                self.counts.log_watcher_skipped.add_shared(1);
            } else {
                watcher.lines.extend_from_slice(line.as_bytes());
                self.counts.log_watcher_sent.add_shared(1);
            }
            watcher.has_lines.notify_one();
        }
    }

    pub fn publish_eviction(&self, item: &Item, now: Now) {
        let meta = item.meta();
        let class = item.plain_class_and_size().0;
        let size = item.plain_len();
        let ttl = meta.expiry.remaining(now).map_or(-1, i64::from);
        let idle = meta.accessed.age_secs(now);
        let fetched = if meta.marks.fetched { "yes" } else { "no" };
        self.publish(
            EventKind::Evictions,
            format_args!(
                "eviction key={} fetch={fetched} ttl={ttl} la={idle} clsid={class} size={size}",
                uri(&item.key())
            ),
        );
    }
}

/// One connection's place among the watchers, until it is dropped.
pub struct Subscription {
    watchers: Arc<Watchers>,
    has_lines: Arc<Notify>,
}

impl Subscription {
    fn is(&self, watcher: &Watcher) -> bool {
        Arc::ptr_eq(&watcher.has_lines, &self.has_lines)
    }

    pub async fn changed(&self) {
        self.has_lines.notified().await;
    }

    /// The lines so far, and then how many were lost, if any were.
    pub fn take_lines(&self) -> Vec<u8> {
        let mut list = self.watchers.list.lock();
        let Some(watcher) = list.watchers.iter_mut().find(|watcher| self.is(watcher)) else {
            return Vec::new();
        };
        if watcher.skipped > 0 {
            let _ = writeln!(watcher.lines, "skipped={}", std::mem::take(&mut watcher.skipped));
        }
        std::mem::take(&mut watcher.lines)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut list = self.watchers.list.lock();
        list.watchers.retain(|watcher| !self.is(watcher));
        self.watchers
            .wanted
            .store(list.watchers.iter().fold(0, |all, watcher| all | watcher.kinds.0), Relaxed);
    }
}
