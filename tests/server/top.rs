//! `memcached top` on a terminal.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::process::{Child, Command, ExitStatus};

use nix::fcntl::OFlag;
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{LocalFlags, tcgetattr};

use crate::scratch::Scratch;
use crate::support::{OURS, Process, Server, Signal, wait_until};

struct Top {
    child: Child,
    terminal: File,
    server: Server,
}

impl Top {
    /// Returns once it has begun to draw, with the user's end of its terminal.
    fn start() -> (Self, PtyMaster) {
        Self::watching(Server::start(""), &[])
    }

    fn watching(server: Server, arguments: &[&str]) -> (Self, PtyMaster) {
        let mut user = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
        let name = grantpt(&user).and_then(|()| unlockpt(&user)).and_then(|()| ptsname_r(&user)).unwrap();
        let terminal = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(OFlag::O_NOCTTY.bits())
            .open(name)
            .unwrap();
        let [input, output, errors] = [(); 3].map(|()| terminal.try_clone().unwrap());
        let mut command = Command::new(OURS);
        let child = command
            .args(["top", &server.address().to_string()])
            .args(arguments)
            .stdin(input)
            .stdout(output)
            .stderr(errors);
        let top = Self { child: child.spawn().unwrap(), terminal, server };
        wait_until("top takes the terminal", || !top.echoes());
        user.read_exact(&mut [0]).unwrap();
        (top, user)
    }

    fn echoes(&self) -> bool {
        tcgetattr(&self.terminal).unwrap().local_flags.contains(LocalFlags::ECHO)
    }

    fn wait(&mut self) -> ExitStatus {
        wait_until("top exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Top {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn a_key_or_a_signal_gives_the_terminal_back() {
    let (mut top, mut user) = Top::start();
    user.write_all(b"q").unwrap();
    assert!(top.wait().success() && top.echoes());

    let (mut top, _user) = Top::start();
    Process(top.child.id()).signal(Signal::SIGTERM);
    assert!(top.wait().success() && top.echoes());
}

#[test]
fn it_ends_when_the_terminal_does() {
    let (mut top, user) = Top::start();
    drop(user);
    assert!(matches!(top.wait().code(), Some(1 | crate::CANNOT_RUN)));
}

#[test]
fn it_asks_only_once_for_what_its_login_may_not_see() {
    let scratch = Scratch::new();
    let (users, access) = (scratch.file("users", "shop:word\n"), scratch.file("access", "shop read\n"));
    let (top, _user) =
        Top::watching(Server::start(&format!("-Y {users} --access {access}")), &["--login", &users]);
    let mut client = top.server.client();
    client.set("login", "shop word");
    let written = client.stat("bytes_written");
    // Two further samples are far more than these questions.
    wait_until("it has asked again", || {
        std::thread::sleep(std::time::Duration::from_millis(700));
        client.stat("bytes_written") > written + 20_000
    });
    assert_eq!(client.stats("embercache").number("access_denied"), 2);
}
