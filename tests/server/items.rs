//! Many numbered items, whose values can be checked.

use std::io::{Read, Write};
use std::ops::Range;

use crate::support::{Client, Dialect, Mode, Reply, Request, piece, wait_until};

/// Stores one item and reads it back.
#[track_caller]
pub fn assert_serves(client: &mut Client<impl Read + Write>) {
    client.set("probe", "value");
    assert_eq!(value(client, "probe").as_deref(), Some("value"));
}

#[track_caller]
pub fn value(client: &mut Client<impl Read + Write>, key: &str) -> Option<String> {
    client.get(key).map(|item| String::from_utf8(item.value).unwrap())
}

pub fn store(client: &mut Client, numbers: Range<u64>, size: usize) {
    store_as(client, numbers, size, key);
}

pub fn store_as(client: &mut Client, numbers: Range<u64>, size: usize, key: impl Fn(u64) -> String) {
    // Few enough that the replies fit in the socket while we are still writing.
    for batch in numbers.collect::<Vec<_>>().chunks(500) {
        let mut requests = Vec::new();
        for &number in batch {
            let request =
                Request::Store { mode: Mode::Set, value: &piece::make(number, size), flags: 0, ttl: 0 };
            Dialect::Text.encode(key(number).as_bytes(), request, &mut requests);
        }
        client.send(requests);
        batch.iter().for_each(|_| assert_eq!(client.reply(), Reply::Done));
    }
}

/// How many of these items are there. One with a wrong value is a panic.
pub fn count(client: &mut Client, numbers: Range<u64>) -> u64 {
    let found = numbers.filter_map(|number| Some((number, client.get(&key(number))?)));
    found.inspect(|(number, item)| assert_eq!(piece::ids(&item.value), Some(vec![*number]))).count() as u64
}

/// Stores filler until the items of every other class have left RAM for flash.
pub fn push_to_flash(client: &mut Client) {
    const FILLER: usize = 1000;
    let mut stored = 0;
    // The filler would otherwise mostly evict itself.
    assert_eq!(client.ask("lru mode flat"), "OK");
    wait_until("only filler is left in RAM", || {
        // A disk that is behind would have items dropped.
        for _ in 0..5 {
            if client.stat("extstore_io_queue") > 0 {
                break;
            }
            store_as(client, stored..stored + 400, FILLER, |number| format!("filler{number:06}"));
            stored += 400;
        }
        let slabs = client.stats("slabs").0;
        let in_ram = slabs.iter().filter(|(name, chunks)| name.ends_with(":used_chunks") && *chunks != "0");
        stored > 0 && in_ram.count() == 1
    });
    assert_eq!(client.ask("lru mode segmented"), "OK");
    assert_eq!(client.stat("extstore_objects_dropped"), 0);
}

pub fn key(number: u64) -> String {
    format!("item{number}")
}
