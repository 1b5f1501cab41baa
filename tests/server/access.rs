//! `--access`, and the log of changes and refusals.

use crate::BAD_OPTIONS;
use crate::scratch::Scratch;
use crate::support::{Client, Launch, Server, Signal};

const DENIED: &str = "CLIENT_ERROR access denied";

fn launch(scratch: &Scratch, access: &str) -> Launch {
    let users = scratch.file("users", "ops:word\nshop:word\n");
    Server::with("-Y").arg(users).arg("--access").arg(scratch.file("access", access))
}

fn log_in(server: &Server, user: &str) -> Client {
    let mut client = server.client();
    client.set("login", format!("{user} word"));
    client
}

#[test]
fn a_bad_line_is_refused_with_its_number() {
    let scratch = Scratch::new();
    let launch = launch(&scratch, "ops admin\nshop owner shop:");
    launch.fails(BAD_OPTIONS, &["access:2: bad role 'owner'"]);
    launch.flags("--check").fails(BAD_OPTIONS, &["access:2: bad role 'owner'"]);
    Server::with("--access").arg(scratch.path("access")).fails(BAD_OPTIONS, &["add -Y or -S"]);
}

#[test]
fn rights_follow_a_reload_and_come_through_an_upgrade() {
    let scratch = Scratch::new();
    let server = launch(&scratch, "ops admin\nshop write shop:").start();
    let [mut ops, mut shop, mut watcher] = ["ops", "shop", "ops"].map(|user| log_in(&server, user));
    assert_eq!(watcher.ask("watch mutations"), "OK");
    scratch.file("access", "ops write\nshop write shop:");
    server.signal(Signal::SIGHUP);
    server.wait_for_log(&format!("reloaded {}", scratch.path("access")));
    shop.set("shop:1", "value");
    assert!(watcher.until_closed().is_empty());

    scratch.file("access", "ops admin\nshop write cart:");
    server.upgrade();
    assert_eq!([shop.ask("delete shop:1"), shop.ask("delete cart:1")], [DENIED, "NOT_FOUND"]);
    let mut users: Vec<_> = ops
        .stats("conns")
        .0
        .into_iter()
        .filter(|(name, _)| name.ends_with(":user"))
        .map(|(_, user)| user)
        .collect();
    users.sort();
    assert_eq!(users, ["ops", "shop"]);
}

#[test]
fn a_flood_of_refusals_is_cut_short_and_hides_no_change() {
    let scratch = Scratch::new();
    let server = launch(&scratch, "ops admin\nshop write shop:").start();
    let mut shop = log_in(&server, "shop");
    shop.send("delete blog:\x1b[2J noreply\r\n".repeat(5000));
    assert_eq!(shop.ask("flush_all"), "OK");
    let address = shop.stream().local_addr().unwrap();
    server.wait_for_log(&format!("running flush_all user=shop address={address}"));
    let refusals = server.stderr().matches("refused a change of blog:%1B[2J user=shop").count();
    assert!((50..1000).contains(&refusals));
    assert_eq!(shop.stats("embercache").number("access_denied"), 5000);
}

#[test]
fn changes_are_logged_without_an_access_file_too() {
    let server = Server::start("-F");
    let mut client = server.client();
    assert_eq!(client.ask("cache_memlimit 32"), "OK");
    assert_eq!(client.ask("delete_prefix a"), "CLIENT_ERROR delete_prefix not allowed");
    let address = client.stream().local_addr().unwrap();
    server.wait_for_log(&format!("running cache_memlimit 32 address={address}"));
    server.wait_for_log(&format!("refused delete_prefix a address={address}"));
}
