//! `-e` on tmpfs, where the cache lives in the file.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::items;
use crate::scratch::Scratch;
use crate::support::{Launch, Server, Signal, wait_until};

const ITEMS: u64 = 1000;

struct Home {
    launch: Launch,
    path: String,
    _scratch: Scratch,
}

impl Home {
    fn new() -> Self {
        let scratch = Scratch::in_memory();
        Self {
            launch: Server::with("-e").arg(scratch.path("state")),
            path: scratch.path("state"),
            _scratch: scratch,
        }
    }

    fn filled(launch: &Launch) -> Server {
        let server = launch.start();
        items::store(&mut server.client(), 0..ITEMS, 30_000);
        server
    }

    fn megabytes(&self) -> u64 {
        (fs::metadata(&self.path).unwrap().blocks() * 512) >> 20
    }

    fn survivors(&self) -> u64 {
        items::count(&mut self.launch.start().client(), 0..ITEMS)
    }
}

fn anonymous_megabytes(server: &Server) -> u64 {
    server.status("RssAnon:").unwrap().split_whitespace().next().unwrap().parse::<u64>().unwrap() >> 10
}

#[test]
fn the_cache_is_held_once_and_a_lowered_limit_leaves_the_file() {
    let home = Home::new();
    Home::filled(&home.launch).stop(Signal::SIGTERM);
    let server = home.launch.start();
    assert_eq!(items::count(&mut server.client(), 0..ITEMS), ITEMS);
    assert!((29..=34).contains(&home.megabytes()) && anonymous_megabytes(&server) < 10);
    assert_eq!(server.client().ask("cache_memlimit 8"), "OK");
    wait_until("the file has shrunk", || home.megabytes() <= 8);
}

#[test]
fn its_memory_goes_back_at_a_stop_that_does_not_save_and_at_the_start_after_a_crash() {
    let home = Home::new();
    Home::filled(&home.launch).stop(Signal::SIGINT);
    assert_eq!(home.megabytes(), 0);
    Home::filled(&home.launch).stop(Signal::SIGKILL);
    assert_eq!(home.survivors(), 0);
    assert!(home.megabytes() <= 4);
}

#[test]
fn the_file_may_be_copied_away_and_back_or_deleted_meanwhile() {
    let (home, disk) = (Home::new(), Scratch::new());
    let mut server = Home::filled(&home.launch);
    fs::remove_file(&home.path).unwrap();
    server.upgrade();
    server.stop(Signal::SIGTERM);
    home.launch.start().stop(Signal::SIGTERM);
    fs::copy(&home.path, disk.path("copy")).unwrap();
    fs::remove_file(&home.path).unwrap();
    fs::copy(disk.path("copy"), &home.path).unwrap();
    assert_eq!(home.survivors(), ITEMS);
    let from_disk = Server::with("-e").arg(disk.path("copy")).start();
    assert_eq!(items::count(&mut from_disk.client(), 0..ITEMS), ITEMS);
}

#[test]
fn a_file_that_cannot_grow_leaves_a_working_server_and_catches_up_at_the_stop() {
    let home = Home::new();
    let mut server = Home::filled(&home.launch.clone().through(&["prlimit", "--fsize=10000000:unlimited"]));
    server.wait_for_log("the file that the cache lives in can't grow");
    assert_eq!(items::count(&mut server.client(), 0..ITEMS), ITEMS);
    let raise = ["--pid", &server.pid().to_string(), "--fsize=unlimited"];
    assert!(Command::new("prlimit").args(raise).status().unwrap().success());
    assert!(server.stop(Signal::SIGTERM).success());
    assert_eq!(home.survivors(), ITEMS);
}
