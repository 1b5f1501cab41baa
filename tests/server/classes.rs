//! `stats items` and `stats slabs`, joined by class as dashboards and key browsers join them.

use std::collections::BTreeMap;

use crate::scratch::Scratch;
use crate::support::{Client, Server, piece};

type Class = BTreeMap<String, u64>;

fn classes(client: &mut Client) -> BTreeMap<u8, Class> {
    let mut classes = BTreeMap::<u8, Class>::new();
    for (name, value) in client.stats("slabs").0.into_iter().chain(client.stats("items").0) {
        if let Some((id, field)) = name.trim_start_matches("items:").split_once(':') {
            classes.entry(id.parse().unwrap()).or_default().insert(field.into(), value.parse().unwrap());
        }
    }
    classes
}

fn sum(classes: &BTreeMap<u8, Class>, field: &str) -> u64 {
    classes.values().filter_map(|class| class.get(field)).sum()
}

/// From 10 bytes to 160 KB, with as many in each doubling.
fn fill(client: &mut Client, count: u64) {
    for number in 0..count {
        let len = 10.0 * 2f64.powf((number * 37 % 1400) as f64 / 100.0);
        client.set(&number.to_string(), piece::make(number, len as usize));
    }
}

fn assert_each_lists_its_items(client: &mut Client, classes: &BTreeMap<u8, Class>) {
    for (id, class) in classes {
        let number = class.get("number").copied().unwrap_or(0);
        assert!(number == 0 || class["total_pages"] > 0, "memcached-tool would pass over {id}");
        client.send(format!("stats cachedump {id} 0\r\n"));
        assert_eq!(client.lines_until("END").len() as u64, number, "{id}");
        assert_eq!(client.ask(&format!("lru_crawler metadump {id}")), "OK");
        let lines = client.lines_until("END");
        assert_eq!(lines.len() as u64, number, "{id}");
        assert!(lines.iter().all(|line| line.contains(&format!(" cls={id} "))), "{id}");
    }
}

#[test]
fn an_item_its_bytes_its_pages_and_its_evictions_are_under_one_id() {
    let server = Server::start("-m 32");
    let mut client = server.client();
    fill(&mut client, 4000);
    let classes = classes(&mut client);
    for (field, total) in [
        ("number", "curr_items"),
        ("used_chunks", "curr_items"),
        ("mem_requested", "bytes"),
        ("evicted", "evictions"),
        ("cmd_set", "cmd_set"),
    ] {
        assert!(client.stat(total) > 0);
        assert_eq!(sum(&classes, field), client.stat(total), "{field}");
    }
    let malloced = client.stats("slabs").number("total_malloced");
    assert_eq!(sum(&classes, "total_pages") * (16 << 10), malloced);
    let room: u64 = classes.values().map(|class| class["total_chunks"] * class["chunk_size"]).sum();
    assert!((malloced / 100 * 95..=malloced).contains(&room), "{room} of {malloced}");
    for (id, class) in &classes {
        assert_eq!(class["cmd_set"], class["number"] + class["evicted"], "{id}");
        assert!(class["mem_requested"] <= class["used_chunks"] * class["chunk_size"], "{id}");
    }
    assert!(classes.len() > 40);
    assert_each_lists_its_items(&mut client, &classes);
}

#[test]
fn items_on_flash_are_counted_and_listed_once() {
    let scratch = Scratch::new();
    let server = Server::start(&format!("-m 8 -o ext_path={}:64m", scratch.path("flash")));
    let mut client = server.client();
    fill(&mut client, 1000);
    // These come back, and are then in both places.
    (0..100).for_each(|number| _ = client.get(&number.to_string()));
    assert!(client.stat("recache_from_extstore") > 0);
    let classes = classes(&mut client);
    assert!(sum(&classes, "used_chunks") < sum(&classes, "number"));
    assert_eq!(sum(&classes, "number"), client.stat("curr_items"));
    assert_each_lists_its_items(&mut client, &classes);
}
