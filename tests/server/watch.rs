//! `watch`.

use crate::items;
use crate::support::{Client, Server};

fn watcher(server: &Server, streams: &str) -> Client {
    let mut client = server.client();
    assert_eq!(client.ask(&format!("watch {streams}")), "OK");
    client
}

#[track_caller]
fn assert_next(watcher: &mut Client, events: &[impl std::fmt::Display]) {
    for event in events {
        let line = watcher.line();
        assert!(line.starts_with("ts=") && line.contains(&format!(" type={event}")), "{line} isn't {event}");
    }
}

#[test]
fn each_stream_has_its_own_events() {
    let server = Server::start("");
    let [mut fetches, mut changes, mut deletions] =
        ["", "mutations", "deletions"].map(|name| watcher(&server, name));
    let mut client = server.client();
    // Twice, so that a stray event would come before an expected one.
    for _ in 0..2 {
        client.set("a/b", "x");
        assert!(!client.add("a/b", "y") && client.get("a/b").is_some());
        assert!(client.delete("a/b") && client.get("a/b").is_none());
        assert_next(
            &mut fetches,
            &["not_found", "found", "found", "found", "not_found"]
                .map(|status| format!("item_get key=a%2Fb status={status}")),
        );
        assert_next(
            &mut changes,
            &["item_store key=a%2Fb status=stored cmd=set", "item_store key=a%2Fb status=not_stored cmd=add"],
        );
        assert_next(&mut deletions, &["deleted key=a%2Fb cmd=delete"]);
    }
}

#[test]
fn an_invalidation_is_no_deletion_and_http_is_an_error() {
    let server = Server::start("");
    let (mut client, mut watcher) = (server.client(), watcher(&server, "deletions connevents"));
    client.set("a", "x");
    client.set("b", "x");
    assert_eq!([client.ask("md a I"), client.ask("md b")], ["HD"; 2]);
    client.send("GET / HTTP/1.1\r\n");
    assert_next(&mut watcher, &["deleted key=b cmd=md"]);
    assert!(watcher.line().contains("reason=error"));
}

#[test]
fn connections_and_evictions_are_events() {
    let server = Server::start("-m 2");
    let mut watcher = watcher(&server, "connevents evictions");
    let mut client = server.client();
    let peer = format!("rip=127.0.0.1 rport={} transport=tcp", client.stream().local_addr().unwrap().port());
    items::store(&mut client, 0..3, 900_000);
    drop(client);
    assert_next(
        &mut watcher,
        &[&format!("conn_new {peer}"), "eviction key=item", &format!("conn_close {peer} reason=normal")],
    );
}

#[test]
fn a_slow_watcher_is_told_how_much_it_lost() {
    const EVENTS: u64 = 5000;
    // On one worker, a multiget's turn is over before the watcher's begins.
    let server = Server::start("-t 1 -o watcher_logbuf_size=1");
    let (mut watcher, mut client) = (watcher(&server, "fetchers"), server.client());
    assert_eq!(client.ask(&format!("get{}", " key".repeat(EVENTS as usize))), "END");
    let (mut seen, mut lost) = (0, 0);
    while seen + lost < EVENTS {
        match watcher.line().strip_prefix("skipped=") {
            Some(count) => lost += count.parse::<u64>().unwrap(),
            None => seen += 1,
        }
    }
    assert!(seen > 0 && lost > 0);
    assert_eq!((client.stat("log_watcher_sent"), client.stat("log_watcher_skipped")), (seen, lost));
    client.get("later");
    assert_next(&mut watcher, &["item_get key=later"]);
}
