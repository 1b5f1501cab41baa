//! Listening sockets that a service manager has opened for us. They outlive the process, so clients wait
//! through a restart instead of being refused.

use std::os::fd::{FromRawFd, RawFd};

use anyhow::{Context, ensure};
use nix::libc;
use socket2::Socket;

/// systemd passes descriptors from this one on.
const FIRST: RawFd = 3;

/// Call it once, before the process has opened anything or forked.
#[allow(unsafe_code)]
pub fn inherited_sockets() -> anyhow::Result<Vec<Socket>> {
    let number = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    // A parent that was given sockets may have left the variables behind.
    let count =
        number("LISTEN_FDS").filter(|_| number("LISTEN_PID") == Some(std::process::id())).unwrap_or(0);
    let take = |descriptor: RawFd| {
        // SAFETY: setting a flag touches no memory, and fails if the descriptor isn't open.
        let is_open = unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) } == 0;
        ensure!(is_open, "LISTEN_FDS names descriptor {descriptor}, which isn't open");
        // SAFETY: it is open, it was handed to this process, and nothing else in it has taken it.
        let socket = unsafe { Socket::from_raw_fd(descriptor) };
        socket.r#type().with_context(|| format!("descriptor {descriptor} of LISTEN_FDS isn't a socket"))?;
        Ok(socket)
    };
    (FIRST..).take(count as usize).map(take).collect()
}
