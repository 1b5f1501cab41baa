//! The commands that aren't about one key, as parsed values.
//!
//! [`super::admin_parser`] makes them from a command line, and `session::commands::admin` runs
//! them.

use crate::cache::{ClassId, ClassIds, Expiry, Now};

/// A command for the server as a whole: statistics, dumps, flushes, live settings and logins. Its
/// arguments have been checked for their form, and not yet against the settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AdminCommand<'a> {
    Version,
    Verbosity(u32),
    Flush(Expiry),
    DeletePrefix(&'a [u8]),
    Stats(StatsGroup),
    ResetStats,
    /// From now on, the connection's adds are a copy's.
    GuardCopy,
    /// `stats detail on`, `off`, or with nothing `dump`.
    Detail(Option<bool>),
    TrackSizes(bool),
    Dump(DumpKind, ClassIds),
    MemoryLimit {
        megabytes: u64,
    },
    Shutdown {
        graceful: bool,
    },
    RefreshCerts,
    Watch(EventKinds),
    EnableCrawler(bool),
    Crawl(ClassIds),
    CrawlerSleep {
        microseconds: u32,
    },
    CrawlerLimit(u32),
    TuneLru(LruTuning),
    SegmentLru(bool),
    TemporaryTtl(Option<u32>),
    Automove(u8),
    /// With no source, any class; with no destination, the pool.
    Reassign {
        from: Option<ClassId>,
        to: Option<ClassId>,
    },
    TuneFlash(FlashSetting),
    /// A valid setting for a part of memcached that has no counterpart here.
    NoEffect,
    Mechanisms,
    Authenticate {
        mechanism: &'a [u8],
        message: &'a [u8],
        /// It begins a login, and doesn't answer a challenge.
        is_first: bool,
    },
}

/// memcached's fixed shares and ages for the hot and warm queues. They are checked and shown as they are
/// there, and have no effect, since the eviction policy learns them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LruTuning {
    pub hot_percent: u32,
    pub warm_percent: u32,
    pub hot_factor: f64,
    pub warm_factor: f64,
}

impl LruTuning {
    /// The most that hot and warm may add up to.
    pub const MAX_PERCENT: u32 = 80;
}

/// What an `extstore` command sets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FlashSetting {
    ItemSize(usize),
    CompactUnder(usize),
    DropUnder(usize),
    MaxFragmentation(f64),
    DropUnread(bool),
    /// One that has no effect here.
    Other,
}

/// Which report a `stats` command asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StatsGroup {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Conns,
    Extstore,
    Families,
    HotKeys,
    Latency,
    Memory,
    Sizing,
    Flash,
    Compression,
    Embercache,
}

/// Which listing of keys a command asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DumpKind {
    /// `stats cachedump`, of at most this many items unless it is 0.
    Items { limit: u32 },
    /// `lru_crawler metadump`.
    Metadata,
    /// `lru_crawler mgdump`.
    Keys,
}

/// A kind of event that `watch` can subscribe to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EventKind {
    Fetchers,
    Mutations,
    Evictions,
    Deletions,
    Connections,
}

/// A set of [`EventKind`] values, one bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct EventKinds(pub u8);

impl EventKinds {
    pub fn has(self, kind: EventKind) -> bool {
        self.0 >> kind as u8 & 1 == 1
    }
}

impl AdminCommand<'_> {
    pub(super) fn flush(delay: i64, now: Now) -> Self {
        Self::Flush(if delay > 0 { Expiry::from_exptime(delay, now) } else { Expiry::PAST })
    }
}
