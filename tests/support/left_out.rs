//! Parts of tests that this machine can't run. They are named, and never passed over in silence.

use std::io::Write;

/// If it hasn't, this says that `what` is left out, or fails where `LEAVE_NOTHING_OUT` is set.
pub fn has_io_uring(what: &str) -> bool {
    let Err(error) = io_uring::IoUring::new(1).and_then(|ring| ring.submit()) else { return true };
    let line = format!("LEFT OUT: {what}, since io_uring can't be used: {error}");
    assert!(std::env::var_os("LEAVE_NOTHING_OUT").is_none(), "{line}");
    // Unlike `eprintln`, this is shown though the test passes.
    writeln!(std::io::stderr(), "{line}").expect("write to stderr");
    false
}
