//! Which files `ext_path` will use, and what becomes of their items when something happens to them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use crate::CANNOT_RUN;
use crate::flash::{holding, launch};
use crate::items::assert_serves;
use crate::scratch::{Scratch, mode};
use crate::support::{Launch, Server, Signal};

fn on(path: &str, size: &str) -> Launch {
    Server::with(&format!("-o ext_path={path}:{size}"))
}

#[test]
fn a_missing_or_empty_file_or_one_of_ours_is_used_and_made_private() {
    let scratch = Scratch::new();
    let (new, empty) = (scratch.path("new"), scratch.file("empty", ""));
    for (path, megabytes) in [(&new, 8), (&empty, 8), (&new, 4), (&new, 16)] {
        assert_serves(&mut on(path, &format!("{megabytes}m")).start().client());
        assert_eq!((fs::metadata(path).unwrap().len(), mode(path)), (megabytes << 20, 0o600));
    }
}

#[test]
fn a_foreign_file_is_untouched_until_it_is_claimed() {
    let scratch = Scratch::new();
    let path = scratch.file("flash", "someone's data");
    on(&path, "8m").fails(CANNOT_RUN, &[&path, "delete it", "-o ext_claim"]);
    assert_eq!((fs::read(&path).unwrap(), mode(&path)), ("someone's data".into(), 0o644));
    for flags in ["-o ext_claim", ""] {
        assert_serves(&mut on(&path, "8m").flags(flags).start().client());
    }
}

#[test]
fn a_file_that_memcached_left_is_taken_over_and_a_near_likeness_is_not() {
    let scratch = Scratch::new();
    let mut item = vec![0; 56];
    // As after a compaction.
    item[..24].fill(b'v');
    item[32] = 7;
    item[41] = 3;
    item.extend(b"key\0value\r\n");
    item.resize(4096, 0);
    let file = |name: &str, item: &[u8]| scratch.file(name, [&vec![0; 2 << 20], item].concat());
    assert_serves(&mut on(&file("left", &item), "8m").start().client());
    let running = file("running", &item);
    let held = File::options().write(true).open(&running).unwrap();
    let lock = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(&held, FcntlArg::F_SETLK(&lock)).unwrap();
    on(&running, "8m").fails(CANNOT_RUN, &["in use"]);
    item[32] = 8;
    on(&file("other", &item), "8m").fails(CANNOT_RUN, &["isn't ours"]);
    on(&file("zeros", &[]), "8m").fails(CANNOT_RUN, &["isn't ours"]);
}

#[test]
fn a_file_in_use_is_refused_even_if_claimed() {
    let scratch = Scratch::new();
    let path = scratch.path("flash");
    let _first = on(&path, "8m").start();
    on(&path, "4m").flags("-o ext_claim").fails(CANNOT_RUN, &[&path, "in use"]);
    assert_eq!(fs::metadata(&path).unwrap().len(), 8 << 20);
}

fn open(scratch: &Scratch) -> File {
    File::options().read(true).write(true).open(scratch.path("flash")).unwrap()
}

/// Saves one item on flash and one in RAM, lets something happen, and checks that the first is
/// lost and the log says why. Says whether the second came back.
#[track_caller]
fn lose_flash(phrase: &str, meanwhile: impl FnOnce(&Scratch)) -> bool {
    let scratch = Scratch::new();
    let (mut server, mut client) = holding(&scratch, ["on-flash"]);
    client.set("in-ram", "x");
    assert!(server.stop(Signal::SIGTERM).success());
    meanwhile(&scratch);
    let server = launch(&scratch).flags("-m 16").start();
    let mut client = server.client();
    assert_eq!(client.get("on-flash"), None);
    server.wait_for_log(phrase);
    client.get("in-ram").is_some()
}

#[track_caller]
fn assert_flash_is_lost(phrase: &str, meanwhile: impl FnOnce(&Scratch)) {
    assert!(lose_flash(phrase, meanwhile), "the item in RAM was lost too");
}

#[test]
fn nothing_is_trusted_once_another_server_has_used_the_file() {
    assert!(!lose_flash("that server may have changed any item", |scratch| drop(
        on(&scratch.path("flash"), "256m").start()
    )));
}

#[test]
fn nor_if_it_had_another_place_among_that_servers_files() {
    assert!(!lose_flash("that server may have changed any item", |scratch| {
        let second = format!("-o ext_path={}:256m", scratch.path("flash"));
        drop(on(&scratch.path("other"), "8m").flags(&second).start());
    }));
}

#[test]
fn a_start_that_fails_leaves_the_items_on_flash() {
    let (scratch, in_the_way) = (Scratch::new(), Server::start(""));
    assert!(holding(&scratch, ["on-flash"]).0.stop(Signal::SIGTERM).success());
    let len = open(&scratch).metadata().unwrap().len();
    on(&scratch.path("flash"), "1m")
        .flags(&format!("-p {}", in_the_way.port()))
        .fails(CANNOT_RUN, &["in use"]);
    assert_eq!(open(&scratch).metadata().unwrap().len(), len);
    assert!(launch(&scratch).start().client().get("on-flash").is_some());
}

#[test]
fn a_start_that_cannot_write_the_flash_headers_destroys_nothing() {
    let scratch = Scratch::new();
    let (mut server, mut client) = holding(&scratch, ["on-flash"]);
    client.set("in-ram", "x");
    assert!(server.stop(Signal::SIGTERM).success());
    launch(&scratch).through(&["prlimit", "--fsize=2048"]).fails(CANNOT_RUN, &["cannot write to ext_path"]);
    let server = launch(&scratch).start();
    assert_eq!(["on-flash", "in-ram"].map(|key| server.client().get(key).is_some()), [true; 2]);
}

#[test]
fn a_newer_file_is_not_trusted() {
    let phrase = "flash starts empty: its files are gone";
    assert_flash_is_lost(phrase, |scratch| open(scratch).write_all_at(&[200], 8).unwrap());
}

#[test]
fn a_truncated_file_gives_misses() {
    assert_flash_is_lost("checksum", |scratch| open(scratch).set_len(4096).unwrap());
}

#[test]
fn a_damaged_record_is_a_miss() {
    assert_flash_is_lost("checksum", |scratch| {
        // Segments follow the file's first block, and no record lies across two.
        let (file, mut segment) = (open(scratch), vec![0; 1 << 20]);
        let key = (4096..).step_by(segment.len()).find_map(|start| {
            file.read_exact_at(&mut segment, start).unwrap();
            Some(start + memchr::memmem::find(&segment, b"on-flash10")? as u64)
        });
        file.write_all_at(b"9", key.unwrap() + "on-flash".len() as u64).unwrap();
    });
}

#[test]
fn after_a_crash_flash_starts_empty() {
    let scratch = Scratch::new();
    holding(&scratch, ["a"]).0.stop(Signal::SIGKILL);
    let server = launch(&scratch).start();
    let mut client = server.client();
    assert_eq!((client.get("a"), client.stat("curr_items")), (None, 0));
}
