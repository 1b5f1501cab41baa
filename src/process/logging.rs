//! The log, on standard error, at a verbosity that can change while serving.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

use super::log_queue::LogQueue;
use crate::log_target::NOTICE;

static VERBOSITY: AtomicU32 = AtomicU32::new(0);
static IS_JSON: AtomicBool = AtomicBool::new(false);

pub fn set_verbosity(level: u32) {
    VERBOSITY.store(level, Relaxed);
}

pub fn start(verbosity: u32, as_json: bool) {
    set_verbosity(verbosity);
    IS_JSON.store(as_json, Relaxed);
    let filter = dynamic_filter_fn(|event, _| {
        let most =
            [Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE][VERBOSITY.load(Relaxed).min(3) as usize];
        *event.level() <= most || event.target() == NOTICE
    });
    // Reporting a failed write to standard error on standard error would panic.
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| LogQueue)
        .with_target(false)
        .with_ansi(false)
        .log_internal_errors(false);
    let lines = if as_json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    let subscriber = tracing_subscriber::registry().with(lines.with_filter(filter));
    tracing::subscriber::set_global_default(subscriber).expect("the log starts once");
}

/// Says why the process is about to exit, whether or not the log has started.
pub fn fatal(problem: std::fmt::Arguments) {
    if IS_JSON.load(Relaxed) {
        tracing::error!("{problem}");
    } else {
        let _ = LogQueue.write_all(format!("error: {problem}\n").as_bytes());
    }
}

/// Lets the last lines out, if anyone is reading them.
pub fn flush() {
    let _ = LogQueue.flush();
}

/// A thread that panicked may have left a shard half changed, so nothing may go on serving.
pub fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let _ = LogQueue.write_all(format!("fatal: this is a bug in embercache, which {panic}\n").as_bytes());
        flush();
        std::process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    use nix::sys::resource::{Resource, setrlimit};

    /// Runs itself again as the process that panics.
    #[test]
    fn a_panic_in_any_thread_ends_the_process_with_a_message() {
        const CHILD: &str = "EMBERCACHE_TEST_PANICS";
        if std::env::var_os(CHILD).is_some() {
            setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
            super::abort_on_panic();
            return drop(std::thread::spawn(|| panic!("on purpose")).join());
        }
        let mut again = Command::new(std::env::current_exe().unwrap());
        let child = again.arg("a_panic_in_any_thread").env(CHILD, "1").output().unwrap();
        assert_eq!(child.status.signal(), Some(nix::libc::SIGABRT));
        assert!(String::from_utf8_lossy(&child.stderr).contains("fatal: this is a bug in embercache"));
    }
}
