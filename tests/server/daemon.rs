//! `-d`, `-P`, and telling systemd.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use nix::sys::signal::kill;
use nix::unistd::{Pid, getsid};

use crate::CANNOT_RUN;
use crate::items::assert_serves;
use crate::scratch::Scratch;
use crate::support::{PATIENCE, Server, Signal, wait_until};

/// The server that wrote this pid file, killed on drop.
pub struct Daemon(pub String);

impl Daemon {
    fn pid(&self) -> Option<Pid> {
        fs::read_to_string(&self.0).ok()?.trim().parse().ok().map(Pid::from_raw)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.pid().map(|pid| kill(pid, Signal::SIGKILL));
    }
}

#[test]
fn the_parent_exits_once_the_daemon_listens() {
    let scratch = Scratch::new();
    let daemon = Daemon(scratch.path("pid"));
    let mut parent = Server::with("-d -P").arg(&daemon.0).spawn();
    assert!(parent.wait().success());
    let (mut client, pid) = (parent.client(), daemon.pid().unwrap());
    assert_eq!(client.stat("pid"), pid.as_raw() as u64);
    assert_eq!(getsid(Some(pid)), Ok(pid));
    assert_eq!(fs::read_link(format!("/proc/{pid}/cwd")).unwrap(), Path::new("/"));

    kill(pid, Signal::SIGTERM).unwrap();
    wait_until("the pid file is removed", || !Path::new(&daemon.0).exists());
}

#[test]
fn the_parent_fails_if_the_daemon_cannot_listen_and_the_pid_file_stays_the_first_servers() {
    let scratch = Scratch::new();
    let pid_file = scratch.path("pid");
    let first = Server::with("-P").arg(&pid_file).start();
    let second = Server::with(&format!("-d -P {pid_file} -p {}", first.port()));
    second.fails(CANNOT_RUN, &[&format!("cannot listen on {}", first.address())]);
    assert_eq!(fs::read_to_string(&pid_file).unwrap(), format!("{}\n", first.pid()));
}

#[test]
fn debians_config_file_starts_a_daemon_that_logs_to_its_file() {
    let scratch = Scratch::new();
    let (daemon, log) = (Daemon(scratch.path("pid")), scratch.path("log"));
    let text = format!(
        "# Run as a daemon.\n-d\n\nlogfile {log}\n\n# -v\n-vv\n-m 64\n-p 11211\n-u nobody\n-l 127.0.0.1\n-P {}\n",
        daemon.0
    );
    let mut parent = Server::with("--config").arg(scratch.file("conf", text)).without_user().spawn();
    assert!(parent.wait().success());
    assert_serves(&mut parent.client());
    crate::support::wait_until("it is logged", || fs::read_to_string(&log).unwrap().contains("conn_new"));
}

#[test]
fn a_pid_file_that_cannot_be_written_is_only_a_warning() {
    let scratch = Scratch::new();
    let server = Server::with("-P").arg(scratch.path("missing/pid")).start();
    assert_serves(&mut server.client());
    assert!(server.stderr().contains("cannot write the pid file"));
}

#[test]
fn under_systemd_a_config_file_does_not_detach_it_and_it_says_when_it_is_ready() {
    let scratch = Scratch::new();
    let (daemon, path) = (Daemon(scratch.path("pid")), scratch.path("notify"));
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    let config = scratch.file("conf", format!("-d\n-P {}\n", daemon.0));
    let mut server = Server::with("--config").arg(config).env("NOTIFY_SOCKET", path).spawn();
    assert_eq!(hear(), "READY=1");
    assert_eq!(server.client().stat("pid"), server.pid().into());
    assert!(server.stop(Signal::SIGTERM).success());
    assert_eq!(hear(), "STOPPING=1");
}
