//! The system lets the server down.

use std::process::Command;

use crate::items::{self, assert_serves};
use crate::restart::Saved;
use crate::scratch::Scratch;
use crate::support::{Server, Signal, wait_until};
use crate::{CANNOT_RUN, VERSION, flash};

/// Lowers a limit of a running server, which would have raised it again at its start.
fn limit(server: &Server, resource: &str, value: usize) {
    let arguments = [format!("--pid={}", server.pid()), format!("--{resource}={value}:")];
    assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
}

#[test]
fn the_descriptor_limit_is_raised_to_fit_the_clients() {
    let server = Server::with("-c 100").through(&["prlimit", "--nofile=32:"]).start();
    [(); 100].map(|()| server.client()).iter_mut().for_each(assert_serves);
}

#[test]
fn with_no_descriptors_left_new_clients_wait_and_old_ones_are_served() {
    let server = Server::start("");
    let mut old = server.client();
    assert_serves(&mut old);
    limit(&server, "nofile", server.open_descriptors() + 2);
    let mut new = [(); 10].map(|()| server.client());
    new.iter_mut().for_each(|client| client.send("version\r\n"));
    server.wait_for_log("new clients are waiting");
    wait_until("it has stopped accepting", || old.stat("accepting_conns") == 0);
    assert_serves(&mut old);
    // Each that leaves makes room for the next.
    new.into_iter().for_each(|mut client| assert_eq!(client.line(), VERSION));
    wait_until("it accepts again", || old.stat("accepting_conns") == 1);
}

#[test]
fn it_serves_when_nothing_can_be_logged() {
    let scratch = Scratch::new();
    let pipe = scratch.fifo("log");
    for redirection in ["2>&-", "<&- >&- 2>&-", "2>/dev/full", &format!("3<>{pipe} 2>{pipe} 3<&-")] {
        let shell = format!("exec \"$@\" {redirection}");
        let mut server = Server::with("-vvv -L").through(&["sh", "-c", &shell, "sh"]).start();
        assert_serves(&mut server.client());
        assert!(server.stop(Signal::SIGTERM).success(), "{redirection}");
    }
}

#[test]
fn a_full_disk_fails_the_save_and_what_was_written_loads() {
    let saved = Saved::nothing();
    let mut server = saved.start_and_fill();
    limit(&server, "fsize", (2 << 20) + 700_000);
    assert_eq!(server.stop(Signal::SIGTERM).code(), Some(CANNOT_RUN));
    assert!(server.stderr().contains("cannot save all of the cache"));
    assert!((1..300).contains(&saved.survivors("it is cut short")));
}

#[test]
fn a_full_flash_disk_leaves_a_working_cache() {
    let scratch = Scratch::new();
    let server = flash::launch(&scratch).start();
    let mut client = server.client();
    limit(&server, "fsize", 64 << 10);
    items::store(&mut client, 0..2000, 4000);
    wait_until("a write has failed", || client.stat("extstore_io_errors") > 0);
    assert!((1..2000).contains(&items::count(&mut client, 0..2000)));
    assert_serves(&mut client);
}
