//! The sizes of what a client sends.

use super::{KIB, MIB};
use crate::VERSION;
use crate::http::{self, Scraped};
use crate::items::assert_serves;
use crate::support::packet::{opcode, status};
use crate::support::{Dialect, Mode, Packet, Reply, Request, Server, wait_until};

/// What an item takes besides its key, value and flags.
const HEADER: usize = 28;

#[test]
fn key() {
    let server = Server::start("");
    for dialect in Dialect::ALL {
        let mut client = server.client().speaking(dialect);
        client.set(&"k".repeat(250), "x");
        assert!(client.get(&"k".repeat(250)).is_some());
        assert!(matches!(client.request(&"k".repeat(251), Request::Get { cas: false }), Reply::Error(_)));
        match dialect {
            Dialect::Binary => assert_eq!(client.until_closed(), b""),
            _ => assert_serves(&mut client),
        }
    }
}

#[test]
fn value() {
    for (flags, limit) in [("", MIB), ("-I 1k", KIB)] {
        let server = Server::start(flags);
        for (dialect, flags, flags_take) in
            Dialect::ALL.into_iter().flat_map(|dialect| [(dialect, 0, 0), (dialect, 1, 4)])
        {
            let (mut client, mut value) =
                (server.client().speaking(dialect), vec![b'x'; limit - HEADER - "key".len() - flags_take]);
            client.set_with("key", &value, flags, 0);
            assert!(!client.append("key", "x"));
            assert!(client.get("key").unwrap().value == value);
            value.push(b'x');
            let reply =
                client.request("key", Request::Store { mode: Mode::Set, value: &value, flags, ttl: 0 });
            assert!(matches!(
                reply,
                Reply::Error(b"SERVER_ERROR object too large for cache" | b"Too large.")
            ));
            assert_eq!(client.get("key"), None);
        }
    }
}

#[test]
fn announced_length() {
    let server = Server::start("");
    let mut client = server.client();
    assert_eq!(client.ask("set a 0 0 2147483646"), "CLIENT_ERROR bad command line format");
    assert_eq!(client.ask("set a 0 0 2147483645"), "SERVER_ERROR object too large for cache");
}

/// `start`, `filler` as often as fits, spaces and a CRLF.
fn line_of(length: usize, start: &str, filler: &str) -> String {
    let room = length - start.len() - 2;
    [start, &filler.repeat(room / filler.len()), &" ".repeat(room % filler.len()), "\r\n"].concat()
}

#[track_caller]
fn assert_longest_line(length: usize, start: &str, filler: &str, reply: &str) {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    client.send(line_of(length, start, filler));
    assert_eq!(client.line(), reply);
    let _ = client.try_send(line_of(length + 1, start, filler));
    assert_eq!(client.until_closed(), b"");
    assert_serves(&mut other);
}

#[test]
fn line() {
    assert_longest_line(8 * KIB, "version", " ", VERSION);
}

#[test]
fn multiget() {
    assert_longest_line(32 * MIB, "get", &format!(" {}", "k".repeat(250)), "END");
}

#[test]
fn opaque() {
    let server = Server::start("");
    let (mut client, token) = (server.client(), "o".repeat(31));
    assert_eq!(client.ask(&format!("mg a O{token}")), format!("EN O{token}"));
    assert_eq!(client.ask(&format!("mg a O{token}o")), "CLIENT_ERROR opaque token too long");
}

#[test]
fn binary_body() {
    let server = Server::start("");
    let (mut client, mut observer) = (server.client(), server.client());
    let mut head = Packet { key: b"a", extras: &[0; 8], ..Packet::new(opcode::SET) }.to_bytes();
    head[8..12].copy_from_slice(&u32::MAX.to_be_bytes());
    client.send(head);
    assert_eq!(client.packet().status, status::TOO_LARGE);
    let before = server.rss();
    client.send(vec![0; 32 * MIB]);
    wait_until("the body so far has been read", || observer.stat("bytes_read") > 32 * MIB as u64);
    assert!(server.rss() < before + 16 * MIB as u64);
}

#[test]
fn sasl_message() {
    let server = Server::start("");
    let mut client = server.client();
    let request = |value| Packet { key: b"PLAIN", value, ..Packet::new(opcode::SASL_AUTH) };
    assert_eq!(client.exchange(request(&[0; 4096])).status, status::UNKNOWN_COMMAND);
    assert_eq!(client.exchange(request(&[0; 4097])).status, status::INVALID);
    assert_eq!(client.until_closed(), b"");
}

#[test]
fn metrics_request() {
    let scraped = Scraped::start("");
    let head = |length| line_of(length - 2, "GET /healthz HTTP/1.1\r\nPadding: ", "x") + "\r\n";
    assert_eq!(http::exchange(&mut scraped.connect(), &head(16 * KIB)).0, 200);
    assert_eq!(http::exchange(&mut scraped.connect(), &head(16 * KIB + 1)[..16 * KIB]).0, 431);
}
