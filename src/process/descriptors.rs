//! Descriptors that pass from one program to the next.

use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::libc;

/// Takes ownership of a descriptor that the program was started with. Call it before any is [set to be inherited](set_inherited).
#[allow(unsafe_code)]
pub fn take(descriptor: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: reading the flags touches no memory, and fails if the descriptor isn't open.
    let flags = unsafe { libc::fcntl(descriptor, libc::F_GETFD) };
    // Whatever this program has opened or taken closes on exec, but for the three standard ones.
    if flags != 0 || descriptor <= libc::STDERR_FILENO {
        return Err(io::Error::other(format!("descriptor {descriptor} wasn't passed to this program")));
    }
    // SAFETY: it is open, and by its flags nothing else in this program owns it.
    let taken = unsafe { OwnedFd::from_raw_fd(descriptor) };
    set_inherited(&taken, false).map(|()| taken)
}

pub fn set_inherited(descriptor: impl AsFd, is_inherited: bool) -> io::Result<()> {
    let flags = if is_inherited { FdFlag::empty() } else { FdFlag::FD_CLOEXEC };
    Ok(fcntl(descriptor, FcntlArg::F_SETFD(flags)).map(drop)?)
}
