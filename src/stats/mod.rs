//! Everything that is counted above the cache. Each count is declared once, under the name that
//! `stats` prints.

mod choice;
mod counter;
mod hot_keys;
mod latency;
mod prefixes;
mod sampler;
mod window;

use parking_lot::Mutex;

pub use choice::{Choice, Trial};
pub use counter::Counter;
pub(crate) use counter::counters;
pub use hot_keys::{HotKeys, LARGE_VALUE};
pub use latency::{CommandKind, Distribution, Latencies, RecentTimes};
pub use prefixes::{PrefixCounts, Prefixes};
pub use sampler::Sampler;

counters! {
    /// What one worker's clients did to one class. Class 0 stands for none.
    ClassCounts {
        hits_to_hot,
        hits_to_warm,
        hits_to_cold,
        hits_to_temp,
        hits_to_noexp,
        cmd_set,
        delete_hits,
        incr_hits,
        decr_hits,
        cas_hits,
        cas_badval,
        touch_hits,
    }
}

impl ClassCounts {
    pub fn get_hits(&self) -> u64 {
        self.hits_to_hot + self.hits_to_warm + self.hits_to_cold + self.hits_to_temp + self.hits_to_noexp
    }

    /// The counts that `stats items` shows.
    pub fn hits_by_queue(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        self.named().filter(|(name, _)| name.starts_with("hits_to"))
    }

    /// The counts that `stats slabs` shows.
    pub fn commands(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        [("get_hits", self.get_hits())]
            .into_iter()
            .chain(self.named().filter(|(name, _)| !name.starts_with("hits_to")))
    }
}

counters! {
    /// What one worker's clients did otherwise.
    WorkerCounts {
        cmd_flush,
        cmd_meta,
        get_misses,
        get_expired,
        get_flushed,
        delete_misses,
        incr_misses,
        decr_misses,
        cas_misses,
        touch_misses,
        store_too_large,
        store_no_memory,
        auth_cmds,
        auth_errors,
        bytes_read,
        bytes_written,
        conn_yields,
    }
}

counters! {
    /// Rare events, which any thread may count.
    ServerCounts {
        total_connections,
        rejected_connections,
        read_buf_oom,
        idle_kicks,
        listen_disabled_num,
        time_in_listen_disabled_us,
        lru_maintainer_juggles,
    }
}

counters! {
    TlsCounts {
        ssl_handshake_errors,
        ssl_proto_errors,
        ssl_new_sessions,
    }
}

counters! {
    /// Counts that memcached doesn't have.
    OwnCounts {
        cmd_delete_prefix,
        stalled_kicks,
        transit_waits,
        lifetimes_read_as_dates,
        access_denied,
        access_misses,
    }
}

/// One more than the highest class id.
const CLASSES: usize = 64;

/// Written by one worker alone, on cache lines of its own.
#[repr(align(128))]
pub struct WorkerStats {
    pub counts: WorkerCounts<Counter>,
    classes: [ClassCounts<Counter>; CLASSES],
    pub latencies: Mutex<Latencies>,
    pub hot_keys: Mutex<HotKeys>,
}

impl WorkerStats {
    #[inline]
    pub fn class(&self, class: impl Into<usize> + Copy) -> &ClassCounts<Counter> {
        &self.classes[class.into() % CLASSES]
    }
}

/// All counters of the server. Each worker writes its own, so counting a request takes no lock and
/// shares no cache line. A report adds them up.
pub struct Stats {
    pub workers: Box<[WorkerStats]>,
    pub server: ServerCounts<Counter>,
    pub tls: TlsCounts<Counter>,
    pub own: OwnCounts<Counter>,
    pub prefixes: Mutex<Prefixes>,
    /// Whether a batch's items are prefetched by real loads, and whether a large value is loaded before it is sent.
    pub item_prefetch: Choice,
    pub value_prefetch: Choice,
}

impl Stats {
    pub fn new(workers: usize) -> Self {
        let worker = |_| WorkerStats {
            counts: WorkerCounts::default(),
            classes: std::array::from_fn(|_| ClassCounts::default()),
            latencies: Mutex::default(),
            hot_keys: Mutex::default(),
        };
        let workers = (0..workers).map(worker).collect();
        Self {
            workers,
            server: Default::default(),
            tls: Default::default(),
            own: Default::default(),
            prefixes: Mutex::default(),
            item_prefetch: Choice::default(),
            value_prefetch: Choice::default(),
        }
    }

    pub fn counts(&self) -> WorkerCounts {
        self.workers.iter().map(|worker| worker.counts.read()).sum()
    }

    pub fn class(&self, class: impl Into<usize> + Copy) -> ClassCounts {
        self.workers.iter().map(|worker| worker.class(class).read()).sum()
    }

    pub fn all_classes(&self) -> ClassCounts {
        (0..CLASSES).map(|class| self.class(class)).sum()
    }

    pub fn reset(&self) {
        for worker in &self.workers {
            worker.counts.reset();
            worker.classes.iter().for_each(ClassCounts::reset);
            *worker.latencies.lock() = Latencies::default();
            *worker.hot_keys.lock() = HotKeys::default();
        }
        self.server.reset();
        self.tls.reset();
        self.own.reset();
        *self.prefixes.lock() = Prefixes::default();
    }
}
