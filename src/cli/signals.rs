//! The signals that end or suspend a subcommand. Each has something to clean up first, so it takes them on a thread.

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;

/// Returns a descriptor that becomes readable at SIGTERM, SIGINT or SIGHUP. Call it before any other thread
/// is started, so that none takes the signals.
pub fn catch() -> nix::Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    signals.thread_block()?;
    SignalFd::new(&signals)
}

/// Those by which a terminal suspends a job.
fn suspending() -> SigSet {
    SigSet::from_iter([Signal::SIGTSTP, Signal::SIGTTOU])
}

/// Makes Ctrl-Z wait for [`allow_suspension`]. Call it before any other thread is started.
pub fn defer_suspension() -> nix::Result<()> {
    suspending().thread_block()
}

pub fn allow_suspension() -> nix::Result<()> {
    suspending().thread_unblock()
}
