//! Listening sockets that a service manager has opened for us. They outlive the process, so clients wait
//! through a restart instead of being refused.

use std::os::fd::RawFd;

use anyhow::Context;
use socket2::Socket;

use super::descriptors;

/// systemd passes descriptors from this one on.
const FIRST: RawFd = 3;

/// Call it once, before the process has opened anything or forked.
pub fn inherited_sockets() -> anyhow::Result<Vec<Socket>> {
    let number = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    // A parent that was given sockets may have left the variables behind.
    let count =
        number("LISTEN_FDS").filter(|_| number("LISTEN_PID") == Some(std::process::id())).unwrap_or(0);
    let take = |descriptor: RawFd| {
        let taken = descriptors::take(descriptor).ok();
        let socket = Socket::from(
            taken.with_context(|| format!("LISTEN_FDS names descriptor {descriptor}, which isn't open"))?,
        );
        socket.r#type().with_context(|| format!("descriptor {descriptor} of LISTEN_FDS isn't a socket"))?;
        Ok(socket)
    };
    (FIRST..).take(count as usize).map(take).collect()
}
