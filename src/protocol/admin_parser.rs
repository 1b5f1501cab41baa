//! Parses the commands that aren't about one key. [`super::text`] comes here with every name that
//! it doesn't know, so this is also where an unknown command gets its `ERROR`.

use super::admin::{AdminCommand, DumpKind, EventKind, EventKinds, FlashSetting, LruTuning, StatsGroup};
use super::fixed_reply::FixedReply;
use super::request::{Command, Dialect, Request};
use super::words::{Words, fraction, number, signed};
use crate::cache::{ClassId, ClassIds, MAX_KEY_LEN, Now};

/// A command, or the reply that refuses it.
type Parsed<'a> = Result<AdminCommand<'a>, &'static FixedReply>;

/// `name` is the line's first word, and `words` are the rest.
pub fn parse<'a>(name: &[u8], words: Words<'a>, now: Now) -> Request<'a> {
    let mut arguments: Vec<_> = words.collect();
    let takes_noreply =
        matches!(name, b"flush_all" | b"verbosity" | b"cache_memlimit" | b"lru" | b"slabs" | b"extstore")
            || name == b"lru_crawler" && matches!(arguments[..], [b"tocrawl" | b"sleep", _, _])
            || name == b"delete_prefix" && arguments.len() > 1;
    let noreply = arguments.pop_if(|word| takes_noreply && *word == b"noreply").is_some();
    let admin = match (name, &arguments[..]) {
        (b"version", _) => Ok(AdminCommand::Version),
        (b"quit", _) => Err(&FixedReply::QUIT),
        (b"stats", arguments) => stats(arguments),
        (b"verbosity" | b"cache_memlimit" | b"lru" | b"lru_crawler" | b"slabs" | b"extstore", []) => {
            Err(&FixedReply::BAD_FORMAT)
        }
        (b"verbosity", [level] | [level, _]) => {
            number(level).map(AdminCommand::Verbosity).ok_or(&FixedReply::BAD_FORMAT)
        }
        (b"flush_all", []) => Ok(AdminCommand::flush(0, now)),
        (b"flush_all", [delay] | [delay, _]) => {
            signed(delay).map(|delay| AdminCommand::flush(delay, now)).ok_or(&FixedReply::BAD_EXPTIME)
        }
        (b"delete_prefix", [prefix]) if prefix.len() <= MAX_KEY_LEN => Ok(AdminCommand::DeletePrefix(prefix)),
        (b"delete_prefix", _) => {
            Err(&const { FixedReply::text("CLIENT_ERROR usage: delete_prefix <prefix> [noreply]") })
        }
        (b"cache_memlimit", [size] | [size, _]) => {
            number(size).map(|megabytes| AdminCommand::MemoryLimit { megabytes }).ok_or(&FixedReply::ERROR)
        }
        (b"shutdown", [] | [b"graceful"]) => Ok(AdminCommand::Shutdown { graceful: !arguments.is_empty() }),
        (b"shutdown", _) => Err(&const { FixedReply::text("CLIENT_ERROR invalid shutdown mode") }),
        (b"refresh_certs", _) => Ok(AdminCommand::RefreshCerts),
        (b"watch", names) => watch(names),
        (b"lru_crawler", arguments) => crawler(arguments),
        (b"lru", arguments) => lru(arguments),
        (b"slabs", arguments) => slabs(arguments),
        (b"extstore", arguments) => extstore(arguments).ok_or(&FixedReply::ERROR),
        // A browser was pointed here, and its headers or body might pass for commands.
        (_, [.., version]) if version.starts_with(b"HTTP/") => Err(&FixedReply::HANG_UP),
        _ => Err(&FixedReply::ERROR),
    };
    let command = admin.map_or_else(Command::Fixed, Command::Admin);
    Request { command, dialect: Dialect::Text { noreply }, ..Request::BLANK }
}

pub fn stats<'a>(arguments: &[&[u8]]) -> Parsed<'a> {
    let group = match arguments {
        [] => StatsGroup::General,
        [b"settings", ..] => StatsGroup::Settings,
        [b"items", ..] => StatsGroup::Items,
        [b"slabs", ..] => StatsGroup::Slabs,
        [b"sizes", ..] => StatsGroup::Sizes,
        [b"conns", ..] => StatsGroup::Conns,
        [b"extstore", ..] => StatsGroup::Extstore,
        [b"families", ..] => StatsGroup::Families,
        [b"hotkeys", ..] => StatsGroup::HotKeys,
        [b"latency", ..] => StatsGroup::Latency,
        [b"memory", ..] => StatsGroup::Memory,
        [b"sizing", ..] => StatsGroup::Sizing,
        [b"flash", ..] => StatsGroup::Flash,
        [b"compression", ..] => StatsGroup::Compression,
        [b"embercache", ..] => StatsGroup::Embercache,
        [b"copy_guard", ..] => return Ok(AdminCommand::GuardCopy),
        [b"reset", ..] => return Ok(AdminCommand::ResetStats),
        [b"sizes_enable", ..] => return Ok(AdminCommand::TrackSizes(true)),
        [b"sizes_disable", ..] => return Ok(AdminCommand::TrackSizes(false)),
        [b"detail", switch @ (b"on" | b"off"), ..] => {
            return Ok(AdminCommand::Detail(Some(*switch == b"on")));
        }
        [b"detail", b"dump", ..] => return Ok(AdminCommand::Detail(None)),
        [b"detail", ..] => {
            return Err(&const { FixedReply::text("CLIENT_ERROR usage: stats detail on|off|dump") });
        }
        [b"cachedump", class, limit, ..] => {
            let (class, limit): (usize, _) =
                number(class).zip(number(limit)).ok_or(&FixedReply::BAD_FORMAT)?;
            return match ClassId::new(class) {
                Some(class) => Ok(AdminCommand::Dump(DumpKind::Items { limit }, ClassIds::of(class))),
                None => Err(&const { FixedReply::text("CLIENT_ERROR Illegal slab id") }),
            };
        }
        [b"cachedump", ..] => return Err(&const { FixedReply::text("CLIENT_ERROR bad command line") }),
        _ => return Err(&FixedReply::UNKNOWN_GROUP),
    };
    Ok(AdminCommand::Stats(group))
}

fn watch<'a>(names: &[&[u8]]) -> Parsed<'a> {
    if names.is_empty() {
        return Ok(AdminCommand::Watch(EventKinds(1 << EventKind::Fetchers as u8)));
    }
    let mut kinds = 0;
    for &name in names {
        let kind = match name {
            b"fetchers" => EventKind::Fetchers,
            b"mutations" => EventKind::Mutations,
            b"evictions" => EventKind::Evictions,
            b"deletions" => EventKind::Deletions,
            b"connevents" => EventKind::Connections,
            // These are valid and silent, as they are on a memcached that isn't a proxy.
            b"proxyreqs" | b"proxyevents" | b"proxyuser" | b"sysevents" | b"rawcmds" => continue,
            _ => return Err(&FixedReply::ERROR),
        };
        kinds |= 1 << kind as u8;
    }
    Ok(AdminCommand::Watch(EventKinds(kinds)))
}

fn class_id(number: usize) -> Option<ClassId> {
    ClassId::new(number).filter(|&id| id != ClassId::NONE)
}

fn classes(list: &[u8]) -> Result<ClassIds, &'static FixedReply> {
    if matches!(list, b"all" | b"hash") {
        return Ok(ClassIds::ALL);
    }
    let mut set = ClassIds::default();
    for id in list.split(|&byte| byte == b',').filter(|id| !id.is_empty()) {
        let class = number(id).and_then(class_id);
        set.insert(class.ok_or(&const { FixedReply::text("BADCLASS invalid class id") })?);
    }
    Ok(set)
}

fn crawler<'a>(arguments: &[&[u8]]) -> Parsed<'a> {
    match arguments {
        [switch @ (b"enable" | b"disable")] => Ok(AdminCommand::EnableCrawler(*switch == b"enable")),
        [b"crawl", list] => classes(list).map(AdminCommand::Crawl),
        [b"metadump", list] => classes(list).map(|classes| AdminCommand::Dump(DumpKind::Metadata, classes)),
        [b"mgdump", list] => classes(list).map(|classes| AdminCommand::Dump(DumpKind::Keys, classes)),
        [b"tocrawl", limit] => number(limit).map(AdminCommand::CrawlerLimit).ok_or(&FixedReply::BAD_FORMAT),
        [b"sleep", time] => match number(time).ok_or(&FixedReply::BAD_FORMAT)? {
            microseconds @ ..=1_000_000 => Ok(AdminCommand::CrawlerSleep { microseconds }),
            _ => Err(&const { FixedReply::text("CLIENT_ERROR sleep must be one second or less") }),
        },
        _ => Err(&FixedReply::ERROR),
    }
}

fn lru<'a>(arguments: &[&[u8]]) -> Parsed<'a> {
    match arguments {
        [b"mode", mode @ (b"flat" | b"segmented")] => Ok(AdminCommand::SegmentLru(*mode == b"segmented")),
        [b"temp_ttl", ttl] => {
            signed(ttl).map(|ttl| AdminCommand::TemporaryTtl(ttl.try_into().ok())).ok_or(&FixedReply::ERROR)
        }
        [b"tune", hot, warm, hot_factor, warm_factor] => {
            let (hot_percent, warm_percent): (u32, u32) =
                number(hot).zip(number(warm)).ok_or(&FixedReply::ERROR)?;
            let (hot_factor, warm_factor) =
                fraction(hot_factor).zip(fraction(warm_factor)).ok_or(&FixedReply::ERROR)?;
            if hot_percent.saturating_add(warm_percent) > LruTuning::MAX_PERCENT {
                Err(&const { FixedReply::text("ERROR hot and warm pcts must not exceed 80") })
            } else if hot_factor <= 0.0 || warm_factor <= 0.0 {
                Err(&const { FixedReply::text("ERROR hot/warm age factors must be greater than 0") })
            } else {
                Ok(AdminCommand::TuneLru(LruTuning { hot_percent, warm_percent, hot_factor, warm_factor }))
            }
        }
        _ => Err(&FixedReply::ERROR),
    }
}

fn slabs<'a>(arguments: &[&[u8]]) -> Parsed<'a> {
    match arguments {
        // These tune a page mover, which there isn't.
        [b"automove", b"ratio" | b"window" | b"freeratio", value] => {
            fraction(value).map(|_| AdminCommand::NoEffect).ok_or(&FixedReply::BAD_FORMAT)
        }
        [b"automove", level, ..] => match number(level).ok_or(&FixedReply::BAD_FORMAT)? {
            level @ ..=2 => Ok(AdminCommand::Automove(level as u8)),
            3u32.. => Err(&FixedReply::ERROR),
        },
        [b"reassign", from, to] => match signed(from).zip(signed(to)).ok_or(&FixedReply::BAD_FORMAT)? {
            (from, to) if from == to => {
                Err(&const { FixedReply::text("SAME src and dst class are identical") })
            }
            (from @ (-1 | 1..=63), to @ 0..=63) => Ok(AdminCommand::Reassign {
                from: from.try_into().ok().and_then(class_id),
                to: class_id(to as usize),
            }),
            _ => Err(&FixedReply::BAD_CLASS_PAIR),
        },
        _ => Err(&FixedReply::ERROR),
    }
}

fn extstore<'a>(arguments: &[&[u8]]) -> Option<AdminCommand<'a>> {
    let setting = match arguments {
        [b"item_size", size] => FlashSetting::ItemSize(number::<u32>(size)? as usize),
        [b"compact_under", pages] => FlashSetting::CompactUnder(fraction(pages)? as usize),
        [b"drop_under", pages] => FlashSetting::DropUnder(fraction(pages)? as usize),
        [b"max_frag", share] => FlashSetting::MaxFragmentation(fraction(share)?),
        [b"drop_unread", on] => FlashSetting::DropUnread(fraction(on)? != 0.0),
        [b"free_memchunks", _, value]
        | [b"item_age" | b"low_ttl" | b"recache_rate" | b"max_sleep", value] => {
            fraction(value).map(|_| FlashSetting::Other)?
        }
        _ => return None,
    };
    Some(AdminCommand::TuneFlash(setting))
}
