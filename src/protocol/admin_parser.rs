//! Parses the commands that aren't about one key. [`super::text`] comes here with every name that
//! it doesn't know, so this is also where an unknown command gets its `ERROR`.

use super::admin::{Admin, Dump, FlashSetting, Group, LruTuning, Stream, Streams};
use super::fixed_reply::Notice;
use super::request::{Command, Request, Style};
use super::words::{Words, fraction, number, signed};
use crate::cache::{CLASSES, Class, ClassSet, MAX_KEY_LEN, Now};

/// A command, or the reply that refuses it.
type Parsed<'a> = Result<Admin<'a>, &'static Notice>;

/// `name` is the line's first word, and `words` are the rest.
pub fn parse<'a>(name: &[u8], words: Words<'a>, now: Now) -> Request<'a> {
    let mut arguments: Vec<_> = words.collect();
    let takes_noreply =
        matches!(name, b"flush_all" | b"verbosity" | b"cache_memlimit" | b"lru" | b"slabs" | b"extstore")
            || name == b"delete_prefix" && arguments.len() > 1;
    let noreply = arguments.pop_if(|word| takes_noreply && *word == b"noreply").is_some();
    let admin = match (name, &arguments[..]) {
        (b"version", _) => Ok(Admin::Version),
        (b"quit", _) => Err(&Notice::QUIT),
        (b"stats", arguments) => stats(arguments),
        (b"verbosity" | b"cache_memlimit" | b"lru" | b"lru_crawler" | b"slabs" | b"extstore", []) => {
            Err(&Notice::BAD_FORMAT)
        }
        (b"verbosity", [level] | [level, _]) => {
            number(level).map(Admin::Verbosity).ok_or(&Notice::BAD_FORMAT)
        }
        (b"flush_all", []) => Ok(Admin::flush(0, now)),
        (b"flush_all", [delay] | [delay, _]) => {
            signed(delay).map(|delay| Admin::flush(delay, now)).ok_or(&Notice::BAD_EXPTIME)
        }
        (b"delete_prefix", [prefix]) if prefix.len() <= MAX_KEY_LEN => Ok(Admin::DeletePrefix(prefix)),
        (b"delete_prefix", _) => {
            Err(&const { Notice::text("CLIENT_ERROR usage: delete_prefix <prefix> [noreply]") })
        }
        (b"cache_memlimit", [size] | [size, _]) => {
            number(size).map(|megabytes| Admin::MemoryLimit { megabytes }).ok_or(&Notice::ERROR)
        }
        (b"shutdown", [] | [b"graceful"]) => Ok(Admin::Shutdown { graceful: !arguments.is_empty() }),
        (b"shutdown", _) => Err(&const { Notice::text("CLIENT_ERROR invalid shutdown mode") }),
        (b"refresh_certs", _) => Ok(Admin::RefreshCerts),
        (b"watch", names) => watch(names),
        (b"lru_crawler", arguments) => crawler(arguments),
        (b"lru", arguments) => lru(arguments),
        (b"slabs", arguments) => slabs(arguments),
        (b"extstore", arguments) => extstore(arguments).ok_or(&Notice::ERROR),
        // A browser was pointed here, and its headers or body might pass for commands.
        (_, [.., version]) if version.starts_with(b"HTTP/") => Err(&Notice::HANG_UP),
        _ => Err(&Notice::ERROR),
    };
    let command = admin.map_or_else(Command::Answer, Command::Admin);
    Request { command, style: Style::Text { noreply }, ..Request::BLANK }
}

pub fn stats<'a>(arguments: &[&[u8]]) -> Parsed<'a> {
    let group = match arguments {
        [] => Group::General,
        [b"settings", ..] => Group::Settings,
        [b"items", ..] => Group::Items,
        [b"slabs", ..] => Group::Slabs,
        [b"sizes", ..] => Group::Sizes,
        [b"conns", ..] => Group::Conns,
        [b"extstore", ..] => Group::Extstore,
        [b"hotkeys", ..] => Group::HotKeys,
        [b"latency", ..] => Group::Latency,
        [b"memory", ..] => Group::Memory,
        [b"sizing", ..] => Group::Sizing,
        [b"flash", ..] => Group::Flash,
        [b"compression", ..] => Group::Compression,
        [b"embercache", ..] => Group::Embercache,
        [b"reset", ..] => return Ok(Admin::ResetStats),
        [b"sizes_enable", ..] => return Ok(Admin::TrackSizes(true)),
        [b"sizes_disable", ..] => return Ok(Admin::TrackSizes(false)),
        [b"detail", switch @ (b"on" | b"off"), ..] => return Ok(Admin::Detail(Some(*switch == b"on"))),
        [b"detail", b"dump", ..] => return Ok(Admin::Detail(None)),
        [b"detail", ..] => {
            return Err(&const { Notice::text("CLIENT_ERROR usage: stats detail on|off|dump") });
        }
        [b"cachedump", class, limit, ..] => {
            let (class, limit): (usize, _) = number(class).zip(number(limit)).ok_or(&Notice::BAD_FORMAT)?;
            return match class {
                ..CLASSES => Ok(Admin::Dump(Dump::Items { limit }, ClassSet::of(class as Class))),
                _ => Err(&const { Notice::text("CLIENT_ERROR Illegal slab id") }),
            };
        }
        [b"cachedump", ..] => return Err(&const { Notice::text("CLIENT_ERROR bad command line") }),
        _ => return Err(&Notice::UNKNOWN_GROUP),
    };
    Ok(Admin::Stats(group))
}

fn watch<'a>(names: &[&[u8]]) -> Parsed<'a> {
    if names.is_empty() {
        return Ok(Admin::Watch(Streams(1 << Stream::Fetchers as u8)));
    }
    let mut streams = 0;
    for &name in names {
        let stream = match name {
            b"fetchers" => Stream::Fetchers,
            b"mutations" => Stream::Mutations,
            b"evictions" => Stream::Evictions,
            b"deletions" => Stream::Deletions,
            b"connevents" => Stream::Connections,
            // These are valid and silent, as they are on a memcached that isn't a proxy.
            b"proxyreqs" | b"proxyevents" | b"proxyuser" | b"sysevents" | b"rawcmds" => continue,
            _ => return Err(&Notice::ERROR),
        };
        streams |= 1 << stream as u8;
    }
    Ok(Admin::Watch(Streams(streams)))
}

fn classes(list: &[u8]) -> Result<ClassSet, &'static Notice> {
    if matches!(list, b"all" | b"hash") {
        return Ok(ClassSet::ALL);
    }
    let mut set = ClassSet::default();
    for id in list.split(|&byte| byte == b',').filter(|id| !id.is_empty()) {
        let class = number(id).filter(|class: &Class| (1..CLASSES).contains(&usize::from(*class)));
        set.set(class.ok_or(&const { Notice::text("BADCLASS invalid class id") })?, true);
    }
    Ok(set)
}

fn crawler<'a>(arguments: &[&[u8]]) -> Parsed<'a> {
    match arguments {
        [switch @ (b"enable" | b"disable")] => Ok(Admin::EnableCrawler(*switch == b"enable")),
        [b"crawl", list] => classes(list).map(Admin::Crawl),
        [b"metadump", list] => classes(list).map(|classes| Admin::Dump(Dump::Metadata, classes)),
        [b"mgdump", list] => classes(list).map(|classes| Admin::Dump(Dump::Keys, classes)),
        [b"tocrawl", limit] => number(limit).map(Admin::CrawlerLimit).ok_or(&Notice::BAD_FORMAT),
        [b"sleep", time] => match number(time).ok_or(&Notice::BAD_FORMAT)? {
            microseconds @ ..=1_000_000 => Ok(Admin::CrawlerSleep { microseconds }),
            _ => Err(&const { Notice::text("CLIENT_ERROR sleep must be one second or less") }),
        },
        _ => Err(&Notice::ERROR),
    }
}

fn lru<'a>(arguments: &[&[u8]]) -> Parsed<'a> {
    match arguments {
        [b"mode", mode @ (b"flat" | b"segmented")] => Ok(Admin::SegmentLru(*mode == b"segmented")),
        [b"temp_ttl", ttl] => {
            signed(ttl).map(|ttl| Admin::TemporaryTtl(ttl.try_into().ok())).ok_or(&Notice::ERROR)
        }
        [b"tune", hot, warm, hot_factor, warm_factor] => {
            let (hot_percent, warm_percent): (u32, u32) =
                number(hot).zip(number(warm)).ok_or(&Notice::ERROR)?;
            let (hot_factor, warm_factor) =
                fraction(hot_factor).zip(fraction(warm_factor)).ok_or(&Notice::ERROR)?;
            if hot_percent.saturating_add(warm_percent) > LruTuning::MAX_PERCENT {
                Err(&const { Notice::text("ERROR hot and warm pcts must not exceed 80") })
            } else if hot_factor <= 0.0 || warm_factor <= 0.0 {
                Err(&const { Notice::text("ERROR hot/warm age factors must be greater than 0") })
            } else {
                Ok(Admin::TuneLru(LruTuning { hot_percent, warm_percent, hot_factor, warm_factor }))
            }
        }
        _ => Err(&Notice::ERROR),
    }
}

fn slabs<'a>(arguments: &[&[u8]]) -> Parsed<'a> {
    match arguments {
        // These tune a page mover, which there isn't.
        [b"automove", b"ratio" | b"window" | b"freeratio", value] => {
            fraction(value).map(|_| Admin::NoEffect).ok_or(&Notice::BAD_FORMAT)
        }
        [b"automove", level, ..] => match number(level).ok_or(&Notice::BAD_FORMAT)? {
            level @ ..=2 => Ok(Admin::Automove(level as u8)),
            3u32.. => Err(&Notice::ERROR),
        },
        [b"reassign", from, to] => match signed(from).zip(signed(to)).ok_or(&Notice::BAD_FORMAT)? {
            (from, to) if from == to => Err(&const { Notice::text("SAME src and dst class are identical") }),
            (from @ (-1 | 1..=63), to @ 0..=63) => Ok(Admin::Reassign {
                from: from.try_into().ok(),
                to: Some(to as Class).filter(|&to| to != 0),
            }),
            _ => Err(&Notice::BAD_CLASS_PAIR),
        },
        _ => Err(&Notice::ERROR),
    }
}

fn extstore<'a>(arguments: &[&[u8]]) -> Option<Admin<'a>> {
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
    Some(Admin::TuneFlash(setting))
}
