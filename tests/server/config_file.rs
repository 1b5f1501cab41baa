//! `--config` and `--check`.

use crate::BAD_OPTIONS;
use crate::scratch::Scratch;
use crate::support::Server;

#[test]
fn flags_override_the_file_and_check_shows_what_would_serve() {
    let scratch = Scratch::new();
    let file = scratch.file("conf", "# sizes\n-m 16\n-c 50 # few\n\n-o track_sizes\n-l 127.0.0.9\n");
    let launch = Server::with(&format!("--config {file} -c 70"));
    let (checked, server) = (launch.clone().flags("--check").output(), launch.start());
    let settings = server.client().stats("settings");
    let shown = ["maxbytes", "maxconns", "track_sizes", "inter"].map(|name| &settings[name]);
    assert_eq!(shown, ["16777216", "70", "yes", "127.0.0.1"]);
    for (name, value) in settings.0.iter().filter(|(name, _)| *name != "tcpport") {
        assert!(checked.lines().any(|line| line == format!("{name} {value}")), "{name}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let (scratch, text) = (Scratch::new(), "-m 16\n# café\n-c 50");
    let windows = format!("\u{feff}{}\r\n", text.replace('\n', "  \r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.into(), text.replace(' ', "\t").into_bytes(), windows.into_bytes(), utf16] {
        let checked = Server::with("--check --config").arg(scratch.file("conf", bytes)).output();
        assert!(
            checked.contains("\nmaxbytes 16777216\n") && checked.contains("\nmaxconns 50\n"),
            "{checked}"
        );
    }
}

#[test]
fn foreground_overrides_the_files_daemon_and_logfile() {
    let scratch = Scratch::new();
    let file = scratch.file("conf", format!("-d\nlogfile {}\n", scratch.path("log")));
    let checked = Server::with("--check --foreground --config").arg(file).output();
    assert!(checked.contains("\ndaemon no\n") && !checked.contains(&scratch.path("log")), "{checked}");
}

#[test]
fn an_error_gives_the_file_and_the_line() {
    let scratch = Scratch::new();
    for (line, phrase) in [("-m lots", "'lots' for -m"), ("-o trak_sizes", "track_sizes")] {
        let file = scratch.file("conf", format!("# first\n\n{line}\n"));
        Server::with("--config").arg(&file).fails(BAD_OPTIONS, &[&format!("{file}:3: "), phrase]);
    }
}

#[test]
fn a_line_that_is_no_flag_gets_a_warning() {
    let scratch = Scratch::new();
    let file = scratch.file("conf", b"item_size = 4M\ndon't touch\n\xe9t\xe9\n-m 96\n");
    let server = Server::with("--config").arg(file).start();
    assert_eq!(server.client().stat("limit_maxbytes"), 96 << 20);
    server.wait_for_log("line 1 of the config file has no effect: 'item_size'");
    server.wait_for_log("line 3 of the config file");
}

#[test]
fn check_reads_the_files_that_the_options_name() {
    let scratch = Scratch::new();
    let missing = scratch.path("missing");
    for flag in ["--config ", "-Y ", "-Z -o ssl_chain_cert="] {
        Server::with(&format!("--check {flag}{missing}")).fails(BAD_OPTIONS, &["cannot read", &missing]);
    }
}
