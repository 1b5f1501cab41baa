//! Ends `top` cleanly in two cases. A signal would otherwise leave the terminal in raw mode, and a terminal that has
//! gone away would make the reader of keys spin.

use std::io;
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ratatui::crossterm::{ExecutableCommand, cursor};

pub fn restore_terminal() -> io::Result<()> {
    ratatui::try_restore()?;
    io::stdout().execute(cursor::Show).map(drop)
}

/// Call it before any other thread is started, so that none takes the signals.
pub fn watch() -> io::Result<()> {
    let signals = crate::cli::signals::catch()?;
    let terminal = io::stdout();
    std::thread::Builder::new().spawn(move || {
        // A hang-up is reported without being asked for.
        let mut waits = [
            PollFd::new(signals.as_fd(), PollFlags::POLLIN),
            PollFd::new(terminal.as_fd(), PollFlags::empty()),
        ];
        while poll(&mut waits, PollTimeout::NONE) == Err(Errno::EINTR) {}
        // The lock keeps another frame from being drawn.
        let _last_frame = terminal.lock();
        std::process::exit(restore_terminal().is_err().into());
    })?;
    Ok(())
}
