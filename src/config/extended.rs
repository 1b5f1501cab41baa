//! The options of `-o`, under memcached's names.

use super::flags::FLAGS;
use super::option::{Effect, Opt, set, show_path};
use super::settings::Settings;
use super::values::{GIB, KIB, MIB, choice, number, size, suggestion, yes_no};
use crate::flash::ReadMethod;
use crate::protocol::LruTuning;

/// The limit on `ext_wbuf_size`. Four buffers of that size lie outside `-m`.
const LARGEST_WRITE: u64 = 15 * MIB;

const MOVES_AT_ONCE: &str = "a store takes its page from the least valuable items on the spot";
const LEARNED: &str = "how long each queue keeps its items is learned from the traffic";
const CHAINS: &str = "large values are always spread over small pages";
const NO_STORED_HEADER: &str = "replies are always built when they are sent";
const NO_SECCOMP: &str = "no system call filter is built in";

/// The options that aren't refused. Only they are suggested or listed, since scripts search `-h` for features.
pub fn usable() -> impl Iterator<Item = &'static Opt> {
    EXTENDED.iter().filter(|opt| !matches!(opt.effect, Effect::Refused))
}

pub fn apply(settings: &mut Settings, list: &str) -> Result<(), String> {
    for one in list.split(',').map(str::trim).filter(|one| !one.is_empty()) {
        let (name, value) =
            one.split_once('=').map_or((one, None), |(name, value)| (name.trim(), Some(value)));
        let key = if name.starts_with("proxy_") { "proxy_*" } else { name };
        let unknown = || {
            let hint = match FLAGS.iter().find(|flag| flag.name() == name.replace('_', "-")) {
                Some(flag) => format!("; did you mean --{}?", flag.spelling),
                None => suggestion(name, usable().map(Opt::name)),
            };
            format!("unknown option -o {}{hint}", name.escape_debug())
        };
        let opt = EXTENDED.iter().find(|opt| opt.name() == key).ok_or_else(unknown)?;
        opt.apply(settings, &format!("-o {name}"), value)?;
    }
    Ok(())
}

fn flash_file(settings: &mut Settings, value: &str) -> Result<(), String> {
    // memcached lets a file be set aside for one kind of item. Here every file takes them all.
    let roles = [":default", ":compact", ":lowttl", ":chunked", ":coldcompact", ":old"];
    let value = roles.iter().find_map(|role| value.strip_suffix(role)).unwrap_or(value);
    let (path, len) = value
        .rsplit_once(':')
        .filter(|(path, _)| !path.is_empty())
        .ok_or("expected FILE:SIZE, such as /mnt/ssd/cache:100g")?;
    if settings.flash.files.iter().any(|(earlier, _)| earlier.as_os_str() == path) {
        return Err("that file is given twice".into());
    }
    settings.flash.files.push((path.into(), size(len, 1, MIB..=4096 * GIB)?));
    Ok(())
}

fn compaction_thresholds(settings: &Settings) -> (usize, usize) {
    settings.flash.compaction.thresholds(settings.flash.geometry().map_or(0, |geometry| geometry.places()))
}

fn tls_version(settings: &mut Settings, value: &str) -> Result<(), String> {
    let names = [("tlsv1.0", 0), ("tlsv1.1", 1), ("tlsv1.2", 2), ("tlsv1.3", 3)];
    let minor = number(value, 0..=3).or_else(|_| choice(value, &names))?;
    if minor < 2 {
        settings
            .notes
            .push(format!("-o ssl_min_version={value} has no effect: the oldest version served is TLS 1.2"));
    }
    set(&mut settings.tls.requires_1_3, minor == 3)
}

#[rustfmt::skip]
pub const EXTENDED: &[Opt] = &[
    Opt::switch("maxconns_fast", "past -c, tell new clients so and close (default)", |s| s.rejects_connections = true)
        .shown("maxconns_fast", |s| yes_no(s.rejects_connections)),
    Opt::switch("no_maxconns_fast", "past -c, leave new clients waiting", |s| s.rejects_connections = false),
    Opt::value("idle_timeout=SECONDS", "close connections idle for this long (default: 0, never)",
        |s, v| set(&mut s.idle_timeout, number(v, 0..=i32::MAX as u32)?))
        .shown("idle_timeout", |s| s.idle_timeout.to_string()),
    Opt::value("read_buf_mem_limit=MEGABYTES", "buffers that slow clients may hold together (default: 64; 0 is no limit)",
        |s, v| set(&mut s.buffer_limit, size(v, MIB, 0..=1024 * GIB)? as usize))
        .shown("read_buf_mem_limit", |s| s.buffer_limit.to_string()),
    Opt::value("watcher_logbuf_size=KILOBYTES", "lines kept for each watcher (default: 256)",
        |s, v| set(&mut s.watcher_buffer, size(v, KIB, KIB..=64 * MIB)? as usize))
        .shown("watcher_logbuf_size", |s| s.watcher_buffer.to_string()),
    Opt::inert("net_io=NAME", "sockets are served by epoll, which costs as little as io_uring"),
    Opt::value("sock_cookie_id=NUM", "mark the sockets with this id, for firewalls",
        |s, v| set(&mut s.socket_mark, Some(number(v, 0..=u32::MAX)?))),

    Opt::value("hashpower=NUM", "start the index with 2^NUM slots, in at most a quarter of -m",
        |s, v| set(&mut s.cache.hash_power, Some(number(v, 12..=40)?)))
        .shown("hashpower_init", |s| s.cache.hash_power.unwrap_or(0).to_string()),
    Opt::switch("lru_crawler", "free expired items in the background (default)", |s| s.crawler = true)
        .shown("lru_crawler", |s| yes_no(s.crawler)),
    Opt::switch("no_lru_crawler", "free expired items only when they are met or their room is needed", |s| s.crawler = false),
    Opt::value("lru_crawler_sleep=MICROSECONDS", "pause between the crawler's steps (default: 100)",
        |s, v| set(&mut s.crawler_sleep_micros, number(v, 0..=1_000_000)?))
        .shown("lru_crawler_sleep", |s| s.crawler_sleep_micros.to_string()),
    Opt::value("lru_crawler_tocrawl=NUM", "items per class in a requested crawl (default: 0, all)",
        |s, v| set(&mut s.crawler_limit, number(v, 0..=u32::MAX)?))
        .shown("lru_crawler_tocrawl", |s| s.crawler_limit.to_string()),
    Opt::switch("lru_maintainer", "learn from the traffic what to evict (default)", |s| s.cache.tuning.segmented = true)
        .shown("lru_segmented", |s| yes_no(s.cache.tuning.segmented)),
    Opt::switch("no_lru_maintainer", "evict by plain LRU, with one queue per class", |s| s.cache.tuning.segmented = false),
    Opt::value("temporary_ttl=SECONDS", "items that live at most this long are evicted last of all (default: off)",
        |s, v| set(&mut s.cache.tuning.temporary_ttl, number(v, i32::MIN..=i32::MAX)?.try_into().ok()))
        .shown("temporary_ttl", |s| s.cache.tuning.temporary_ttl.unwrap_or(0).to_string()),
    Opt::switch("no_protect_written", "evict every item by its score, as if it could be made again", |s| s.cache.tuning.protects_written = false)
        .shown("protect_written", |s| yes_no(s.cache.tuning.protects_written)),
    Opt::switch("expirezero_does_not_evict", "never evict items that have no expiry", |s| s.cache.keeps_unexpiring = true)
        .shown("expirezero_does_not_evict", |s| yes_no(s.cache.keeps_unexpiring)),
    Opt::value("slab_automove=0|1|2", "at 0, a class takes another's memory only if it has nothing to evict (default: 1)",
        |s, v| number(v, 0..=2).map(|level| s.set_automove(level)))
        .implied_value("1").shown("slab_automove", |s| s.automove.to_string()),
    Opt::switch("no_slab_automove", "the same as slab_automove=0", |s| s.set_automove(0)),
    Opt::switch("track_sizes", "allow stats sizes", |s| s.tracks_sizes = true)
        .shown("track_sizes", |s| yes_no(s.tracks_sizes)),

    Opt::switch("compress", "store values compressed, with dictionaries learned from them", |s| s.cache.compresses = true)
        .shown("compress", |s| yes_no(s.cache.compresses)),

    Opt::value("ext_path=FILE:SIZE", "keep what RAM evicts in this file or device; may be repeated", flash_file),
    Opt::switch("ext_claim", "overwrite an ext_path that holds something else", |s| s.flash.claims = true),
    Opt::value("ext_item_size=BYTES", "smallest item that goes to flash (default: 0)",
        |s, v| set(&mut s.flash.min_item_size, size(v, 1, 0..=GIB)? as usize))
        .shown("ext_item_size", |s| s.flash.min_item_size.to_string()),
    Opt::value("ext_index_limit=MEGABYTES", "RAM for the flash index, at most 7/8 of -m (default: 3/4)",
        |s, v| set(&mut s.cache.flash_index_limit, Some(size(v, MIB, MIB..=1024 * GIB)? as usize))),
    Opt::value("ext_wbuf_size=MEGABYTES", "size of each write to flash, up to 15 (default: 4)", |s, v| {
        // Larger buffers are common in memcached's settings, and harmless to make smaller.
        let asked = size(v, MIB, 64 * KIB..=GIB)?;
        if asked > LARGEST_WRITE {
            s.notes.push(format!("-o ext_wbuf_size={v} is taken as {}, the most there is", LARGEST_WRITE / MIB));
        }
        set(&mut s.flash.segment_len, asked.min(LARGEST_WRITE).next_multiple_of(4 * KIB))
    })
        .shown("ext_wbuf_size", |s| s.flash.segment_len.to_string()),
    Opt::value("ext_page_size=MEGABYTES", "how much of the log is reclaimed at once (default: a write, or 1/4096 of it)",
        |s, v| set(&mut s.flash.region_len, Some(size(v, MIB, MIB..=64 * GIB)?))),
    Opt::value("ext_write_budget=SIZE", "most bytes written to flash in a day, such as 500g (default: 0, no limit)", |s, v| {
        let bytes = size(v, MIB, 0..=1 << 60)?;
        set(&mut s.flash.write_budget, (bytes > 0).then_some(bytes))
    })
        .shown("ext_write_budget", |s| s.flash.write_budget.unwrap_or(0).to_string()),
    Opt::value("ext_compact_under=NUM", "compact while fewer pages than this are free (default: 1/16 of them, from 2 to 32)",
        |s, v| set(&mut s.flash.compaction.compact_under, Some(number(v, 0..=u32::MAX as usize)?)))
        .shown("ext_compact_under", |s| compaction_thresholds(s).0.to_string()),
    Opt::value("ext_drop_under=NUM", "drop unread items while fewer pages than this are free (default: the same)",
        |s, v| set(&mut s.flash.compaction.drop_under, Some(number(v, 0..=u32::MAX as usize)?)))
        .shown("ext_drop_under", |s| compaction_thresholds(s).1.to_string()),
    Opt::value("ext_max_frag=NUM", "compact only pages of which this share is dead, from 0.1 (default: 0.3)",
        |s, v| number(v, 0.0..=f64::from(u32::MAX)).map(|share| s.flash.compaction.set_max_fragmentation(share)))
        .shown("ext_max_frag", |s| format!("{:.2}", s.flash.compaction.max_fragmentation)),
    Opt::value("ext_drop_unread=0|1", "under ext_drop_under, drop unread items even from pages that are cheap to compact",
        |s, v| set(&mut s.flash.compaction.drops_unread, !matches!(v, "0" | "no" | "off" | "false")))
        .implied_value("1").shown("ext_drop_unread", |s| yes_no(s.flash.compaction.drops_unread)),
    Opt::value("ext_io=NAME", "read flash by io_uring or threads (default: auto, io_uring where it is allowed)", |s, v| {
        let methods = [("auto", None), ("io_uring", Some(ReadMethod::Ring)), ("threads", Some(ReadMethod::Threads))];
        set(&mut s.flash.read_method, choice(v, &methods)?)
    }),
    Opt::value("ext_threads=NUM", "threads that read from flash where io_uring doesn't (default: 16)",
        |s, v| set(&mut s.flash.read_threads, number(v, 1..=1024)?))
        .shown("ext_threads", |s| s.flash.read_threads.to_string()),

    Opt::value("ssl_chain_cert=FILE", "certificate chain, in PEM", |s, v| set(&mut s.tls.chain, Some(v.into())))
        .shown("ssl_chain_cert", |s| show_path(&s.tls.chain)),
    Opt::value("ssl_key=FILE", "private key, unless it is in ssl_chain_cert", |s, v| set(&mut s.tls.key, Some(v.into())))
        .shown("ssl_key", |s| show_path(&s.tls.key)),
    Opt::value("ssl_keyformat=NAME", "PEM or DER (default: PEM)",
        |s, v| set(&mut s.tls.key_is_der, choice(v, &[("PEM", false), ("DER", true), ("1", false), ("2", true)])?))
        .shown("ssl_keyformat", |s| (1 + u8::from(s.tls.key_is_der)).to_string()),
    Opt::value("ssl_verify_mode=NUM", "client certificates: 0 none, 1 optional, 2 or 3 required (default: 0)",
        |s, v| set(&mut s.tls.verify_mode, number(v, 0..=3)?))
        .shown("ssl_verify_mode", |s| s.tls.verify_mode.to_string()),
    Opt::value("ssl_ca_cert=FILE", "authorities for client certificates, in PEM", |s, v| set(&mut s.tls.client_ca, Some(v.into())))
        .shown("ssl_ca_cert", |s| show_path(&s.tls.client_ca)),
    Opt::value("ssl_min_version=NAME", "tlsv1.2 (2) or tlsv1.3 (3) (default: tlsv1.2)", tls_version)
        .shown("ssl_min_version", |s| if s.tls.requires_1_3 { "tlsv1.3" } else { "tlsv1.2" }.into()),
    Opt::value("ssl_ciphers=LIST", "the suites of TLS 1.2, in OpenSSL's syntax (default: the system's policy)",
        |s, v| set(&mut s.tls.ciphers, Some(v.into())))
        .shown("ssl_ciphers", |s| s.tls.ciphers.clone().unwrap_or("NULL".into())),
    Opt::switch("ssl_session_cache", "resume sessions by id, as well as by ticket", |s| s.tls.session_cache = true)
        .shown("ssl_session_cache", |s| yes_no(s.tls.session_cache)),

    Opt::inert("modern", "these defaults are the only ones"),
    Opt::inert("no_modern", "these defaults are the only ones"),
    Opt::inert("no_hashexpand", "the index grows a page at a time, with no pause"),
    Opt::inert("tail_repair_time", "a pin is released with its connection, so none can leak")
        .shown("tail_repair_time", |_| "0".into()),
    Opt::inert("hash_algorithm", "a randomly keyed hash is always used, so that clients can't make keys collide")
        .shown("hash_algorithm", |s| if s.has_flash() { "siphash13" } else { "ahash" }.into()),
    Opt::recorded("hot_lru_pct=NUM", LEARNED, |s, v| {
        s.given.hot_percent = true;
        set(&mut s.lru.hot_percent, number(v, 1..=LruTuning::MAX_PERCENT - 1)?)
    })
        .shown("hot_lru_pct", |s| s.lru.hot_percent.to_string()),
    Opt::recorded("warm_lru_pct=NUM", LEARNED, |s, v| {
        s.given.warm_percent = true;
        set(&mut s.lru.warm_percent, number(v, 1..=LruTuning::MAX_PERCENT - 1)?)
    })
        .shown("warm_lru_pct", |s| s.lru.warm_percent.to_string()),
    Opt::recorded("hot_max_factor=NUM", LEARNED, |s, v| set(&mut s.lru.hot_factor, number(v, 0.0001..=1e6)?))
        .shown("hot_max_factor", |s| format!("{:.2}", s.lru.hot_factor)),
    Opt::recorded("warm_max_factor=NUM", LEARNED, |s, v| set(&mut s.lru.warm_factor, number(v, 0.0001..=1e6)?))
        .shown("warm_max_factor", |s| format!("{:.2}", s.lru.warm_factor)),
    Opt::inert("slab_reassign", MOVES_AT_ONCE).shown("slab_reassign", |_| yes_no(true)),
    Opt::inert("no_slab_reassign", MOVES_AT_ONCE),
    Opt::inert("slab_automove_ratio", MOVES_AT_ONCE)
        .shown("slab_automove_ratio", |s| s.ignored("slab_automove_ratio", "0.80")),
    Opt::inert("slab_automove_window", MOVES_AT_ONCE)
        .shown("slab_automove_window", |s| s.ignored("slab_automove_window", "30")),
    Opt::inert("slab_automove_freeratio", MOVES_AT_ONCE)
        .shown("slab_automove_freeratio", |s| s.ignored("slab_automove_freeratio", "0.010")),
    Opt::inert("slab_chunk_max", CHAINS).shown("slab_chunk_max", |_| crate::cache::PAGE.to_string()),
    Opt::inert("no_chunked_items", CHAINS),
    Opt::inert("slab_sizes", "classes are close enough together to fit any size"),
    Opt::inert("inline_ascii_resp", NO_STORED_HEADER).shown("inline_ascii_response", |_| yes_no(false)),
    Opt::inert("no_inline_ascii_resp", NO_STORED_HEADER),
    Opt::inert("worker_logbuf_size", "workers write straight to each watcher's buffer")
        .shown("worker_logbuf_size", |s| s.ignored("worker_logbuf_size", "65536")),
    Opt::inert("resp_obj_mem_limit", "read_buf_mem_limit covers replies too"),
    Opt::inert("no_drop_privileges", NO_SECCOMP),
    Opt::inert("relaxed_privileges", NO_SECCOMP),
    Opt::inert("ext_item_age", "items go to flash when RAM needs their room")
        .shown("ext_item_age", |s| s.ignored("ext_item_age", "4294967295")),
    Opt::inert("ext_low_ttl", "all items share one log, and those with under 5 seconds left skip it")
        .shown("ext_low_ttl", |s| s.ignored("ext_low_ttl", "0")),
    Opt::inert("ext_recache_rate", "every item that is read is copied to RAM, which writes nothing")
        .shown("ext_recache_rate", |s| s.ignored("ext_recache_rate", "2000")),
    Opt::inert("ext_io_depth", "reads in flight are bounded by their bytes"),
    Opt::inert("ext_max_sleep", "the flash threads wake when there is work")
        .shown("ext_max_sleep", |s| s.ignored("ext_max_sleep", "1000000")),
    Opt::inert("ssl_wbuf_size", "replies are encrypted a record at a time")
        .shown("ssl_wbuf_size", |s| s.ignored("ssl_wbuf_size", "16384")),
    Opt::inert("ssl_kernel_tls", "encryption is done in the process")
        .shown("ssl_kernel_tls", |s| s.ignored("ssl_kernel_tls", "no")),

    Opt::refused("drop_privileges", "use SystemCallFilter in the service's unit, as the packaged one does"),
    Opt::refused("proxy_*", "there is no built-in proxy; docs/pools.md shows how to run behind one"),
];
