//! `-Y` and `-S`.

use crate::BAD_OPTIONS;
use crate::items::{assert_serves, value};
use crate::scratch::Scratch;
use crate::support::packet::{opcode, status};
use crate::support::{Client, Dialect, Packet, Server, Signal};

const USERS: &str = "ann:secret-one\r\nbo:secret-two";
const REFUSED: &str = "CLIENT_ERROR unauthenticated";

/// The users are read at the start, so their file needn't last.
fn start(flags: &str) -> Server {
    let scratch = Scratch::new();
    Server::with(flags).arg("-Y").arg(scratch.file("users", USERS)).start()
}

fn log_in(client: &mut Client, token: &str) -> String {
    client.ask(&format!("set any 0 0 {}\r\n{token}", token.len()))
}

fn log_in_by_sasl(client: &mut Client, user: &str, password: &str) -> u16 {
    let message = format!("\0{user}\0{password}");
    client
        .exchange(Packet { key: b"PLAIN", value: message.as_bytes(), ..Packet::new(opcode::SASL_AUTH) })
        .status
}

fn member(server: &Server) -> Client {
    let mut client = server.client();
    assert_eq!(log_in(&mut client, "ann secret-one"), "STORED");
    client
}

#[test]
fn a_text_client_logs_in_with_its_own_password() {
    let server = start("");
    let mut client = server.client();
    assert_eq!(log_in(&mut client, "ann"), "CLIENT_ERROR bad authentication token format");
    for token in ["ann secret-two", "ann secret-on", "eve secret-one", "ann "] {
        assert_eq!(log_in(&mut client, token), "CLIENT_ERROR authentication failure");
        assert_eq!(client.ask("get a"), REFUSED);
    }
    assert_eq!(log_in(&mut client, "bo secret-two"), "STORED");
    assert_eq!(client.get("any"), None);
    assert_eq!((client.stat("auth_cmds"), client.stat("auth_errors")), (5, 4));
    assert_serves(&mut client.speaking(Dialect::Meta));
}

#[test]
fn only_the_length_of_a_login_is_read() {
    let server = start("");
    for line in ["set _ _ _ 14", "set - -1 x 14", &format!("set {} 0 0 14 x y", "k".repeat(300))] {
        assert_eq!(server.client().ask(&format!("{line}\r\nann secret-one")), "STORED", "{line}");
    }
}

#[test]
fn a_binary_client_logs_in_by_sasl() {
    let scratch = Scratch::new();
    let by_variable = Server::with("-S").env("MEMCACHED_SASL_PWDB", scratch.file("users", USERS)).start();
    for server in [&by_variable, &start("-S")] {
        let mut client = server.client().speaking(Dialect::Binary);
        assert_eq!(client.exchange(Packet::new(opcode::SASL_LIST_MECHS)).value, b"PLAIN");
        assert_eq!(log_in_by_sasl(&mut client, "bo", "secret-one"), status::AUTH_ERROR);
        assert_eq!(log_in_by_sasl(&mut client, "bo", "secret-two"), status::OK);
        assert_serves(&mut client);
    }
    assert_eq!(log_in(&mut by_variable.client(), "ann secret-one"), REFUSED);
}

#[test]
fn sighup_rereads_the_passwords_and_a_bad_file_keeps_the_old_ones() {
    let scratch = Scratch::new();
    let server = Server::with("-Y").arg(scratch.file("users", USERS)).start();
    let (mut member, lets_in) = (member(&server), |token| log_in(&mut server.client(), token) == "STORED");
    let path = scratch.file("users", "ann:new");
    server.signal(Signal::SIGHUP);
    server.wait_for_log("reloaded");
    assert!(lets_in("ann new") && !lets_in("ann secret-one"));
    assert_serves(&mut member);

    scratch.file("users", "ann");
    server.signal(Signal::SIGHUP);
    server.wait_for_log(&format!("keeping the old passwords: {path}:1: expected user:password"));
    std::fs::remove_file(&path).unwrap();
    server.signal(Signal::SIGHUP);
    server.wait_for_log("keeping the old passwords: cannot read");
    assert!(lets_in("ann new"));
}

#[test]
fn the_sasl_file_is_reread_when_it_is_used_and_may_have_a_third_field() {
    let scratch = Scratch::new();
    let server = Server::with("-S").env("MEMCACHED_SASL_PWDB", scratch.file("users", USERS)).start();
    let lets_in = |password| log_in_by_sasl(&mut server.client(), "ann", password) == status::OK;
    scratch.file("users", "ann:new:note");
    assert_eq!(["secret-one", "new", "new:note", ""].map(lets_in), [false, true, true, false]);
    scratch.file("users", "");
    assert!(lets_in("new"));
}

#[test]
fn a_password_file_that_has_become_a_pipe_is_not_waited_for() {
    let scratch = Scratch::new();
    let path = scratch.file("users", USERS);
    let server = Server::with("-S -t 1").env("MEMCACHED_SASL_PWDB", &path).start();
    std::fs::remove_file(&path).unwrap();
    scratch.fifo("users");
    server.signal(Signal::SIGHUP);
    server.wait_for_log("is not a regular file");
    assert_eq!(log_in_by_sasl(&mut server.client(), "ann", "secret-one"), status::OK);
    std::fs::remove_file(&path).unwrap();
    scratch.file("users", "ann:new");
    assert_eq!(log_in_by_sasl(&mut server.client(), "ann", "new"), status::OK);
}

#[test]
fn a_stranger_can_read_and_change_nothing_in_text() {
    let server = start("-A");
    let (mut member, mut stranger) = (member(&server), server.client());
    member.set("a", "1");
    let keyed = "get a|gets a|gat 1 a|touch a -1|incr a 1|delete a|add b 0 0 1\r\n2|append a 0 0 1\r\n2";
    let meta = "mg a v|mg b N0|ms a 1\r\n2|md a|ma a|me a";
    let admin = "stats|stats cachedump 1 0|lru_crawler metadump all|watch|flush_all|delete_prefix a|verbosity 2|shutdown";
    for command in [keyed, meta, admin].iter().flat_map(|commands| commands.split('|')) {
        assert_eq!(stranger.ask(command), REFUSED, "{command}");
    }
    assert_eq!(value(&mut member, "a").as_deref(), Some("1"));
    assert_eq!(member.stat("curr_items"), 1);
}

#[test]
fn a_stranger_can_read_and_change_nothing_in_binary() {
    for flags in ["", "-S"] {
        let server = start(flags);
        let mut member = member(&server);
        member.set("a", "1");
        let keyed = |opcode, extras, value| Packet { key: b"a", extras, value, ..Packet::new(opcode) };
        for request in [
            keyed(opcode::GET, &[], b""),
            keyed(opcode::GETKQ, &[], b""),
            keyed(opcode::GAT, &[0; 4], b""),
            keyed(opcode::SETQ, &[0; 8], b"ann secret-one"),
            keyed(opcode::APPEND, &[], b"2"),
            keyed(opcode::INCREMENT, &[1; 20], b""),
            keyed(opcode::DELETE, &[], b""),
            Packet::new(opcode::FLUSH),
            Packet::new(opcode::STAT),
        ] {
            let mut stranger = server.client();
            assert_eq!(stranger.exchange(request).status, status::AUTH_ERROR, "{request:?}");
            assert_eq!(stranger.until_closed(), b"");
        }
        assert_eq!(value(&mut member, "a").as_deref(), Some("1"));
    }
}

#[test]
fn a_stranger_can_make_it_hold_nothing() {
    let server = start("-t 1");
    let (mut member, mut uploader, mut reader) = (member(&server), server.client(), server.client());
    assert_eq!(uploader.ask("set a 0 0 1000000"), REFUSED);
    uploader.send(vec![b'x'; 900_000]);
    let memory = member.stats("memory");
    assert_eq!((memory.number("transit_bytes"), memory.number("connection_buffer_bytes")), (0, 0));
    reader.send(format!("get {}", "k ".repeat(4096)));
    assert_eq!(reader.until_closed(), b"");
}

#[test]
fn secrets_are_never_logged() {
    let mut server = start("-S -vvv");
    for password in ["secret-wrong", "secret-one"] {
        let mut text = server.client();
        assert_eq!(text.ask(&format!("auth ann {password}")), REFUSED);
        log_in(&mut text, &format!("ann {password}"));
        log_in_by_sasl(&mut server.client(), "ann", password);
    }
    server.stop(Signal::SIGTERM);
    let log = server.stderr();
    assert!(log.contains("authentication failed") && !log.contains("secret"));

    let scratch = Scratch::new();
    let file = scratch.file("users", "ann:one\nsecret\n");
    assert!(!Server::with("-Y").arg(&file).fails(BAD_OPTIONS, &[&format!("{file}:2: ")]).contains("secret"));
}

#[test]
fn udp_would_be_a_way_around() {
    let scratch = Scratch::new();
    let server = Server::with("-U {port} -Y").arg(scratch.file("users", USERS)).start();
    server.wait_for_log("UDP stays off");
    assert!(std::net::UdpSocket::bind(server.address()).is_ok());
}
