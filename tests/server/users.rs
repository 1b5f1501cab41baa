//! `-u`. Root becomes someone else, and anyone else stays as they are.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use nix::unistd::{Uid, User, getegid, geteuid};

use crate::BAD_OPTIONS;
use crate::items::assert_serves;
use crate::scratch::Scratch;
use crate::support::Server;

/// Real, effective, saved and file system ids must all agree, or root could be taken back.
#[track_caller]
fn assert_runs_as(server: &Server, if_root: (u32, u32)) {
    assert_serves(&mut server.client());
    let (uid, gid) = if geteuid().is_root() { if_root } else { (geteuid().as_raw(), getegid().as_raw()) };
    let ids = |field| -> Vec<u32> {
        server.status(field).unwrap().split_whitespace().map(|id| id.parse().unwrap()).collect()
    };
    assert_eq!((ids("Uid:"), ids("Gid:")), (vec![uid; 4], vec![gid; 4]));
    assert!(!geteuid().is_root() || uid == 0 || !ids("Groups:").contains(&0), "it kept root's group");
}

fn nobody() -> (u32, u32) {
    let user = User::from_name("nobody").unwrap().expect("a user named nobody");
    (user.uid.as_raw(), user.gid.as_raw())
}

#[test]
fn root_without_a_user_becomes_nobody_and_says_so() {
    let server = Server::with("").without_user().start();
    assert_runs_as(&server, nobody());
    assert_eq!(server.stderr().contains("running as nobody"), geteuid().is_root());
}

#[test]
fn a_user_is_a_name_or_a_number() {
    assert_runs_as(&Server::start("-u nobody"), nobody());
    assert_runs_as(&Server::start("-u root"), (0, 0));
    let group = User::from_uid(Uid::from_raw(11211)).unwrap().map_or(11211, |user| user.gid.as_raw());
    assert_runs_as(&Server::start("-u 11211"), (11211, group));
}

#[test]
fn an_unknown_user_matters_only_to_root() {
    let launch = Server::with("-u no-such-user");
    if geteuid().is_root() {
        launch.fails(BAD_OPTIONS, &["'no-such-user' for -u"]);
    } else {
        assert_runs_as(&launch.start(), nobody());
    }
}

#[test]
fn a_password_file_that_only_the_user_may_read_is_read() {
    let scratch = Scratch::new();
    let users = scratch.file("users", "ann:secret\n");
    std::fs::set_permissions(&users, Permissions::from_mode(0o600)).unwrap();
    let mut launch = Server::with("-u nobody -Y").arg(&users);
    if geteuid().is_root() {
        for path in [users.as_str(), users.trim_end_matches("users")] {
            std::os::unix::fs::chown(path, Some(nobody().0), None).unwrap();
        }
        launch = launch.through(&["setpriv", "--bounding-set=-all,+setgid,+setuid", "--inh-caps=-all"]);
    }
    assert_eq!(launch.start().client().ask("set auth 0 0 10\r\nann secret"), "STORED");
}

#[test]
fn a_restart_file_that_only_the_group_may_write_is_used() {
    let scratch = Scratch::new();
    let state = scratch.file("state", "");
    std::fs::set_permissions(&state, Permissions::from_mode(0o660)).unwrap();
    std::fs::set_permissions(state.trim_end_matches("state"), Permissions::from_mode(0o755)).unwrap();
    let mut launch = Server::with("-u 11211 -e").arg(&state);
    if geteuid().is_root() {
        std::os::unix::fs::chown(&state, Some(4242), Some(11211)).unwrap();
        launch = launch.through(&["setpriv", "--bounding-set=-all,+setgid,+setuid", "--inh-caps=-all"]);
    }
    let mut server = launch.start();
    server.client().set("kept", "x");
    assert!(server.stop(crate::support::Signal::SIGTERM).success());
    assert!(launch.start().client().get("kept").is_some());
}
