//! The log. A thread of its own writes it, so it is whole only once the server has stopped.

use crate::CANNOT_RUN;
use crate::scratch::Scratch;
use crate::support::{Dialect, Server, Signal, wait_until};

#[test]
fn each_v_adds_to_the_log() {
    let by_level = [
        &["is listening on"][..],
        &["conn_new", " set a 0 0 6\n", " STORED\n", " gets a\n"],
        &["lookup of a: found", "lookup of b: not found"],
    ];
    for (level, flag) in ["", "-v", "-vv", "-vvv"].into_iter().enumerate() {
        let mut server = Server::start(flag);
        let mut client = server.client();
        client.set("a", "secret");
        assert!(client.get("a").is_some() && client.get("b").is_none());
        server.stop(Signal::SIGTERM);
        let log = server.stderr();
        for (needed, phrases) in (1..).zip(by_level) {
            phrases
                .iter()
                .for_each(|phrase| assert_eq!(log.contains(phrase), level >= needed, "{flag}: {phrase}"));
        }
        assert!(!log.contains("secret"), "a value was logged");
    }
}

#[test]
fn a_miss_is_logged_with_its_cause() {
    let server = Server::start("-vvv");
    let mut client = server.client();
    for (command, cause) in [("touch a -1 noreply", "expired"), ("flush_all noreply", "flushed")] {
        // Background work may free the item before the lookup, which then finds no trace of it.
        wait_until(cause, || {
            client.set("a", "x");
            assert_eq!(client.ask(&format!("{command}\r\nget a")), "END");
            server.stderr().contains(&format!("lookup of a: {cause}"))
        });
    }
}

#[test]
fn verbosity_changes_the_log_while_serving() {
    let mut server = Server::start("");
    let (mut operator, mut client) = (server.client(), server.client());
    for (level, key) in [(0, "first"), (2, "second"), (1, "third")] {
        assert_eq!(operator.ask(&format!("verbosity {level}")), "OK");
        client.set(key, "x");
        assert_eq!(operator.stats("settings").number("verbosity"), level);
    }
    server.stop(Signal::SIGTERM);
    assert_eq!(["first", "second", "third"].map(|key| server.stderr().contains(key)), [false, true, false]);
}

#[test]
fn a_log_that_is_not_read_holds_nobody_up_and_its_last_lines_get_out() {
    let scratch = Scratch::new();
    let pipe = scratch.fifo("log");
    let shell = format!("exec \"$@\" 2<>{pipe}");
    let launch =
        Server::with(&format!("-vv -e {}", scratch.path("state"))).through(&["sh", "-c", &shell, "sh"]);
    let mut server = launch.start();
    let mut client = server.client();
    assert_eq!(client.ask(&format!("get{}", format!(" {}", "k".repeat(200)).repeat(10_000))), "END");
    assert!(client.stats("embercache").number("log_lines_dropped") > 0);
    let reader = std::fs::File::open(pipe).unwrap();
    server.signal(Signal::SIGTERM);
    let log = std::io::read_to_string(reader).unwrap();
    assert!(log.contains("lines were dropped") && log.contains("saved 0 items") && server.wait().success());
}

/// The log of a server that was asked for keys which could forge a line or drive a terminal.
fn log_of_odd_keys(flags: &str) -> String {
    let mut server = Server::start(flags);
    server.client().speaking(Dialect::Binary).get("a\nforged\x1b[2J");
    let mut text = server.client();
    text.send(b"get \"q\\\x1b[2J\xff\r\n");
    assert_eq!(text.line(), "END");
    server.stop(Signal::SIGTERM);
    server.stderr()
}

#[test]
fn keys_are_escaped() {
    let log = log_of_odd_keys("-vvv");
    assert!(log.contains("a%0Aforged%1B[2J") && log.contains(r"\x1b[2J\xff"));
    assert!(log.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)));
}

#[test]
fn json_lines_are_objects_of_strings() {
    let log = log_of_odd_keys("-vvv -L --log-format json");
    assert!(log.contains(r#""level":"WARN","message":"-L has no effect"#) && log.contains("forged"));
    for line in log.lines() {
        let unescaped = line.replace(r"\\", "").replace(r#"\""#, "");
        let between_strings: String = unescaped.split('"').step_by(2).collect();
        assert_eq!(between_strings, "{:,:,:}", "{line}");
    }
}

#[test]
fn so_is_the_error_that_ends_a_start() {
    let launch = Server::with("--log-format json -e /");
    launch.fails(CANNOT_RUN, &[r#""level":"ERROR","message":"cannot open the restart file"#]);
}

/// Whether a server that is bound to every interface warns of it. It never gets to listen there,
/// since it has too little address space for its cache.
fn warns_of_exposure(flags: &str) -> bool {
    let launch = Server::with("-m 1t").flags(flags).through(&["prlimit", "--as=8000000000"]);
    launch.fails(CANNOT_RUN, &["cannot reserve address space"]).contains("anyone who can reach")
}

#[test]
fn it_warns_when_anyone_beyond_loopback_could_use_it() {
    let scratch = Scratch::new();
    assert!(warns_of_exposure("-l 0.0.0.0"));
    assert!(!warns_of_exposure("-l 127.0.0.1"));
    assert!(!warns_of_exposure(&format!("-l 0.0.0.0 -Y {}", scratch.file("users", "ann:secret"))));
}

#[test]
fn listeners_and_protocols_are_logged_in_memcacheds_words() {
    let server = Server::start("-vv");
    server.wait_for_log(" server listening (auto-negotiate)");
    server.client().ask("mn");
    server.wait_for_log(": Client using the ascii protocol");
}
