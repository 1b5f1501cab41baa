//! What an upgrade to other settings keeps, and what its check refuses.

use std::fs;

use crate::items::{self, assert_serves};
use crate::scratch::Scratch;
use crate::support::{Server, Signal, wait_until};
use crate::upgrade::Installed;

#[test]
fn flash_keeps_its_items_when_files_grow_come_and_change_places() {
    let disk = Scratch::new();
    let [a, b, state] = ["a", "b", "state"].map(|name| disk.path(name));
    let config = |files: &str| format!("-m 4\n-e {state}\n-o ext_wbuf_size=1,{files}");
    let mut installed = Installed::start(&config(&format!("ext_path={a}:32m")));
    let mut client = installed.server.client();
    let mut stored = 0;
    for files in [
        format!("ext_path={a}:48m"),
        format!("ext_path={b}:32m,ext_path={a}:64m"),
        format!("ext_path={a}:64m,ext_path={b}:64m"),
    ] {
        items::store(&mut client, stored..stored + 600, 17_000);
        stored += 600;
        let held = items::count(&mut client, 0..stored);
        installed.change_to(&config(&files));
        assert!(held > stored / 2 && items::count(&mut client, 0..stored) >= held * 99 / 100, "{files}");
    }
    let held = items::count(&mut client, 0..stored);
    assert!(installed.server.stop(Signal::SIGTERM).success());
    let restarted = Server::start(&config(&format!("ext_path={b}:64m,ext_path={a}:128m")));
    assert!(items::count(&mut restarted.client(), 0..stored) >= held * 99 / 100);
}

#[test]
fn a_flash_file_that_leaves_and_returns_costs_nothing_in_ram() {
    let disk = Scratch::new();
    let [a, b] = ["a", "b"].map(|name| format!("-o ext_path={}:64m", disk.path(name)));
    let installed = Installed::start(&format!("{a}\n{b}"));
    let mut client = installed.server.client();
    items::store(&mut client, 0..1000, 100);
    for config in [a.clone(), b.clone(), String::new(), format!("{a}\n{b}")] {
        installed.change_to(&config);
        assert_eq!(items::count(&mut client, 0..1000), 1000, "{config}");
    }
}

#[test]
fn settings_that_would_lose_items_take_a_restart() {
    let full = Installed::start("-m 8");
    (0..40).for_each(|step| {
        items::store(&mut full.server.client(), step * 1000..(step + 1) * 1000, 150 + 5 * step as usize)
    });
    for config in ["-m 8\n-f 3", "-m 8\n-o hashpower=20"] {
        full.scratch.file("conf", config);
        full.refuses("so it takes a restart");
    }
    full.change_to("-m 32\n-f 3");

    let disk = Scratch::new();
    let flash = format!("-o ext_path={}:64m", disk.path("flash"));
    let with_flash = Installed::start(&flash);
    with_flash.scratch.file("conf", format!("{},ext_wbuf_size=1", flash.replace(":64m", ":48m")));
    with_flash.refuses("would empty flash, so it takes a restart");
}

#[test]
fn a_cache_that_has_outgrown_its_file_takes_a_restart() {
    let server = Server::with("").through(&["prlimit", "--fsize=10000000"]).start();
    let mut client = server.client();
    server.upgrade();
    items::store(&mut client, 0..1000, 17_000);
    assert!(server.try_upgrade().unwrap_err().contains("can't grow, so it takes a restart"));
    assert_eq!(items::count(&mut client, 0..1000), 1000);
}

#[test]
fn more_workers_than_the_connections_leave_descriptors_for_take_a_restart() {
    let scratch = Scratch::new();
    let launch = Server::with("--config").arg(scratch.file("conf", "-t 1"));
    let server = launch.through(&["prlimit", "--nofile=150:150"]).start();
    let mut clients: Vec<_> = (0..100).map(|_| server.client()).collect();
    clients.iter_mut().for_each(assert_serves);
    server.upgrade();
    scratch.file("conf", "-t 16");
    // Root may raise the limit instead.
    let outcome = server.try_upgrade();
    assert!(outcome.as_ref().err().is_none_or(|said| said.contains("descriptors")), "{outcome:?}");
    clients.iter_mut().for_each(assert_serves);
}

#[test]
fn a_restart_file_may_come_and_go_and_leaves_nothing_behind() {
    let memory = Scratch::in_memory();
    let [first, second] = ["first", "second"].map(|name| memory.path(name));
    let mut installed = Installed::start(&format!("-e {first}"));
    let mut client = installed.server.client();
    items::store(&mut client, 0..500, 17_000);
    installed.change_to(&format!("-e {second}"));
    assert!(!fs::exists(&first).unwrap() && fs::metadata(&second).unwrap().len() < 4096);
    assert!(installed.server.stop(Signal::SIGTERM).success());
    assert_eq!(items::count(&mut Server::with("-e").arg(second).start().client(), 0..500), 500);
}

#[test]
fn a_conversion_serves_hits_and_obeys_deletes_through_a_second_upgrade_and_a_stop() {
    let memory = Scratch::in_memory();
    let config = |more: &str| format!("-e {}\n{more}", memory.path("state"));
    let mut installed = Installed::start(&config(""));
    let mut client = installed.server.client();
    items::store(&mut client, 0..200_000, 40);
    let changes = ["-f 1.2", "--reserve other=1m", "-t 1\n-C"];
    for (done, change) in (0..).zip(changes) {
        installed.change_to(&config(change));
        (done * 100..(done + 1) * 100).for_each(|number| assert!(client.delete(&items::key(number))));
    }
    assert!(installed.server.stop(Signal::SIGTERM).success());
    let restarted = Server::start(&config(""));
    assert_eq!([0..300, 300..200_000].map(|keys| items::count(&mut restarted.client(), keys)), [0, 199_700]);
}

#[test]
fn a_deletion_that_has_begun_ends_through_an_upgrade_or_a_stop() {
    let memory = Scratch::in_memory();
    let launch = Server::with("-t 1 -e").arg(memory.path("state"));
    let mut server = launch.start();
    for stops in [false, true] {
        let (mut deleter, mut other) = (server.client(), server.client());
        items::store(&mut other, 0..400_000, 40);
        deleter.send(format!("delete_prefix {}\r\n", &items::key(0)[..1]));
        wait_until("it has begun", || other.stats("embercache").number("cmd_delete_prefix") > 0);
        if stops {
            assert!(server.stop(Signal::SIGTERM).success());
            server = launch.start();
        } else {
            server.upgrade();
            assert_eq!(deleter.line(), "OK");
        }
        assert_eq!(server.client().stat("curr_items"), 0);
    }
}
