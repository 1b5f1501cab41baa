//! Commands on items that have gone to a real flash file.

use std::collections::BTreeSet;

use crate::items::{self, push_to_flash, value};
use crate::scratch::Scratch;
use crate::support::{CasOutcome, Client, Dialect, Launch, Server, Signal};

/// Little RAM and small writes, so that items soon reach the disk.
pub fn launch(scratch: &Scratch) -> Launch {
    let files = format!("-e {} -o ext_path={}:256m", scratch.path("state"), scratch.path("flash"));
    Server::with("-m 4 -t 2 -o ext_wbuf_size=1,ext_threads=2").flags(&files)
}

/// A server that has these keys on flash, each with the value 10 and the flags 7.
pub fn holding(scratch: &Scratch, keys: impl IntoIterator<Item: AsRef<str>>) -> (Server, Client) {
    let server = launch(scratch).start();
    let mut client = server.client();
    keys.into_iter().for_each(|key| client.set_with(key.as_ref(), "10", 7, 0));
    push_to_flash(&mut client);
    (server, client)
}

#[test]
fn every_dialect_works_on_flash_items() {
    const VERBS: [&str; 8] = ["get", "add", "append", "incr", "touch", "cas", "set", "delete"];
    let scratch = Scratch::new();
    let keys = Dialect::ALL.into_iter().flat_map(|dialect| VERBS.map(|verb| format!("{dialect:?}:{verb}")));
    let (server, mut observer) = holding(&scratch, keys);
    for dialect in Dialect::ALL {
        let (mut client, keys) =
            (server.client().speaking(dialect), VERBS.map(|verb| format!("{dialect:?}:{verb}")));
        let [get, add, append, incr, touch, cas, set, delete] = &keys;
        let before = observer.stat("recache_from_extstore");
        assert_eq!(client.get(get).unwrap().flags, 7);
        assert!(!client.add(add, "x") && client.append(append, "x") && client.touch(touch, 1000));
        assert_eq!((client.incr(incr, 5), client.cas(cas, "x", u64::MAX)), (Some(15), CasOutcome::Exists));
        assert_eq!(observer.stat("recache_from_extstore") - before, 6);

        let reads = observer.stat("get_extstore");
        client.set(set, "x");
        assert!(client.delete(delete));
        let values = keys.each_ref().map(|key| value(&mut client, key).unwrap_or_default());
        assert_eq!(values, ["10", "10", "10x", "15", "10", "10", "x", ""], "{dialect:?}");
        assert_eq!(observer.stat("get_extstore"), reads, "a set, a delete or a miss read the disk");
    }
}

#[test]
fn an_item_keeps_its_cas_lifetime_and_marks() {
    let scratch = Scratch::new();
    let server = launch(&scratch).start();
    let mut client = server.client();
    assert_eq!([client.ask("ms a 1 F7 E4242 T10000\r\nx"), client.ask("md a I E4243")], ["HD", "HD"]);
    push_to_flash(&mut client);
    let reply = client.ask("mg a f c t");
    let left = reply.strip_prefix("HD f7 c4243 t").and_then(|rest| rest.strip_suffix(" X W")?.parse().ok());
    assert!((9000..=10_000).contains(&left.unwrap_or(0)), "{reply}");
    assert_eq!(client.stat("recache_from_extstore"), 1);
}

#[test]
fn a_multiget_keeps_its_order() {
    let scratch = Scratch::new();
    let (_server, mut client) = holding(&scratch, ["a", "b", "c"]);
    client.set_with("ram", "10", 7, 0);
    client.send("get c ram none a c b\r\n");
    let expected = ["c", "ram", "a", "c", "b"].map(|key| format!("VALUE {key} 7 2 10"));
    assert_eq!(client.lines_until("END").join(" "), expected.join(" "));
}

/// The keys that a dump lists, without the filler.
fn listed(client: &mut Client, command: &str, start: &str, last: &str) -> BTreeSet<String> {
    client.send(format!("{command}\r\n"));
    let lines = client.lines_until(last);
    let keys = lines.iter().filter_map(|line| line.strip_prefix(start)?.split(' ').next());
    keys.filter(|key| !key.starts_with("filler")).map(String::from).collect()
}

#[test]
fn dumps_list_what_deletions_have_left() {
    let scratch = Scratch::new();
    let (_server, mut client) = holding(&scratch, ["kept", "deleted", "user1", "user2"]);
    assert!(client.delete("deleted"));
    assert_eq!(client.ask("delete_prefix user"), "OK");
    client.set("user2", "new");
    let expected = BTreeSet::from(["kept".into(), "user2".into()]);
    assert_eq!(listed(&mut client, "lru_crawler metadump all", "key=", "END"), expected);
    assert_eq!(listed(&mut client, "lru_crawler mgdump all", "mg ", "EN"), expected);
    assert_eq!(listed(&mut client, "stats cachedump 1 0", "ITEM ", "END"), expected);
    assert_eq!(
        ["kept", "user1", "user2"].map(|key| value(&mut client, key).unwrap_or_default()),
        ["10", "", "new"]
    );
}

#[test]
fn a_key_under_a_deleted_prefix_is_absent_to_every_command() {
    let scratch = Scratch::new();
    let (_server, mut client) = holding(&scratch, ["u:add", "u:append", "u:incr", "u:touch", "u:delete"]);
    assert_eq!(client.ask("delete_prefix u:"), "OK");
    assert!(client.add("u:add", "x") && !client.append("u:append", "x") && !client.touch("u:touch", 0));
    assert_eq!(client.incr("u:incr", 1), None);
    assert!(!client.delete("u:delete"), "delete found an item that was already deleted");
}

#[test]
fn flush_all_empties_flash() {
    let scratch = Scratch::new();
    let (_server, mut client) = holding(&scratch, ["a"]);
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!((client.get("a"), client.stat("curr_items")), (None, 0));
}

#[test]
fn flash_items_and_their_deletions_survive_a_restart() {
    let scratch = Scratch::new();
    let (mut server, mut client) = holding(&scratch, ["deleted", "user1"]);
    items::store(&mut client, 0..200, 100);
    push_to_flash(&mut client);
    assert!(client.delete("deleted") && client.ask("delete_prefix user") == "OK");
    assert!(server.stop(Signal::SIGTERM).success());

    let server = launch(&scratch).flags("-m 16 -t 3").start();
    let mut client = server.client();
    assert_eq!((items::count(&mut client, 0..200), client.stat("recache_from_extstore")), (200, 200));
    assert_eq!((client.get("deleted"), client.get("user1")), (None, None));
}

#[test]
fn a_write_budget_turns_items_away_and_counts_them() {
    const BUDGET: u64 = 48 << 20;
    let scratch = Scratch::new();
    let server = launch(&scratch).flags("-o ext_write_budget=48m").start();
    let mut client = server.client();
    (0..3000).for_each(|key| client.set(&key.to_string(), "v".repeat(4000)));
    let stats = client.stats("flash");
    assert_eq!(stats.number("write_budget_bytes"), BUDGET);
    assert!((BUDGET / 48..BUDGET / 20).contains(&stats.number("last_day_bytes_written")));
    assert!(stats.number("lost_to_budget") > 1000);
}
