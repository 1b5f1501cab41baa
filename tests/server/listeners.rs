//! Addresses, prefixes, Unix sockets and UDP.

use std::fs;
use std::net::{Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::datagrams::Udp;
use crate::items::{assert_serves, value};
use crate::scratch::{Scratch, mode};
use crate::support::packet::opcode;
use crate::support::{Client, Dialect, Packet, Server, Signal, reserve_port, wait_until};
use crate::{CANNOT_RUN, VERSION};

#[test]
fn several_addresses_serve_one_cache_and_no_other_does() {
    let (_reservation, other) = reserve_port();
    let server = Server::start(&format!("-l localhost,127.0.0.3 -l {other}"));
    // No listener is served until all of them listen.
    server.client().set("shared", "x");
    for address in [SocketAddr::from(([127, 0, 0, 3], server.port())), other] {
        assert_eq!(value(&mut Client::connect(address), "shared").as_deref(), Some("x"));
    }
    assert!(TcpStream::connect(("127.0.0.4", server.port())).is_err());
}

#[test]
fn ipv6_is_served_or_its_absence_is_logged() {
    let server = Server::start("-l 127.0.0.1,[::1]:{port}");
    assert_serves(&mut server.client());
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        assert_serves(&mut Client::connect((Ipv6Addr::LOCALHOST, server.port()).into()));
    } else {
        assert!(server.stderr().contains("not listening on [::1]"));
    }
}

#[test]
fn a_prefix_overrides_the_protocol() {
    let [(_first, text), (_second, binary)] = [reserve_port(), reserve_port()];
    let listeners = format!("-l proto[ascii]:{text},tag[a]:{binary},proto[negotiate]:127.0.0.1");
    let server = Server::with("-B binary").flags(&listeners).start();
    Dialect::ALL.into_iter().for_each(|dialect| assert_serves(&mut server.client().speaking(dialect)));

    let mut client = Client::connect(text);
    client.send(Packet::new(opcode::VERSION).to_bytes());
    assert_eq!(client.ask(""), "ERROR");
    assert_eq!(client.ask("version"), VERSION);

    let mut client = Client::connect(binary).speaking(Dialect::Binary);
    assert_serves(&mut client);
    let mut client = Client::connect(binary);
    client.send("version\r\n");
    assert_eq!(client.until_closed(), b"");
}

#[test]
fn an_address_given_twice_must_not_lose_a_prefix() {
    Server::with("-l 127.0.0.1 -l proto[binary]:localhost")
        .fails(CANNOT_RUN, &["twice, with different prefixes"]);
}

#[test]
fn a_port_in_use_is_an_error() {
    let first = Server::start("");
    Server::with(&format!("-p {}", first.port()))
        .fails(CANNOT_RUN, &[&first.address().to_string(), "in use"]);
}

fn start_on_socket(path: &str, flags: &str) -> Server {
    let server = Server::with("-s").arg(path).flags(flags).spawn();
    wait_until("the socket is listening", || UnixStream::connect(path).is_ok());
    server
}

#[test]
fn a_unix_socket_has_its_mode_turns_the_network_off_and_is_removed() {
    let scratch = Scratch::new();
    let path = scratch.path("socket");
    for (flags, expected) in [("-p {port} -l 127.0.0.1", 0o700), ("-p {port} -l 127.0.0.1 -a 0766", 0o766)] {
        let mut server = start_on_socket(&path, flags);
        assert_serves(&mut Client::unix(&path));
        assert_eq!(mode(&path), expected);
        assert!(TcpStream::connect(server.address()).is_err());
        assert!(server.stop(Signal::SIGTERM).success());
        assert!(!Path::new(&path).exists());
    }
}

#[test]
fn the_socket_of_a_server_that_is_still_loading_is_not_replaced() {
    let scratch = Scratch::new();
    let path = scratch.path("socket");
    // Such a server has bound its socket, and has yet to listen.
    let loading = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    loading.bind(&SockAddr::unix(&path).unwrap()).unwrap();
    Server::with("-s").arg(&path).fails(CANNOT_RUN, &["another server is listening there"]);
    loading.listen(1).unwrap();
    UnixStream::connect(&path).expect("the name is still the first server's");
}

#[test]
fn only_a_stale_socket_is_replaced() {
    let scratch = Scratch::new();
    let (path, file) = (scratch.path("socket"), scratch.file("notes", "mine"));
    let mut first = start_on_socket(&path, "");
    Server::with("-s").arg(&path).fails(CANNOT_RUN, &["another server is listening there"]);
    assert_serves(&mut Client::unix(&path));

    first.stop(Signal::SIGKILL);
    assert!(Path::new(&path).exists());
    let _second = start_on_socket(&path, "");
    assert_serves(&mut Client::unix(&path));

    Server::with("-s").arg(&file).fails(CANNOT_RUN, &["isn't a socket"]);
    assert_eq!(fs::read(file).unwrap(), b"mine");
}

#[test]
fn a_udp_reply_comes_in_numbered_datagrams() {
    let server = Server::start("-U {port}");
    let (udp, value) = (Udp::connect(&server), "0123456789".repeat(500));
    assert_eq!(udp.ask(7, &format!("set a 0 0 5000\r\n{value}\r\n")), ([7, 0, 1, 0], "STORED\r\n".into()));
    udp.send(&[0xbeef, 0, 1, 0], "get a\r\n");
    let mut datagrams = [(); 4].map(|()| udp.receive());
    datagrams.sort();
    for (sequence, (header, payload)) in (0..).zip(&datagrams) {
        assert_eq!(*header, [0xbeef, sequence, 4, 0]);
        assert!(8 + payload.len() <= 1400);
    }
    assert_eq!(
        datagrams.map(|(_, payload)| payload).concat(),
        format!("VALUE a 0 5000\r\n{value}\r\nEND\r\n")
    );
}

#[test]
fn a_bad_datagram_leaves_nothing_for_the_next() {
    let server = Server::start("-U {port} -t 1");
    let udp = Udp::connect(&server);
    udp.send(&[1], "");
    udp.send(&[2, 0, 1, 0], "set a 0 0 50000\r\nunfinished");
    udp.send(&[3, 0, 2, 0], "get a\r\n");
    assert_eq!(udp.receive(), ([3, 0, 1, 0], "SERVER_ERROR multi-packet request not supported\r\n".into()));
    assert_eq!(udp.ask(4, "watch\r\n").1, "SERVER_ERROR watch needs a connection\r\n");
    assert_eq!(udp.ask(5, "get a\r\n"), ([5, 0, 1, 0], "END\r\n".into()));
    let mut client = server.client();
    assert_eq!((client.stats("memory").number("transit_bytes"), client.stat("log_watchers")), (0, 0));
}
