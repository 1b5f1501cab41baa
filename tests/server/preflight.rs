//! What the start and `--check` say before it hurts.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::scratch::Scratch;
use crate::support::Server;
use crate::{BAD_OPTIONS, CANNOT_RUN};

fn warnings_of_check(flags: &str) -> String {
    let mut check = Server::with(flags).flags("--check").spawn();
    assert!(check.wait().success(), "{flags}");
    check.stderr()
}

#[test]
fn shortages_are_warned_of() {
    let scratch = Scratch::new();
    let flash = scratch.path("flash");
    for (flags, phrase) in [
        ("-m 1t".into(), "so a full cache may be killed"),
        (format!("-m 65536 -o ext_path={flash}:4t"), "its disk has"),
        (format!("-m 8 -o ext_path={flash}:8g"), "can't cover ext_path unless they average 24 KiB"),
    ] {
        let said = warnings_of_check(&flags);
        assert!(said.contains(phrase), "{flags}: {said}");
    }
    assert_eq!(warnings_of_check(&format!("-o ext_path={flash}:64m")), "");
}

/// Only root gives up privileges, so for any other user there is nothing to warn of.
#[test]
fn a_password_file_that_only_root_can_read_is_warned_of() {
    let scratch = Scratch::new();
    let users = scratch.file("users", "app:s3cret\n");
    fs::set_permissions(&users, Permissions::from_mode(0o600)).unwrap();
    let said = warnings_of_check(&format!("-u nobody -Y {users}"));
    assert_eq!(
        said.contains(&format!("nobody can't read {users}")),
        nix::unistd::geteuid().is_root(),
        "{said}"
    );
}

#[test]
fn check_finds_each_conflict_that_a_start_does() {
    let scratch = Scratch::new();
    let (file, again, long) = (scratch.path("file"), scratch.path("./file"), scratch.path(&"s".repeat(120)));
    for (flags, status, phrase) in [
        ("-l 127.0.0.1,proto[ascii]:127.0.0.1".into(), CANNOT_RUN, "twice, with different prefixes"),
        ("--metrics 127.0.0.1:{port}".into(), CANNOT_RUN, "--metrics"),
        (format!("-s {long}"), CANNOT_RUN, "cannot listen on"),
        (format!("-e {file}/restart"), CANNOT_RUN, "restart"),
        (format!("-e {file} -o ext_path={again}:8m"), BAD_OPTIONS, "-e and ext_path both name"),
        (format!("-o ext_path={file}:8m,ext_path={again}:8m"), BAD_OPTIONS, "both name"),
        (format!("-s {file} -l unix:{again}"), BAD_OPTIONS, "only one Unix socket"),
    ] {
        Server::with(&flags).fails(status, &[phrase]);
        Server::with(&flags).flags("--check").fails(BAD_OPTIONS, &[phrase]);
    }
    assert!(warnings_of_check("-l localhost,127.0.0.1").is_empty());
}

#[test]
fn one_line_says_where_it_listens_and_with_how_much_memory() {
    let scratch = Scratch::new();
    let socket = scratch.path("socket");
    let server = Server::start(&format!("-l 127.0.0.1,unix:{socket} -v -m 32"));
    server.wait_for_log(&format!(
        "listening on tcp:{}, unix:{socket}, with 32 MiB of memory\n",
        server.address()
    ));
    server.client().set("shared", "v");
    assert!(crate::support::Client::unix(&socket).get("shared").is_some());
}
