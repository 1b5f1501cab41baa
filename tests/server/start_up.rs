//! What happens to a server that is still starting. A named pipe holds it at a chosen point.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::ExitStatusExt;

use nix::libc::O_NONBLOCK;

use crate::CANNOT_RUN;
use crate::items::assert_serves;
use crate::restart::{ITEMS, Saved};
use crate::support::{Client, Launch, Server, Signal, wait_until};

fn without_waiting() -> OpenOptions {
    File::options().custom_flags(O_NONBLOCK).clone()
}

/// A server that has bound its sockets and locked its restart file, and has loaded nothing yet. It
/// can't go on until its pid file has a reader.
struct Held {
    server: Server,
    pid_file: String,
}

impl Held {
    fn start(saved: &Saved, launch: &Launch) -> Self {
        let pid_file = saved.scratch.fifo("pid");
        let server = launch.clone().arg("-P").arg(&pid_file).spawn();
        // Trying the lock ourselves could take it from the server.
        let holder = format!(" WRITE {} ", server.pid());
        wait_until("it has locked the restart file", || {
            fs::read_to_string("/proc/locks").unwrap().contains(&holder)
        });
        Self { server, pid_file }
    }

    /// The pipe has to stay open until the server has written to it.
    fn release(self) -> (Server, File) {
        (self.server, without_waiting().read(true).open(self.pid_file).unwrap())
    }
}

#[test]
fn a_signal_while_it_reads_its_options_leaves_the_restart_file() {
    let saved = Saved::items();
    let config = saved.scratch.fifo("config");
    let (mut server, mut writer) = (saved.launch.clone().arg("--config").arg(&config).spawn(), None);
    wait_until("it has opened its config file", || {
        writer = without_waiting().write(true).open(&config).ok();
        writer.is_some()
    });
    assert_eq!(server.stop(Signal::SIGTERM).signal(), Some(Signal::SIGTERM as i32));
    assert_eq!(saved.survivors("loaded"), ITEMS);
}

#[test]
fn a_signal_just_before_the_load_waits_until_all_can_be_saved() {
    for signal in [Signal::SIGTERM, Signal::SIGUSR1] {
        let saved = Saved::items();
        let held = Held::start(&saved, &saved.launch);
        held.server.signal(signal);
        let (mut server, _pipe) = held.release();
        assert!(server.wait().success());
        assert_eq!(saved.survivors("loaded"), ITEMS);
    }
}

#[test]
fn a_second_start_leaves_the_first_its_unix_socket() {
    let saved = Saved::items();
    let path = saved.scratch.path("socket");
    let launch = saved.launch.clone().flags("-v -s").arg(&path);
    let held = Held::start(&saved, &launch);
    launch.fails(CANNOT_RUN, &["error: "]);
    let (server, _pipe) = held.release();
    server.wait_for_log("is listening on");
    assert_serves(&mut Client::unix(path));
}
