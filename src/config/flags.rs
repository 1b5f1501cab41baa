//! The flags, under memcached's names.

use super::listen::{self, ListenAddress, Port};
use super::option::{Opt, set, show_path};
use super::values::{KIB, MIB, choice, number, size, yes_no};
use crate::cache::PAGE;
use crate::protocol::Protocol;

#[rustfmt::skip]
pub const FLAGS: &[Opt] = &[
    Opt::value("port=NUM", "TCP port to listen on (default: 11211; 0 is off, and -1 is any free port)", |s, v| {
        s.given.port = true;
        set(&mut s.port, Port::parse(v)?)
    })
        .short('p').shown("tcpport", |s| s.port.to_string()),
    Opt::value("udp-port=NUM", "UDP port to listen on (default: 0, off)",
        |s, v| set(&mut s.udp_port, Port::parse(v)?))
        .short('U').shown("udpport", |s| s.udp_port.to_string()),
    Opt::value("listen=ADDR", "addresses to listen on, as unix:/PATH, or as host or host:port after any of notls:, btls:, \
        mtls:, proto[ascii|binary|negotiate]: and user[NAME]: (default: all)", |s, v| {
        v.trim_end_matches([',', ';']).split([',', ';']).try_for_each(|one| ListenAddress::parse(one.trim()).map(|listen| s.listen.push(listen)))
    })
        .short('l').shown("inter", |s| match &s.listen[..] {
            [] => "NULL".into(),
            all => all.iter().map(|listen| &*listen.text).collect::<Vec<_>>().join(","),
        }),
    Opt::value("unix-socket=FILE", "Unix socket to listen on, instead of the network",
        |s, v| set(&mut s.unix_socket, Some(v.into())))
        .short('s').shown("domain_socket", |s| show_path(&s.unix_socket)),
    Opt::value("unix-mask=MASK", "permissions of the Unix socket, in octal (default: 700)", |s, v| {
        let mode = u32::from_str_radix(v, 8).ok().filter(|&mode| mode <= 0o7777);
        // A folder's mode, such as 2770, is often given. Its first digit means nothing for a socket.
        set(&mut s.unix_mode, mode.ok_or("expected an octal mode such as 770")? & 0o777)
    })
        .short('a').shown("umask", |s| format!("{:o}", s.unix_mode)),
    Opt::value("listen-backlog=NUM", "connections that may wait to be accepted (default: 1024; -1 is the system's limit)",
        |s, v| set(&mut s.backlog, number(v, -1..=i32::MAX)?))
        .short('b').shown("tcp_backlog", |s| s.backlog.to_string()),
    Opt::value("protocol=NAME", "ascii, binary or auto (default: auto)",
        |s, v| set(&mut s.protocol, listen::protocol(v)?))
        .short('B').shown("binding_protocol", |s| Protocol::name(s.protocol).into()),
    Opt::value("conn-limit=NUM", "most clients at once (default: 1024)",
        |s, v| set(&mut s.max_connections, number(v, 1..=1 << 28)?))
        .short('c').shown("maxconns", |s| s.max_connections.to_string()),
    Opt::value("threads=NUM", "worker threads (default: 4)",
        |s, v| set(&mut s.cache.threads, number(v, 1..=1024)?))
        .short('t').shown("num_threads", |s| s.cache.threads.to_string()),
    Opt::value("max-reqs-per-event=NUM", "requests that one client may run before others get a turn (default: 256)",
        |s, v| set(&mut s.requests_per_turn, number(v, 1..=i32::MAX as u32)?))
        .short('R').shown("reqs_per_event", |s| s.requests_per_turn.to_string()),

    Opt::value("memory-limit=NUM", "memory for items and their index, in megabytes (default: 64)",
        |s, v| set(&mut s.cache.memory, size(v, MIB, MIB..=MIB * MIB)? as usize / PAGE * PAGE))
        .short('m').shown("maxbytes", |s| s.cache.memory.to_string()),
    Opt::value("reserve=PREFIX=SIZE", "evict none of the keys with this prefix for others while they take less than \
        this, as in sess:=32m or sess:=25%; may be repeated", |s, v| super::reserve::parse(v, &mut s.reserves)),
    Opt::switch("disable-evictions", "refuse a store when memory is full, instead of evicting",
        |s| s.cache.tuning.evicts = false)
        .short('M').shown("evictions", |s| if s.cache.tuning.evicts { "on" } else { "off" }.into()),
    Opt::value("max-item-size=SIZE", "largest item, from 1k to 1024m and at most half of -m (default: 1m)",
        |s, v| set(&mut s.cache.max_item_size, size(v, 1, KIB..=KIB * MIB)? as usize))
        .short('I').shown("item_size_max", |s| s.cache.max_item_size.to_string()),
    Opt::value("slab-growth-factor=NUM", "growth of chunk sizes above 256 bytes (default: 1.08)",
        |s, v| set(&mut s.cache.growth_factor, number(v, 1.0001..=1000.0)?))
        .short('f').shown("growth_factor", |s| format!("{:.2}", s.cache.growth_factor)),
    Opt::value("slab-min-size=BYTES", "room for key, flags and value in the smallest chunk (default: 20)",
        |s, v| set(&mut s.cache.min_chunk_room, number(v, 1..=1 << 20)?))
        .short('n').shown("chunk_size", |s| s.cache.min_chunk_room.to_string()),
    Opt::switch("disable-cas", "turn CAS off; it saves no memory here", |s| s.cache.uses_cas = false)
        .short('C').shown("cas_enabled", |s| yes_no(s.cache.uses_cas)),
    Opt::value("memory-file=FILE", "save the cache here at a clean stop, and load it at the next start",
        |s, v| set(&mut s.restart_file, Some(v.into())))
        .short('e').shown("memory_file", |s| show_path(&s.restart_file)),
    Opt::value("restart-ttl=SECONDS", "let each item that a start loads live at most this long, since a pool's clients \
        may have changed it meanwhile; with 0 none is served (default: no limit)",
        |s, v| set(&mut s.restart_ttl, Some(number(v, 0..=i32::MAX as u32)?))),
    Opt::value("restart-keep=PREFIX", "exempt the keys with this prefix, which never change, from --restart-ttl; may be \
        repeated", |s, v| super::access::prefix(v).map(|prefix| s.restart_keeps.push(prefix))),
    Opt::switch("lock-memory", "keep the process's memory out of swap", |s| s.locks_memory = true).short('k'),
    Opt::inert("enable-largepages", "item memory always asks for huge pages").short('L'),
    Opt::inert("napi_ids=NUM", "connections go to the workers in turn").short('N')
        .shown("num_napi_ids", |s| s.ignored("napi_ids", "0")),

    Opt::value("auth-file=FILE", "text and meta clients must log in as a user:password line of this file",
        |s, v| set(&mut s.auth_file, Some(v.into())))
        .short('Y').shown("auth_enabled_ascii", |s| yes_no(s.auth_file.is_some())),
    Opt::switch("enable-sasl", "binary clients must log in by SASL, with users from MEMCACHED_SASL_PWDB, \
        from -Y, or else from the system's Cyrus SASL", |s| s.sasl = true)
        .short('S').shown("auth_enabled_sasl", |s| yes_no(s.sasl)),
    Opt::value("access=FILE", "with -Y or -S, a line for each user: its name, a role (read, write or admin) and its \
        key prefixes", |s, v| set(&mut s.access_file, Some(v.into()))),
    Opt::switch("enable-ssl", "serve TLS/SSL", |s| s.tls.enabled = true)
        .short('Z').shown("ssl_enabled", |s| yes_no(s.tls.enabled)),
    Opt::switch("enable-shutdown", "allow the shutdown command", |s| s.allows_shutdown = true)
        .short('A').shown("shutdown_command", |s| yes_no(s.allows_shutdown)),
    Opt::switch("disable-flush-all", "forbid flush_all and delete_prefix", |s| s.allows_flush = false)
        .short('F').shown("flush_enabled", |s| yes_no(s.allows_flush)),
    Opt::switch("disable-dumping", "forbid the commands that list keys: dumps, stats detail, hotkeys and families",
        |s| s.allows_dumps = false)
        .short('X').shown("dump_enabled", |s| yes_no(s.allows_dumps)),
    Opt::switch("disable-watch", "forbid the watch command", |s| s.allows_watch = false)
        .short('W').shown("watch_enabled", |s| yes_no(s.allows_watch)),
    Opt::value("prefix-delimiter=CHAR", "turn stats detail on, with key prefixes ending at this character", |s, v| {
        let &[delimiter] = v.as_bytes() else { return Err("expected one character".into()) };
        s.tracks_prefixes = true;
        set(&mut s.prefix_delimiter, delimiter)
    })
        .short('D').shown("stat_key_prefix", |s| char::from(s.prefix_delimiter).into()),

    Opt::switch("daemon", "run in the background, returning once the server listens", |s| s.daemon = true).short('d'),
    Opt::switch("foreground", "stay in the foreground and log to standard error, whatever the config file says", |s| {
        s.daemon = false;
        s.log_file = None;
    }),
    Opt::value("user=USER", "run as this user if started as root (default: nobody)",
        |s, v| set(&mut s.user, Some(v.into()))).short('u'),
    Opt::value("pidfile=FILE", "write the process id here", |s, v| set(&mut s.pid_file, Some(v.into()))).short('P'),
    Opt::switch("enable-coredumps", "raise the core file limit", |s| s.core_dumps = true).short('r'),
    Opt::switch("verbose", "log more: -v errors, -vv connections, commands and replies, -vvv lookups and \
        background work", |s| s.verbosity += 1)
        .short('v').shown("verbosity", |s| s.verbosity.to_string()),
    Opt::value("log-format=NAME", "text or json (default: text)",
        |s, v| set(&mut s.logs_json, choice(v, &[("text", false), ("json", true)])?)),
    Opt::value("logfile=FILE", "with -d, append the log to this file", |s, v| set(&mut s.log_file, Some(v.into()))),
    Opt::value("metrics=ADDR", "serve Prometheus /metrics, /healthz and /livez on this host:port (default: off)", |s, v| {
        let address = ListenAddress::parse(&if v.starts_with(':') { format!("*{v}") } else { v.into() }).ok();
        let address = address.filter(|at| at.port.is_some() && at.security.is_none() && at.protocol.is_none() && at.user.is_none());
        set(&mut s.metrics, Some(address.ok_or("expected host:port, such as 127.0.0.1:9150")?))
    })
        .shown("metrics_addr", |s| s.metrics.as_ref().map_or("NULL".into(), |at| at.text.clone())),
    Opt::switch("metrics-patterns", "label families in /metrics with their key patterns, and not with digests",
        |s| s.metrics_show_patterns = true),
];
