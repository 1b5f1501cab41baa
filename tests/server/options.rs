//! Help, and options that are wrong, refused or without effect.

use std::path::Path;

use crate::BAD_OPTIONS;
use crate::items::assert_serves;
use crate::scratch::Scratch;
use crate::support::Server;

#[test]
fn help_and_version_start_as_memcacheds_do() {
    for flag in ["-h", "--help", "-V", "--version", "-i"] {
        let output = Server::with(flag).output();
        let own = concat!("embercache ", env!("CARGO_PKG_VERSION"));
        assert_eq!(output.lines().take(2).collect::<Vec<_>>(), ["memcached 1.6.45", own], "{flag}");
    }
}

#[test]
fn help_names_the_features_that_scripts_look_for_and_no_others() {
    let help = Server::with("-h").output();
    for feature in
        ["-S, --enable-sasl", "-Z, --enable-ssl", "-e, --memory-file", "ext_path", "ssl_chain_cert"]
    {
        assert!(help.contains(feature), "{feature}");
    }
    assert!(!help.contains("proxy_"));
}

#[test]
fn help_fits_80_columns_and_the_man_page_has_its_sections() {
    for arguments in [&["-h"][..], &["--help"], &["top", "-h"], &["copy", "--help"]] {
        let output = std::process::Command::new(crate::support::OURS).args(arguments).output().unwrap();
        let help = String::from_utf8(output.stdout).unwrap();
        assert!(help.contains("Usage") && help.lines().all(|line| line.len() <= 80), "{help}");
    }
    let page = Server::with("--man").output();
    for section in ["FILES", "SIGNALS", "\"EXIT STATUS\"", "EXAMPLES", "\"OPTIONS OF COPY\"\n.TP"] {
        assert!(page.contains(&format!(".SH {section}")), "{section}");
    }
    assert!(Server::with("--completions bash").output().contains("--to-file"));
}

#[test]
fn a_misspelling_is_named_with_the_nearest_spelling() {
    for (flags, wrong, right) in [
        ("--memory-limt=64", "--memory-limt", "--memory-limit"),
        ("-o hashpowr=20", "hashpowr", "did you mean hashpower?"),
        ("-o modern,trak_sizes", "trak_sizes", "did you mean track_sizes?"),
        ("--hashpower=20", "--hashpower", "did you mean -o hashpower=NUM?"),
        ("-o threads=4", "threads", "did you mean --threads=NUM?"),
        ("-B binry", "'binry' for -B", "did you mean binary?"),
        ("--log-format jsn", "'jsn' for --log-format", "did you mean json?"),
        ("-l proto[asci]:127.0.0.1", "asci", "did you mean ascii?"),
    ] {
        Server::with(flags).fails(BAD_OPTIONS, &[wrong, right]);
    }
}

#[test]
fn a_bad_option_is_named_in_one_line() {
    for (flags, phrase) in [
        ("-Q", "-Q"),
        ("--bogus", "'--bogus' found; -h lists the options"),
        ("-m", "--memory-limit"),
        ("-m lots", "'lots' for -m"),
        ("-m -1", "'-1' for -m"),
        ("-p 65536", "'65536' for -p"),
        ("-t 0", "'0' for -t"),
        ("-f 1", "'1' for -f"),
        ("-a 999", "'999' for -a"),
        ("-o hashpower", "-o hashpower needs a value"),
        ("-o ext_path=nosize", "expected FILE:SIZE"),
        ("-o hot_lru_pct=50,warm_lru_pct=50", "more than 80"),
        ("-o proxy_config=routes.lua", "behind one"),
        ("--metrics 127.0.0.1", "expected host:port"),
        ("-p 0", "nothing to listen on"),
        ("-Z", "add -o ssl_chain_cert=FILE"),
        ("-l mtls:127.0.0.1", "need -Z"),
    ] {
        let said = Server::with(flags).fails(BAD_OPTIONS, &["error: ", phrase]);
        assert_eq!(said.lines().count(), 1, "{said}");
    }
}

#[test]
fn values_that_memcached_starts_with_are_taken() {
    for (flags, name, value) in [
        ("-b -1", "tcp_backlog", "-1"),
        ("-U off", "udpport", "0"),
        ("-a 2770", "umask", "770"),
        ("--verbose=2", "verbosity", "1"),
        ("-B negotiating", "binding_protocol", "auto-negotiate"),
        ("-o temporary_ttl=-1", "temp_lru", "no"),
        ("-o track_sizes=true", "track_sizes", "yes"),
        ("-o no_maxconns_fast,maxconns_fast=0", "maxconns_fast", "yes"),
    ] {
        assert_eq!(&Server::start(flags).client().stats("settings")[name], value, "{flags}");
    }
}

#[test]
fn a_bad_variable_is_named() {
    Server::with("").env("MEMCACHED_HASH_BULK_MOVE", "x").fails(BAD_OPTIONS, &["MEMCACHED_HASH_BULK_MOVE"]);
}

#[test]
fn neither_a_bad_option_nor_check_opens_anything() {
    let scratch = Scratch::new();
    let [pid, state, flash] = &["pid", "state", "flash"].map(|name| scratch.path(name));
    let launch = Server::with(&format!("-d -P {pid} -e {state} -o ext_path={flash}:8m"));
    launch.clone().flags("-t x").fails(BAD_OPTIONS, &["-t"]);
    launch.flags("--check").output();
    assert!(![pid, state, flash].iter().any(|path| Path::new(path).exists()));
}

#[test]
fn an_option_without_effect_says_why_once() {
    let server = Server::start("-L -o tail_repair_time=60,modern -o modern");
    assert_serves(&mut server.client());
    for option in ["-L", "-o tail_repair_time", "-o modern"] {
        assert_eq!(server.stderr().matches(&format!("{option} has no effect: ")).count(), 1, "{option}");
    }
}
