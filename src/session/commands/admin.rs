//! Runs the commands that aren't about one key.
//!
//! [`refusal`] says whether the settings forbid one. One that only changes a setting needs no more
//! than a line in [`apply`], and the others have an arm in [`Session::run_admin`].

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};

use super::dumps::DumpJob;
use super::kinds::{Kind, describe};
use super::login::Purpose;
use super::scans::ScanCommand;
use crate::cache::{GuardStatus, LimitError, PrefixSet, Scan};
use crate::config::Settings;
use crate::protocol::{AdminCommand, Dialect, DumpKind, FixedReply, FlashSetting, StatsGroup, reply};
use crate::service::escape::readable;
use crate::service::{Job, MAX_WATCHERS, report};
use crate::session::{Next, Session, Stage, Turn};
use crate::stats::PrefixCounts;

/// Why the settings forbid a command, if they do.
fn refusal(admin: &AdminCommand, settings: &Settings) -> Option<FixedReply> {
    let line = match admin {
        AdminCommand::Flush(_) if !settings.allows_flush => "CLIENT_ERROR flush_all not allowed",
        AdminCommand::DeletePrefix(_) if !settings.allows_flush => "CLIENT_ERROR delete_prefix not allowed",
        AdminCommand::Dump(DumpKind::Items { .. }, _) if !settings.allows_dumps => {
            "CLIENT_ERROR stats cachedump not allowed"
        }
        AdminCommand::Dump(DumpKind::Metadata, _) if !settings.allows_dumps => "ERROR metadump not allowed",
        AdminCommand::Dump(DumpKind::Keys, _) if !settings.allows_dumps => "ERROR key dump not allowed",
        AdminCommand::Detail(_) if !settings.allows_dumps => "CLIENT_ERROR stats detail not allowed",
        AdminCommand::Stats(StatsGroup::HotKeys) if !settings.allows_dumps => {
            "CLIENT_ERROR stats hotkeys not allowed"
        }
        AdminCommand::Stats(StatsGroup::Families) if !settings.allows_dumps => {
            "CLIENT_ERROR stats families not allowed"
        }
        AdminCommand::Watch(_) if !settings.allows_watch => "CLIENT_ERROR watch commands not allowed",
        AdminCommand::Shutdown { .. } if !settings.allows_shutdown => "SERVER_ERROR: shutdown not enabled",
        AdminCommand::Crawl(_) | AdminCommand::Dump(DumpKind::Metadata | DumpKind::Keys, _)
            if !settings.crawler =>
        {
            "CLIENT_ERROR lru crawler disabled"
        }
        AdminCommand::Mechanisms | AdminCommand::Authenticate { .. } if !settings.sasl => {
            return Some(FixedReply::ERROR);
        }
        AdminCommand::TuneFlash(_) if !settings.has_flash() => return Some(FixedReply::ERROR),
        _ => return None,
    };
    Some(FixedReply::forbidden(line))
}

/// Makes the change that a command asks of the settings.
fn apply(admin: &AdminCommand, settings: &mut Settings) {
    let tuning = &mut settings.cache.tuning;
    let compaction = &mut settings.flash.compaction;
    match *admin {
        AdminCommand::Verbosity(level) => settings.verbosity = level.min(3),
        AdminCommand::Detail(Some(on)) => settings.tracks_prefixes = on,
        AdminCommand::TrackSizes(on) => settings.tracks_sizes = on,
        AdminCommand::EnableCrawler(on) => settings.crawler = on,
        AdminCommand::CrawlerSleep { microseconds } => settings.crawler_sleep_micros = microseconds,
        AdminCommand::CrawlerLimit(limit) => settings.crawler_limit = limit,
        AdminCommand::TuneLru(lru) => settings.lru = lru,
        AdminCommand::SegmentLru(on) => tuning.segmented = on,
        AdminCommand::TemporaryTtl(ttl) => tuning.temporary_ttl = ttl,
        AdminCommand::Automove(level) => settings.set_automove(level),
        AdminCommand::TuneFlash(FlashSetting::ItemSize(size)) => settings.flash.min_item_size = size,
        AdminCommand::TuneFlash(FlashSetting::CompactUnder(pages)) => compaction.compact_under = Some(pages),
        AdminCommand::TuneFlash(FlashSetting::DropUnder(pages)) => compaction.drop_under = Some(pages),
        AdminCommand::TuneFlash(FlashSetting::MaxFragmentation(share)) => {
            compaction.set_max_fragmentation(share)
        }
        AdminCommand::TuneFlash(FlashSetting::DropUnread(on)) => compaction.drops_unread = on,
        _ => {}
    }
}

impl Session {
    pub(super) fn run_admin(
        &mut self,
        turn: &mut Turn,
        dialect: Dialect,
        admin: &AdminCommand,
    ) -> ControlFlow<Next> {
        let service = turn.service;
        let now = turn.now;
        if matches!(admin, AdminCommand::Flush(_)) {
            turn.stats.counts.cmd_flush.add(1);
        }
        if let Some(fixed) = service.live(|settings| refusal(admin, settings)) {
            if fixed != FixedReply::ERROR {
                service.audit.note_refusal(describe(admin), self.sender());
            }
            reply::fixed(turn.out, dialect, &fixed);
            return Continue(());
        }
        if Kind::of_admin(admin).changes_server() {
            service.audit.note_change(describe(admin), self.sender());
        }
        let own_prefixes = self.auth.rights().cloned().filter(|rights| !rights.prefixes.is_empty());
        let mut start = |job| self.enter(Stage::Scanning(job));
        let deletion_of = |prefixes: &PrefixSet| {
            let deletion = service.cache.deletions.begin_deleting(prefixes);
            ScanCommand::Deletion { deletion, dialect, sent_as: None }
        };
        match *admin {
            AdminCommand::Version => reply::version(turn.out, dialect),
            AdminCommand::Flush(_) if let Some(own) = own_prefixes => start(deletion_of(&own.prefixes)),
            AdminCommand::Flush(at) => {
                service.cache.flush(at, now);
                service.note_flush(at, now);
                reply::fixed(turn.out, dialect, &FixedReply::OK);
            }
            AdminCommand::DeletePrefix(prefix) => {
                service.stats.own.cmd_delete_prefix.add_shared(1);
                start(deletion_of(&PrefixSet::from_iter([prefix])));
            }
            AdminCommand::Dump(kind, classes) => {
                start(ScanCommand::Dump(DumpJob::begin(kind, classes, dialect, turn)))
            }
            AdminCommand::Stats(StatsGroup::Sizes) if service.live(|settings| settings.tracks_sizes) => {
                start(ScanCommand::Sizes(Scan::default(), BTreeMap::new(), dialect))
            }
            AdminCommand::Stats(group) => reply::stats(turn.out, dialect, report::group(service, group, now)),
            AdminCommand::GuardCopy => {
                let guard = self.copy_guard.get_or_insert_with(|| service.cache.copy_guards.guard(now));
                let GuardStatus { since, is_complete, is_flushed } =
                    service.cache.copy_guards.status(guard, now);
                let stats =
                    [("since", since), ("complete", is_complete.into()), ("flushed", is_flushed.into())];
                reply::stats(turn.out, dialect, stats);
            }
            AdminCommand::ResetStats => {
                report::reset(service, now);
                reply::fixed(turn.out, dialect, &FixedReply::success("RESET"));
            }
            AdminCommand::Detail(None) => reply::detail(turn.out, dialect, &prefix_lines(turn)),
            AdminCommand::TrackSizes(on) => {
                service.change_settings(now, |settings| apply(admin, settings));
                reply::stats(turn.out, dialect, [("sizes_status", if on { "enabled" } else { "disabled" })]);
            }
            AdminCommand::MemoryLimit { megabytes } => {
                reply::message(turn.out, dialect, &set_memory_limit(turn, megabytes))
            }
            AdminCommand::Shutdown { graceful } => {
                service.host.stop(graceful);
                return Break(Next::Close);
            }
            AdminCommand::RefreshCerts => {
                return self.begin_job(dialect, Purpose::RefreshCerts, Job::ReloadCertificates);
            }
            AdminCommand::Watch(kinds) => {
                let Some(subscription) = service.watchers.subscribe(kinds) else {
                    let line = format!("WATCHER_TOO_MANY log watcher limit of {MAX_WATCHERS} reached");
                    reply::message(turn.out, dialect, &line);
                    return Continue(());
                };
                reply::message(turn.out, dialect, "OK");
                return Break(Next::Watch(subscription));
            }
            AdminCommand::Crawl(classes) => {
                let limit = service.live(|settings| settings.crawler_limit);
                service.cache.maintainer.request_crawl(classes, (limit > 0).then_some(limit as usize), now);
                service.host.wake_background();
                reply::fixed(turn.out, dialect, &FixedReply::OK);
            }
            AdminCommand::Reassign { from, to } => {
                let is_moved = service.cache.maintainer.reassign_page(from, to, now);
                let fixed = if is_moved {
                    FixedReply::OK
                } else {
                    FixedReply::text("NOSPARE source class has no spare pages")
                };
                reply::fixed(turn.out, dialect, &fixed);
            }
            AdminCommand::Mechanisms => return self.log_in(turn, dialect, |login| login.list_mechanisms()),
            AdminCommand::Authenticate { mechanism, message, is_first } => {
                return self.log_in(turn, dialect, |login| login.by_sasl(mechanism, message, is_first));
            }
            _ => {
                service.change_settings(now, |settings| apply(admin, settings));
                reply::fixed(turn.out, dialect, &FixedReply::OK);
            }
        }
        // Some of these visit every shard, so a pipeline of them takes turns with other clients.
        if matches!(admin, AdminCommand::Version) { Continue(()) } else { Break(Next::Yield) }
    }
}

fn prefix_lines(turn: &Turn) -> String {
    let prefixes = turn.service.stats.prefixes.lock().clone();
    let line = |(prefix, &PrefixCounts { gets, hits, sets, deletes })| {
        format!("PREFIX {} get {gets} hit {hits} set {sets} del {deletes}\r\n", readable(prefix))
    };
    prefixes.iter().map(line).collect()
}

fn set_memory_limit(turn: &Turn, megabytes: u64) -> String {
    const MIB: usize = 1 << 20;
    // Both bounds are memcached's, whose replies scripts look for.
    const LEAST: usize = 8 * MIB;
    const MOST_MEGABYTES: u64 = 1_000_000_000;
    if megabytes > MOST_MEGABYTES {
        return "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes".into();
    }
    let service = turn.service;
    let bytes = megabytes as usize * MIB;
    let mut result = Err(LimitError::Below(LEAST));
    if bytes >= LEAST {
        service.change_settings(turn.now, |settings| {
            result = service.cache.limit.set(bytes, turn.now);
            settings.cache.memory = service.cache.shards.memory_limit();
        });
    }
    match result {
        Ok(()) => "OK".into(),
        Err(LimitError::Below(least)) => {
            format!("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than {}m", least.div_ceil(MIB))
        }
        Err(LimitError::Above(most)) => format!(
            "MEMLIMIT_ADJUST_FAILED cannot set maxbytes to more than {}m without a restart",
            most / MIB
        ),
    }
}
