//! What all connections share: the cache and its flash tier, the settings, the counters, and the
//! lists of clients and watchers. A session runs one client's commands against a [`Service`].
//!
//! | File | Owns |
//! |---|---|
//! | [`clients`], [`client_handle`] | the open connections, and the `-c` limit |
//! | [`slow_clients`] | who is closed when slow clients hold memory that others need |
//! | [`credentials`], [`access`] | users, their passwords and their rights |
//! | [`audit`] | the log of changes and refusals |
//! | [`cyrus`] | logins through the system's Cyrus SASL |
//! | [`jobs`] | the work that may block, for other threads to do |
//! | [`watch`] | the event streams of `watch` |
//! | [`report`] | the replies to `stats` |

mod access;
mod audit;
mod client_handle;
mod clients;
mod credentials;
mod cyrus;
pub mod escape;
mod jobs;
pub mod report;
mod slow_clients;
mod watch;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::audit::Sender;
pub use self::client_handle::ClientHandle;
pub use self::clients::{ClientInfo, ConnectionState, Endpoint};
pub use self::credentials::{Credentials, PasswordCheck};
pub use self::cyrus::{Cyrus, Exchange, SaslReply, SaslRequest};
pub use self::jobs::{Job, JobResult};
pub use self::slow_clients::{HEALTHY, HeldMemory, Registration, STALLED, SlowClient, Throughput};
pub use self::watch::{MAX_WATCHERS, Subscription};

use self::audit::AuditLog;
use self::clients::Clients;
use self::slow_clients::SlowClients;
use self::watch::Watchers;
use crate::cache::{Cache, Expiry, Now, PAGE};
use crate::config::Settings;
use crate::flash::Flash;
use crate::protocol::EventKind;
use crate::rate_limit::RateLimit;
use crate::stats::Stats;

/// The process around the sessions, as far as commands need it.
pub trait Host: Send + Sync {
    /// With `saves`, the restart file is written.
    fn stop(&self, saves: bool);

    fn set_verbosity(&self, level: u32);

    /// Has the maintainer and the crawler look for work now.
    fn wake_background(&self);

    fn reload_certificates(&self) -> Result<(), String>;

    /// How long ago the certificates were last loaded, if TLS is on.
    fn certificate_age(&self) -> Option<Duration>;

    fn usage(&self) -> ProcessUsage;

    fn dropped_log_lines(&self) -> u64;

    /// How many upgrades have succeeded in the process's life, and how many have failed.
    fn upgrades(&self) -> (u64, u64);
}

/// What the process has taken from the machine, for `stats`.
#[derive(Clone, Copy, Default)]
pub struct ProcessUsage {
    pub user_time: Duration,
    pub system_time: Duration,
    /// Resident bytes, and those of them that are the program and its libraries.
    pub resident: u64,
    pub resident_files: u64,
    /// Descriptors that are set aside besides the clients'.
    pub own_descriptors: u64,
}

/// The one instance of everything that commands act on. All workers use it at once, and each part
/// has its own lock or atomics.
///
/// It has no sockets, threads or clock. What it needs of the process, it asks of its [`Host`].
pub struct Service {
    pub cache: Cache,
    pub flash: Option<Flash>,
    /// As they were at the start.
    pub settings: Settings,
    /// As commands have changed them since.
    live: Mutex<Settings>,
    pub stats: Stats,
    pub clients: Clients,
    pub slow_clients: SlowClients,
    /// When slow clients were last closed for holding too much, in Unix milliseconds.
    reclaimed_at: AtomicU64,
    lifetime_hints: RateLimit,
    pub watchers: Arc<Watchers>,
    pub credentials: Arc<Credentials>,
    pub audit: AuditLog,
    pub host: Arc<dyn Host>,
    pub started: Now,
    /// Copies of two live settings that every turn reads.
    pub tracks_prefixes: AtomicBool,
    logs_commands: AtomicBool,
}

impl Service {
    pub fn new(
        settings: Settings,
        cache: Cache,
        flash: Option<Flash>,
        credentials: Arc<Credentials>,
        host: Arc<dyn Host>,
        now: Now,
    ) -> Self {
        let watchers = Arc::new(Watchers::new(settings.watcher_buffer));
        let list = watchers.clone();
        cache.set_eviction_watcher(move |item, now| {
            if list.wanted().has(EventKind::Evictions) {
                list.publish_eviction(item, now);
            }
        });
        let service = Self {
            cache,
            flash,
            live: Mutex::new(settings.clone()),
            stats: Stats::new(settings.cache.threads),
            clients: Clients::new(settings.max_connections),
            slow_clients: SlowClients::default(),
            reclaimed_at: AtomicU64::new(0),
            lifetime_hints: RateLimit::new(1, Duration::from_hours(1)),
            watchers,
            credentials,
            audit: AuditLog::default(),
            host,
            started: now,
            tracks_prefixes: AtomicBool::new(false),
            logs_commands: AtomicBool::new(false),
            settings,
        };
        service.change_settings(now, |_| {});
        // `memcached copy` learns of a pending flush from `stats settings`, so one that was loaded must show there.
        let pending_flush = service.cache.images.pending_flush(now);
        if pending_flush != Expiry::NEVER {
            service.note_flush(pending_flush, now);
        }
        service
    }

    #[inline]
    pub fn is_observed(&self) -> bool {
        self.watchers.wanted().0 != 0
            || self.tracks_prefixes.load(Relaxed)
            || self.logs_commands.load(Relaxed)
    }

    pub fn live<T>(&self, read: impl FnOnce(&Settings) -> T) -> T {
        read(&self.live.lock())
    }

    /// Changes the live settings, and passes them on to all that keep a copy.
    pub fn change_settings(&self, now: Now, change: impl FnOnce(&mut Settings)) {
        let mut live = self.live.lock();
        change(&mut live);
        self.cache.tune(now, |tuning| *tuning = live.cache.tuning);
        if let Some(flash) = &self.flash {
            flash.min_item_size.store(live.flash.min_item_size, Relaxed);
        }
        self.tracks_prefixes.store(live.tracks_prefixes && live.allows_dumps, Relaxed);
        self.logs_commands.store(live.verbosity >= 2, Relaxed);
        self.host.set_verbosity(live.verbosity);
        self.host.wake_background();
    }

    /// The protocol reads a lifetime of over 30 days as a date, so the item vanishes without a word to its client.
    #[cold]
    pub fn note_mistaken_lifetime(&self, expiry: Expiry) {
        self.stats.own.lifetimes_read_as_dates.add_shared(1);
        if self.lifetime_hints.admit(Instant::now()).is_some() {
            tracing::warn!(
                "an item expired at once, since its lifetime of {} seconds is over 30 days and so is read as a Unix \
                 time; have the client add the present time to it",
                expiry.0
            );
        }
    }

    pub fn note_flush(&self, at: Expiry, now: Now) {
        self.live.lock().flushed_at = at.0.max(now.secs).saturating_sub(self.started.secs);
        self.host.wake_background();
    }

    /// Replacing or evicting a value that is being sent puts it in flight, and never waits. So whoever has
    /// run a command sees to it afterwards that the share still holds.
    #[inline]
    pub fn keep_in_flight_in_bounds(&self, now: Now) {
        /// Closed clients take a moment to let go, and more mustn't be closed for the same bytes.
        const PAUSE_MILLIS: u64 = 5;
        let excess = self.cache.limit.in_flight_excess();
        let is_due = |last: u64| (now.millis >= last + PAUSE_MILLIS).then_some(now.millis);
        if excess > 0 && self.reclaimed_at.fetch_update(Relaxed, Relaxed, is_due).is_ok() {
            self.slow_clients.reclaim_in_flight(excess * PAGE, HEALTHY / 2);
        }
    }

    /// Whether waiting connections should give up the buffers that they can do without.
    pub fn is_short_of_buffers(&self) -> bool {
        self.settings.buffer_limit > 0 && self.slow_clients.buffered() > self.settings.buffer_limit / 4
    }

    /// How far the buffers of waiting connections are over their limit.
    pub fn buffer_excess(&self) -> usize {
        match self.settings.buffer_limit {
            0 => 0,
            limit => self.slow_clients.buffered().saturating_sub(limit),
        }
    }
}
