//! `cache_memlimit`, judged by what the process really holds.

use crate::items;
use crate::support::{Server, wait_until};

const MIB: u64 = 1 << 20;

#[test]
fn a_lower_limit_gives_memory_back() {
    let server = Server::start("-m 48");
    let mut client = server.client();
    items::store(&mut client, 0..5000, 10_000);
    let full = server.rss();
    assert_eq!(client.ask("cache_memlimit 8"), "OK");
    wait_until("memory is given back", || server.rss() < full - 32 * MIB && client.stat("bytes") <= 8 * MIB);
    assert_eq!(client.stats("settings").number("maxbytes"), 8 * MIB);
    assert!(items::count(&mut client, 0..5000) > 400);
}

#[test]
fn a_higher_limit_is_used() {
    let server = Server::start("-m 8");
    let mut client = server.client();
    assert_eq!(client.ask("cache_memlimit 32"), "OK");
    items::store(&mut client, 0..200, 100_000);
    assert_eq!(items::count(&mut client, 0..200), 200);
    assert_eq!(client.stat("limit_maxbytes"), 32 * MIB);
}
