//! The listener prefix `user[NAME]:`.

use crate::BAD_OPTIONS;
use crate::scratch::Scratch;
use crate::support::{Client, Dialect, Server, Signal, reserve_port, wait_until};

const ACCESS: &str = "blog write blog:\nshop write shop:\n";

fn may_store(client: &mut Client, key: &str) -> bool {
    client.ask(&format!("md {key}")) == "NF"
}

#[test]
fn its_connections_have_the_users_rights_and_follow_changes() {
    let (scratch, (_reservation, address)) = (Scratch::new(), reserve_port());
    let access = scratch.file("access", ACCESS);
    let configure = |prefix: &str| scratch.file("conf", format!("-l 127.0.0.1\n-l {prefix}{address}"));
    let flags = format!("--access {access} -Y {}", scratch.file("users", "shop:word\n"));
    let server =
        Server::with(&flags).without_address().flags("--config").arg(configure("user[blog]:")).start();
    wait_until("it listens", || std::net::TcpStream::connect(address).is_ok());
    let mut client = Client::connect(address);
    let rights = |client: &mut Client| ["blog:1", "shop:1"].map(|key| may_store(client, key));
    assert_eq!([rights(&mut client), rights(&mut server.client())], [[true, false], [false, false]]);
    Client::connect(address).speaking(Dialect::Binary).set("blog:binary", "value");

    scratch.file("access", ACCESS.replace("blog write", "blog read"));
    server.signal(Signal::SIGHUP);
    wait_until("it has lost the right", || !may_store(&mut client, "blog:1"));
    configure("user_shop_:");
    server.upgrade();
    assert_eq!(rights(&mut client), [false, true]);
    configure("");
    server.upgrade();
    assert_eq!(client.ask("get shop:1"), "CLIENT_ERROR unauthenticated");
}

#[test]
fn it_needs_no_passwords_and_leaves_the_other_listeners_closed() {
    let scratch = Scratch::new();
    let (access, socket) = (scratch.file("access", ACCESS), scratch.path("socket"));
    let server = Server::start(&format!("--access {access} -l 127.0.0.1,user[blog]:unix:{socket}"));
    Client::unix(&socket).set("blog:1", "value");
    assert_eq!(server.client().ask("set login 0 0 6\r\nblog x"), "CLIENT_ERROR unauthenticated");
}

#[test]
fn what_cannot_work_is_refused_and_what_is_exposed_is_warned_of() {
    let scratch = Scratch::new();
    let access = format!("--access {}", scratch.file("access", ACCESS));
    Server::with("-l user[blog]:127.0.0.1").fails(BAD_OPTIONS, &["--access"]);
    Server::with(&format!("-l user[nobody]:127.0.0.1 {access}"))
        .fails(BAD_OPTIONS, &["user[nobody]", "no line"]);
    for (host, warns) in [("0.0.0.0", true), ("127.0.0.1", false)] {
        let mut check = Server::with(&format!("--check -l user[blog]:{host} {access}")).spawn();
        assert!(check.wait().success());
        assert_eq!(check.stderr().contains("has that user's rights"), warns);
    }
}
