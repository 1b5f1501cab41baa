//! The sizes of what the server sends and remembers.

use super::MIB;
use crate::datagrams::Udp;
use crate::scratch::Scratch;
use crate::support::Server;
use crate::{flash, items};

#[test]
fn udp_reply() {
    let server = Server::start("-U {port} -I 4m");
    let largest = 2 * MIB - "VALUE a 0 2097000\r\n\r\nEND\r\n".len();
    let mut client = server.client();
    client.set("a", vec![b'x'; largest]);
    client.set("b", vec![b'x'; largest + 1]);
    let udp = Udp::connect(&server);
    assert_eq!(udp.ask(1, "get b\r\n"), ([1, 0, 1, 0], "SERVER_ERROR reply too large for UDP\r\n".into()));
    // The kernel drops most of so long a burst, but each datagram says how many there are.
    let ([id, _, count, _], _) = udp.ask(2, "get a\r\n");
    assert_eq!((id, usize::from(count)), (2, (2 * MIB).div_ceil(1400 - 8)));
}

#[test]
fn cachedump() {
    let server = Server::start("");
    let (mut client, key) = (server.client(), |number| format!("{number:0250}"));
    let fitting = (2 * MIB - "END\r\n".len()) / format!("ITEM {} [12 b; 0 s]\r\n", key(0)).len();
    for numbers in [0..fitting as u64, fitting as u64..fitting as u64 + 1] {
        items::store_as(&mut client, numbers, 12, key);
        let stats = client.stats("items");
        let class = stats.0.keys().next().unwrap().split(':').nth(1).unwrap();
        client.send(format!("stats cachedump {class} 0\r\n"));
        assert_eq!(client.lines_until("END").len(), fitting);
    }
    assert_eq!(client.ask("lru_crawler mgdump all"), "OK");
    assert_eq!(client.lines_until("EN").len(), fitting + 1);
}

#[test]
fn detail_prefixes() {
    let server = Server::start("-D :");
    let mut client = server.client();
    items::store_as(&mut client, 0..4097, 12, |number| format!("{number:04}:key"));
    assert!(client.get("4095:key").is_some() && client.get("4096:key").is_some());
    client.send("stats detail dump\r\n");
    let lines = client.lines_until("END");
    assert_eq!((lines.len(), &*lines[4095]), (4096, "PREFIX 4095 get 1 hit 1 set 1 del 0"));
}

#[test]
fn deleted_prefixes() {
    let scratch = Scratch::new();
    let (_server, mut client) = flash::holding(&scratch, ["alike:1", "alike:2", "alike:a", "other"]);
    for prefix in (0..16_382).map(|number| format!("{number:05}")).chain(["alike:a".into(), "alike:b".into()])
    {
        client.send(format!("delete_prefix {prefix} noreply\r\n"));
    }
    assert!(client.get("alike:1").is_some());
    assert_eq!(client.ask("delete_prefix one-more"), "OK");
    assert_eq!(["alike:2", "alike:a", "other"].map(|key| client.get(key).is_some()), [false, false, true]);
}

#[test]
fn item_on_flash() {
    let scratch = Scratch::new();
    let server =
        Server::start(&format!("-m 8 -I 4m -o ext_wbuf_size=1,ext_path={}:7m", scratch.path("flash")));
    let mut client = server.client();
    // Six pages fit after the header.
    client.set("b", vec![b'x'; 3 * MIB]);
    client.set("a", vec![b'x'; 3 * MIB - 1000]);
    client.set("c", vec![b'x'; 4 * MIB - 1000]);
    client.set("d", vec![b'x'; 4 * MIB - 1000]);
    assert!(client.delete("d"));
    assert_eq!(["a", "b"].map(|key| client.get(key).is_some()), [true, false]);
}
