//! What kind of thing each command does. Rights and the log of changes both go by this.
//!
//! No match here has a wildcard, so a new command, statistics group or flag of a fetch doesn't compile until it has a kind.
#![deny(clippy::wildcard_enum_match_arm)]

use std::fmt::{self, Display};

use crate::cache::{Expiry, Fetch, Lease};
use crate::protocol::{AdminCommand, Command, DumpKind, StatsGroup};
use crate::service::escape::readable;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind<'a> {
    /// It tells nothing of the cache, and changes nothing.
    Harmless,
    /// These two read or change the item of the command's key.
    Read,
    Write,
    /// Statistics that name no key, prefix or client.
    Count,
    /// It shows keys or clients.
    Reveal,
    DeletePrefix(&'a [u8]),
    Flush(Expiry),
    /// Any other change of the server.
    Change,
}

impl<'a> Kind<'a> {
    pub fn of(command: &Command<'a>) -> Self {
        match command {
            Command::Fixed(_) => Self::Harmless,
            Command::Fetch(fetch) if changes_item(fetch) => Self::Write,
            Command::Fetch(_) | Command::Inspect => Self::Read,
            Command::Store(..) | Command::Delete(_) | Command::Arithmetic(_) => Self::Write,
            Command::Admin(admin) => Self::of_admin(admin),
        }
    }

    pub fn of_admin(admin: &AdminCommand<'a>) -> Self {
        use AdminCommand::*;
        use StatsGroup::*;
        match *admin {
            Version | Mechanisms | Authenticate { .. } => Self::Harmless,
            Stats(
                General | Settings | Items | Slabs | Sizes | Extstore | Latency | Memory | Sizing | Flash
                | Compression | Embercache,
            )
            | GuardCopy => Self::Count,
            Stats(Conns | Families | HotKeys) | Detail(None) | Dump(..) | Watch(_) => Self::Reveal,
            DeletePrefix(prefix) => Self::DeletePrefix(prefix),
            Flush(at) => Self::Flush(at),
            Verbosity(_)
            | ResetStats
            | Detail(Some(_))
            | TrackSizes(_)
            | MemoryLimit { .. }
            | Shutdown { .. }
            | RefreshCerts
            | EnableCrawler(_)
            | Crawl(_)
            | CrawlerSleep { .. }
            | CrawlerLimit(_)
            | TuneLru(_)
            | SegmentLru(_)
            | TemporaryTtl(_)
            | Automove(_)
            | Reassign { .. }
            | TuneFlash(_)
            | NoEffect => Self::Change,
        }
    }

    pub fn changes_server(self) -> bool {
        matches!(self, Self::DeletePrefix(_) | Self::Flush(_) | Self::Change)
    }
}

/// Winning a stale item doesn't count as a change, since any `mg` may do that.
fn changes_item(&Fetch { wants_value: _, bumps: _, touch, lease }: &Fetch) -> bool {
    let Lease { create, if_expires_before, new_cas: _, judges_touched: _, held_cas: _, never_wins: _ } =
        lease.unwrap_or_default();
    touch.or(create).or(if_expires_before).is_some()
}

/// For the log: about as a client would send it, with what the client chose escaped.
pub fn describe(admin: &AdminCommand) -> impl Display {
    use AdminCommand::*;
    let word = |on: bool, yes, no| if on { yes } else { no };
    fmt::from_fn(move |f| match *admin {
        Version => write!(f, "version"),
        Verbosity(level) => write!(f, "verbosity {level}"),
        Flush(Expiry::PAST) => write!(f, "flush_all"),
        Flush(Expiry(at)) => write!(f, "flush_all {at}"),
        DeletePrefix(prefix) => write!(f, "delete_prefix {}", readable(prefix)),
        Stats(group) => write!(f, "stats {}", format!("{group:?}").to_lowercase()),
        GuardCopy => write!(f, "stats copy_guard"),
        ResetStats => write!(f, "stats reset"),
        Detail(on) => write!(f, "stats detail {}", on.map_or("dump", |on| word(on, "on", "off"))),
        TrackSizes(on) => write!(f, "stats sizes_{}", word(on, "enable", "disable")),
        Dump(DumpKind::Items { .. }, _) => write!(f, "stats cachedump"),
        Dump(DumpKind::Metadata, _) => write!(f, "lru_crawler metadump"),
        Dump(DumpKind::Keys, _) => write!(f, "lru_crawler mgdump"),
        MemoryLimit { megabytes } => write!(f, "cache_memlimit {megabytes}"),
        Shutdown { graceful } => write!(f, "shutdown{}", word(graceful, " graceful", "")),
        RefreshCerts => write!(f, "refresh_certs"),
        Watch(_) => write!(f, "watch"),
        EnableCrawler(on) => write!(f, "lru_crawler {}", word(on, "enable", "disable")),
        Crawl(_) => write!(f, "lru_crawler crawl"),
        CrawlerSleep { microseconds } => write!(f, "lru_crawler sleep {microseconds}"),
        CrawlerLimit(limit) => write!(f, "lru_crawler tocrawl {limit}"),
        TuneLru(_) => write!(f, "lru tune"),
        SegmentLru(on) => write!(f, "lru mode {}", word(on, "segmented", "flat")),
        TemporaryTtl(ttl) => write!(f, "lru temp_ttl {}", ttl.map_or(-1, i64::from)),
        Automove(level) => write!(f, "slabs automove {level}"),
        NoEffect => write!(f, "slabs automove"),
        Reassign { .. } => write!(f, "slabs reassign"),
        TuneFlash(setting) => write!(f, "extstore {setting:?}"),
        Mechanisms | Authenticate { .. } => write!(f, "SASL"),
    })
}
