//! How many clients there may be, and how much they may hold.

use std::time::Duration;

use super::{KIB, MIB};
use crate::VERSION;
use crate::http::{self, Scraped};
use crate::items::assert_serves;
use crate::support::{Client, Reply, Server, wait_until};

#[test]
fn connections() {
    let server = Server::start("-c 3");
    let [mut observer, mut second, mut third] = [(); 3].map(|()| server.client());
    assert_serves(&mut second);
    assert_serves(&mut third);
    assert_eq!(server.client().until_closed(), b"ERROR Too many open connections\r\n");
    assert_eq!(observer.stat("rejected_connections"), 1);
    third.send("quit\r\n");
    wait_until("its place is free", || observer.stat("curr_connections") == 2);
    assert_serves(&mut server.client());
}

#[test]
fn connections_that_wait() {
    let server = Server::start("-c 2 -o no_maxconns_fast");
    let [mut observer, second, mut waiting] = [(); 3].map(|()| server.client());
    waiting.send("version\r\n");
    wait_until("it has stopped accepting", || observer.stat("accepting_conns") == 0);
    assert_eq!(["total_connections", "listen_disabled_num"].map(|name| observer.stat(name)), [2, 1]);
    drop(second);
    assert_eq!(waiting.line(), VERSION);
    wait_until("it accepts again", || observer.stat("accepting_conns") == 1);
    assert_eq!(observer.stat("rejected_connections"), 0);
}

#[test]
fn unsent_replies() {
    // Far more than the kernel's buffers take. Small values are copied, and large ones pinned.
    for (size, count) in [(10_000, 4000), (100_000, 400)] {
        let server = Server::start("");
        let (mut observer, mut client) = (server.client(), server.client());
        observer.set("a", vec![b'x'; size]);
        client.send("get a\r\n");
        wait_until("a command has run without its reply being read", || observer.stat("cmd_get") == 1);
        client.send("get a\r\n".repeat(count - 1));
        wait_until("replies wait", || observer.stats("conns").0.values().any(|state| state == "conn_mwrite"));
        assert!(observer.stat("cmd_get") < count as u64);
        assert!(observer.stat("read_buf_bytes") < 256 * KIB as u64);
        for _ in 0..count {
            assert!(matches!(client.reply(), Reply::Value { data, .. } if data.len() == size));
            assert_eq!(client.reply(), Reply::End);
        }
    }
}

#[test]
fn half_received_values() {
    let server = Server::start("-m 8 -I 3m");
    let (mut observer, mut first) = (server.client(), server.client());
    first.send(format!("set a 0 0 {}\r\n{}", 2 * MIB, "x".repeat(100 * KIB)));
    wait_until("it has begun", || observer.stats("memory").number("transit_bytes") == 112 * KIB as u64);
    first.send("x".repeat(2 * MIB - 100 * KIB));
    wait_until("it has the overdraft", || observer.stats("memory").number("transit_bytes") == 2 * MIB as u64);
    assert_eq!(observer.stats("embercache").number("transit_waits"), 0);

    let mut second = server.client();
    second.set("b", vec![b'x'; 2 * MIB]);
    assert_eq!(first.until_closed(), b"");
    assert_eq!(observer.stats("embercache").number("stalled_kicks"), 1);
    assert_eq!(observer.stats("memory").number("transit_bytes"), 0);
}

#[test]
fn a_client_that_waits_for_memory_leaves_when_it_is_reset() {
    let server = Server::start("-m 64 -I 32m");
    let [mut observer, mut uploader, mut waiter] = [(); 3].map(|()| server.client());
    let start = format!("set a 0 0 {}\r\n{}", 31 * MIB, "x".repeat(12 * MIB));
    uploader.send(&start);
    wait_until("it has the overdraft", || {
        observer.stats("memory").number("transit_bytes") == 12 * MIB as u64
    });
    // The uploader keeps too good a pace to be closed.
    let mut wait_until = |what, mut condition: Box<dyn FnMut(&mut Client) -> bool>| {
        wait_until(what, || {
            uploader.send("x".repeat(64 * KIB));
            condition(&mut observer)
        });
    };
    waiter.stream().set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    let _ = waiter.try_send(&start);
    wait_until(
        "the other waits",
        Box::new(|observer| observer.stats("embercache").number("transit_waits") > 0),
    );
    socket2::SockRef::from(&*waiter.stream()).set_linger(Some(Duration::ZERO)).unwrap();
    drop(waiter);
    wait_until("its place is free", Box::new(|observer| observer.stat("curr_connections") == 2));
}

#[test]
fn stalled_uploads_make_way_before_a_reserve_does() {
    let server = Server::start("-m 32 --reserve shop:=24m");
    let (mut shop, mut stalled) = (server.client(), [(); 14].map(|()| server.client()));
    for (number, client) in stalled.iter_mut().enumerate() {
        client.send(format!("set blog:{number} 0 0 1000000\r\n{}", "x".repeat(990_000)));
    }
    // A client counts as slow only once it has held memory for a while.
    std::thread::sleep(Duration::from_secs(2));
    (0..4300).for_each(|number| shop.set(&format!("shop:{number}"), [b'v'; 5000]));
    assert_eq!((shop.stat("evictions"), shop.stat("curr_items")), (0, 4300));
}

#[test]
fn buffers_of_slow_clients() {
    let server = Server::start("-o read_buf_mem_limit=1");
    let (mut observer, multiget) = (server.client(), |length: usize| "get ".repeat(length / 4));
    // A buffer may be up to twice as large as what it holds.
    assert_eq!(observer.ask(&multiget(500 * KIB)), "END");
    let mut greedy = server.client();
    let _ = greedy.try_send(multiget(MIB + 4));
    assert_eq!(greedy.until_closed(), b"");
    assert_eq!(observer.stat("read_buf_oom") + observer.stats("embercache").number("stalled_kicks"), 1);

    let mut together = [(); 3].map(|()| server.client());
    together.iter_mut().for_each(|client| _ = client.try_send(multiget(400 * KIB)));
    wait_until("one is closed and the rest fit", || {
        observer.stat("total_connections") == 5
            && observer.stat("curr_connections") < 4
            && observer.stat("read_buf_bytes") <= MIB as u64
    });
}

#[test]
fn watchers() {
    let server = Server::start("");
    let mut watchers = [(); 20].map(|()| server.client());
    watchers.iter_mut().for_each(|watcher| assert_eq!(watcher.ask("watch"), "OK"));
    let mut client = server.client();
    assert_eq!(client.ask("watch"), "WATCHER_TOO_MANY log watcher limit of 20 reached");
    drop(watchers);
    wait_until("their places are free", || client.stat("log_watchers") == 0);
    assert_eq!(client.ask("watch"), "OK");
}

#[test]
fn metrics_connections() {
    let scraped = Scraped::start("");
    let mut open = [(); 17].map(|()| scraped.connect());
    assert_eq!(open[0].until_closed(), b"");
    for client in &mut open[1..] {
        assert_eq!(http::exchange(client, "GET /healthz HTTP/1.0\r\n\r\n").0, 200);
    }
}
