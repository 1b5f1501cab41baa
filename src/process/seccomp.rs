//! Finding out whether a seccomp filter kills for using io_uring, without being killed for it.

use io_uring::{IoUring, Probe};
use nix::libc;
use nix::sys::prctl;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

/// Under a filter, a child makes each of io_uring's three system calls. No other thread may have been started.
pub fn kills_for_io_uring() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if status.lines().any(|line| line.split_whitespace().eq(["Seccomp:", "0"])) {
        return false;
    }
    #[allow(unsafe_code)]
    // SAFETY: no other thread has been started, so the child may do anything that the parent could.
    match unsafe { fork() } {
        Ok(ForkResult::Parent { child }) => matches!(waitpid(child, None), Ok(WaitStatus::Signaled(..))),
        Ok(ForkResult::Child) => {
            // Its death is no crash to keep a core of.
            let _ = prctl::set_dumpable(false);
            if let Ok(ring) = IoUring::new(1) {
                let _ = ring.submit();
                let _ = ring.submitter().register_probe(&mut Probe::new());
            }
            // SAFETY: it only ends the process, without flushing what the parent has buffered.
            unsafe { libc::_exit(0) }
        }
        Err(_) => false,
    }
}
