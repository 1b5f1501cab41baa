//! What monitoring tools need of `stats`, and the groups that depend on real sockets and clocks.

use std::collections::BTreeMap;

use crate::items::{self, assert_serves};
use crate::scratch::Scratch;
use crate::support::packet::opcode;
use crate::support::{Certificates, Packet, Server, wait_until};

#[test]
fn plain_stats_fit_in_what_collectd_reads() {
    let (scratch, certificates) = (Scratch::new(), Certificates::generate());
    let everything = format!(
        "-l notls:127.0.0.1 -o ext_path={}:8m {}",
        scratch.path("flash"),
        certificates.server_flags()
    );
    // The plain server has room to spare for counters that have grown long.
    for (flags, extra_digits) in [("", 10), (&*everything, 0)] {
        let server = Server::start(flags);
        let mut client = server.client();
        client.send("stats\r\n");
        let size: usize = client.lines_until("END").iter().map(|line| line.len() + extra_digits + 2).sum();
        assert!(size + "END\r\n".len() < 4096, "{size} bytes with {flags:?}");
    }
}

#[test]
fn exporters_and_tools_find_their_names() {
    let server = Server::start("");
    let mut client = server.client();
    assert_serves(&mut client);
    let general = client.stats("");
    for name in ["rusage_user", "rusage_system"] {
        assert_eq!(general[name].split_once('.').unwrap().1.len(), 6);
    }
    let (items, slabs) = (client.stats("items"), client.stats("slabs"));
    let of_items = ["number", "evicted", "evicted_time", "outofmemory"]
        .map(|name| items.number(&format!("items:1:{name}")));
    let of_slabs = ["cmd_set", "cas_hits", "cas_badval", "total_pages", "used_chunks"]
        .map(|name| slabs.number(&format!("1:{name}")));
    assert_eq!((of_items, of_slabs), ([1, 0, 0, 0], [1, 0, 0, 1, 1]));

    let mut binary = server.client();
    binary.send(Packet::new(opcode::STAT).to_bytes());
    let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
    let pairs = std::iter::repeat_with(|| {
        Some(binary.packet()).map(|stat| (text(stat.key), text(stat.value))).unwrap()
    });
    let in_binary: BTreeMap<_, _> = pairs.take_while(|(name, _)| !name.is_empty()).collect();
    for name in ["version", "get_hits", "cmd_get", "bytes", "limit_maxbytes", "curr_items"] {
        assert_eq!(in_binary[name], general[name]);
    }
}

#[test]
fn the_busiest_key_tops_hotkeys() {
    let server = Server::start("");
    let mut client = server.client();
    items::store(&mut client, 0..2000, 20);
    assert_eq!(client.ask(&format!("get{}", " hot\x01".repeat(50_000))), "END");
    assert_eq!(&client.stats("hotkeys")["requests_1_key"], "hot%01");
}

#[test]
fn keys_that_were_seldom_asked_for_are_not_hot() {
    let server = Server::start("");
    let mut client = server.client();
    for times in [1, 3] {
        let keys: String = (0..50_000).map(|number| format!(" {times}:{number}").repeat(times)).collect();
        assert_eq!(client.ask(&format!("get{keys}")), "END");
        let top = client.stats("hotkeys").0.get("requests_1_count").map(|count| count.parse().unwrap());
        assert!(top <= (times > 1).then_some(times), "{top:?}");
    }
}

#[test]
fn flushed_and_expired_items_are_counted_when_they_are_met_or_freed() {
    let server = Server::start("-o no_lru_crawler");
    let mut client = server.client();
    client.send("set a 0 -1 1 noreply\r\nx\r\nset b 0 -1 1 noreply\r\nx\r\n");
    assert_eq!([client.ask("delete a"), client.ask("incr b 1")], ["NOT_FOUND"; 2]);
    items::store(&mut client, 0..100, 20);
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!(items::count(&mut client, 0..10), 0);
    assert_eq!(["get_expired", "get_flushed"].map(|name| client.stat(name)), [2, 10]);
    items::store(&mut client, 0..100, 900_000);
    wait_until("the flushed items are freed", || client.stat("reclaimed") == 100);
}

#[test]
fn sizing_gives_no_ratios_until_there_have_been_gets() {
    let server = Server::start("");
    let mut client = server.client();
    let before = client.stats("sizing");
    assert!(&before["status"] == "collecting" && !before.0.contains_key("hit_ratio_at_100_pct"));
    client.set("a", "x");
    // The learner may collect the shards in the middle of a multiget, and so see more of one key for a while.
    wait_until("a quarter of the gets are said to hit", || {
        client.send(format!("get{}\r\n", " a b b b".repeat(1000)));
        client.lines_until("END");
        let sizing = client.stats("sizing");
        &sizing["status"] == "ready"
            && (sizing["hit_ratio_at_400_pct"].parse::<f64>().unwrap() - 0.25).abs() < 0.01
    });
}

#[test]
fn latency_counts_each_kind_of_command() {
    let server = Server::start("");
    let mut client = server.client();
    items::store(&mut client, 0..3, 20);
    assert_eq!(items::count(&mut client, 0..5), 3);
    let latency = client.stats("latency");
    assert_eq!((latency.number("set_count"), latency.number("get_count")), (3, 5));
}

#[test]
fn conns_shows_what_each_client_is_doing() {
    let server = Server::start("");
    let (mut client, mut uploader) = (server.client(), server.client());
    let address = format!("tcp:{}", uploader.stream().local_addr().unwrap());
    uploader.send("set a 0 0 100\r\nbeginning");
    wait_until("the upload shows", || {
        let conns = client.stats("conns");
        conns
            .0
            .iter()
            .any(|(name, value)| *value == address && &conns[&name.replace("addr", "state")] == "conn_nread")
    });
}

#[test]
fn a_lifetime_of_over_thirty_days_is_counted_and_explained_once() {
    let mut server = Server::start("");
    let mut client = server.client();
    for exptime in [2_592_000, -1, 1_700_000_000, 2_592_001, 31_536_000, 0] {
        assert_eq!(client.ask(&format!("set k 0 {exptime} 1\r\nx")), "STORED");
    }
    assert_eq!(client.ask("touch k 31536000"), "TOUCHED");
    assert_eq!((client.get("k"), client.stats("embercache").number("lifetimes_read_as_dates")), (None, 3));
    server.stop(crate::support::Signal::SIGTERM);
    assert_eq!(server.stderr().matches("over 30 days").count(), 1);
}

#[test]
fn statistics_come_in_memcacheds_order() {
    let server = Server::start("");
    for (command, expected) in [
        (
            "stats",
            "curr_connections total_connections cmd_get cmd_set get_hits get_misses limit_maxbytes bytes evictions",
        ),
        ("stats settings", "maxbytes maxconns tcpport verbosity evictions num_threads item_size_max"),
    ] {
        let mut client = server.client();
        client.send(format!("{command}\r\n"));
        let (lines, expected) = (client.lines_until("END"), expected.split(' ').collect::<Vec<_>>());
        let names = lines.iter().filter_map(|line| line.split(' ').nth(1));
        assert_eq!(names.filter(|name| expected.contains(name)).collect::<Vec<_>>(), expected);
    }
}
