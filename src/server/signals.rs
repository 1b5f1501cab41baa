//! The signals that the server acts on. They stay blocked, and are read from a descriptor. So one that comes during a
//! load or an upgrade waits its turn, whereas a handler would be lost with the program that set it.

use std::io;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// With the last two, a write past the file size limit or to a closed pipe is an error like any other. An exec that fails
/// has stopped ignoring SIGPIPE.
const BLOCKED: [Signal; 7] = [
    Signal::SIGTERM,
    Signal::SIGINT,
    Signal::SIGHUP,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGXFSZ,
    Signal::SIGPIPE,
];

/// No other thread may have been started, since each takes its mask from the one that starts it.
pub fn block() -> io::Result<()> {
    Ok(SigSet::from_iter(BLOCKED).thread_block()?)
}

/// Reads some of the blocked signals. The others stay pending. Make it within a runtime.
pub struct Signals(AsyncFd<SignalFd>);

impl Signals {
    pub fn all() -> io::Result<Self> {
        Self::of(&BLOCKED)
    }

    pub fn stops() -> io::Result<Self> {
        Self::of(&[Signal::SIGTERM, Signal::SIGINT, Signal::SIGUSR1])
    }

    #[allow(unsafe_code)]
    fn of(signals: &[Signal]) -> io::Result<Self> {
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        let descriptor = SignalFd::with_flags(&signals.iter().copied().collect(), flags)?;
        // SAFETY: a `SignalFd` owns one descriptor for life, and nothing here lends it mutably.
        Ok(Self(unsafe { AsyncFd::register(descriptor) }?))
    }

    pub async fn next(&self) -> io::Result<Signal> {
        let read = |descriptor: &SignalFd| {
            let signal = descriptor.read_signal()?.ok_or(io::ErrorKind::WouldBlock)?;
            Ok(Signal::try_from(signal.ssi_signo as i32)?)
        };
        self.0.async_io(Interest::READABLE, read).await
    }
}
