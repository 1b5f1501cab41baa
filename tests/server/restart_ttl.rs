//! `--restart-ttl` and `--restart-keep`: what a server that has been away may still serve.

use crate::items::{self, value};
use crate::scratch::Scratch;
use crate::support::{Client, Launch, Server, Signal};

fn restart(server: &mut Server, launch: &Launch) -> Client {
    assert!(server.stop(Signal::SIGTERM).success());
    *server = launch.start();
    server.client()
}

/// The seconds that an item has left, which is -1 for never.
fn ttl(client: &mut Client, key: &str) -> Option<i64> {
    client
        .ask(&format!("mg {key} t"))
        .strip_prefix("HD t")
        .map(|rest| rest.split(' ').next().unwrap().parse().unwrap())
}

#[test]
fn with_zero_only_the_kept_prefixes_come_back_from_ram_or_flash() {
    let (memory, disk) = (Scratch::in_memory(), Scratch::new());
    for state in [memory.path("state"), disk.path("state")] {
        let plain = Server::with(&format!("-m 4 -e {state} -o ext_path={state}.flash:128m,ext_wbuf_size=1"));
        let launch = plain.clone().flags("--restart-ttl 0 --restart-keep fixed: --restart-keep other:");
        let mut server = launch.start();
        let mut client = server.client();
        let held = |client: &mut Client| {
            let fixed = (0..100).filter(|number| client.get(&format!("fixed:{number}")).is_some()).count();
            (fixed, items::count(client, 0..100))
        };
        for numbers in [0..50, 50..100] {
            items::store(&mut client, numbers.clone(), 17_000);
            items::store_as(&mut client, numbers.clone(), 17_000, |number| format!("fixed:{number}"));
            if numbers.start == 0 {
                items::push_to_flash(&mut client);
            }
        }
        server.upgrade();
        assert!(client.get(&items::key(0)).is_some() && client.get(&items::key(99)).is_some());
        // Nothing is read before the limit has had to come through an upgrade, and a start without the flags.
        restart(&mut server, &launch);
        server.upgrade();
        assert_eq!(held(&mut restart(&mut server, &plain)), (100, 0));
    }
}

#[test]
fn only_a_whole_new_value_lifts_the_limit() {
    let scratch = Scratch::in_memory();
    let plain = Server::with("-e").arg(scratch.path("state"));
    let mut server = plain.start();
    let keeping = [
        "touch k0 0",
        "gat 0 k1",
        "mg k2 T0",
        "append k3 0 0 1\r\n1",
        "prepend k4 0 0 1\r\n1",
        "incr k5 1",
        "ma k6 T0",
        "md k7 I T0",
        "ms k8 1 MA T0\r\n1",
        "md k9 x",
    ];
    let lifting = ["set n0 0 0 1\r\n1", "replace n1 0 0 1\r\n1", "ms n2 1\r\n1", "set n3 0 60 1\r\n1"];
    let keys = |letter: char, count: usize| (0..count).map(move |number| format!("{letter}{number}"));
    keys('k', keeping.len()).chain(keys('n', lifting.len())).for_each(|key| server.client().set(&key, "1"));
    assert_eq!(server.client().ask("set short 0 500 1\r\n1"), "STORED");

    restart(&mut server, &plain.clone().flags("--restart-ttl 100000"));
    for command in keeping.into_iter().chain(lifting) {
        server.client().ask(command);
    }
    server.upgrade();
    let mut client = restart(&mut server, &plain);
    for key in keys('k', keeping.len()).chain(["short".into()]) {
        assert!(client.touch(&key, 0));
        assert!((1..=100_000).contains(&ttl(&mut client, &key).unwrap()), "{key}");
    }
    for key in keys('n', lifting.len()) {
        assert!(client.touch(&key, 0) && ttl(&mut client, &key) == Some(-1), "{key}");
    }
}

#[test]
fn a_start_says_how_long_it_was_away_if_clients_had_been_changing_items() {
    let scratch = Scratch::in_memory();
    let launch = Server::with("-e").arg(scratch.path("state"));
    let mut server = launch.start();
    server.client().set("row:1", "old");
    let mut client = restart(&mut server, &launch);
    server.wait_for_log("loaded 1 items");
    assert!(!server.stderr().contains("was away"));

    client.set("row:1", "new");
    client.delete("row:2");
    client.set("row:3", "first");
    let families = client.stats("families");
    let changes = families.0.iter().filter(|(name, _)| name.ends_with("_changes"));
    assert_eq!(changes.map(|(_, count)| count.parse::<u64>().unwrap()).sum::<u64>(), 2);
    server.upgrade();
    assert_eq!(value(&mut restart(&mut server, &launch), "row:1").as_deref(), Some("new"));
    server.wait_for_log("the server was away for");
}

#[test]
fn a_prefix_that_cannot_be_meant_is_refused() {
    Server::with("--restart-keep a").fails(64, &["--restart-ttl"]);
    Server::with("--restart-ttl 0 --restart-keep").arg("").fails(64, &["needs a value"]);
}
