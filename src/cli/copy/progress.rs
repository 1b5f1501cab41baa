//! What a copy has done so far: a line on the terminal while it runs, and the counts at its end.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, poll};
use parking_lot::Mutex;

use crate::service::escape::readable;
use crate::stats::Counter;

/// As a shell reports a command that SIGINT ended.
const INTERRUPTED: i32 = 130;
/// Often enough to look alive, and seldom enough to read.
const REDRAW_MILLIS: u8 = 200;
const CLEAR_LINE: &str = "\r\x1b[K";

/// Why an item that the source had was not copied.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum CopyFailure {
    TooLarge,
    NoMemory,
    KeyNotAddressable,
}

/// Why the target may lack items that were neither skipped nor failed, or have stale ones.
#[derive(Clone, Copy, PartialEq)]
pub enum Shortfall {
    ListMayBeShort,
    ListIsShort,
    Evicted(u64),
    Unguarded,
    GuardedLate,
    Flushed,
}

impl Shortfall {
    fn describe(self) -> String {
        const OLD_SOURCE: &str = "a memcached before 1.6.19 can miss keys that are read while it lists them";
        match self {
            Self::ListMayBeShort => {
                format!("warning: the list may be short, since {OLD_SOURCE}; a further listing found no more")
            }
            Self::ListIsShort => {
                format!("error: the list is short, since {OLD_SOURCE}; run the copy again for the rest")
            }
            Self::Unguarded => "warning: the target doesn't remember what its clients have changed, so a key that they \
                deleted there, or whose new value has gone, can be stale"
                .into(),
            Self::GuardedLate => "warning: the target has been full or upgraded, so a key that its clients deleted \
                before the copy began, or whose new value had gone by then, can be stale"
                .into(),
            Self::Flushed => {
                "warning: the target has been flushed, so nothing was copied after that; --overwrite copies all the same"
                    .into()
            }
            Self::Evicted(items) => {
                format!(
                    "warning: the target evicted {items} items during the copy; raise its -m to keep them all"
                )
            }
        }
    }
}

/// What has become of the listed items so far.
#[derive(Default)]
pub struct CopyCounts {
    pub listed: AtomicU64,
    pub copied: Counter,
    /// The target had the key.
    pub present: Counter,
    /// The source no longer had a value to copy.
    pub gone: Counter,
    /// How many failed in each way, and the first key that did.
    failures: Mutex<BTreeMap<CopyFailure, (u64, Vec<u8>)>>,
    shortfalls: Mutex<Vec<Shortfall>>,
}

impl CopyCounts {
    pub fn fail(&self, failure: CopyFailure, key: &[u8]) {
        self.failures.lock().entry(failure).or_insert_with(|| (0, key.into())).0 += 1;
    }

    pub fn note(&self, shortfall: Shortfall) {
        let mut shortfalls = self.shortfalls.lock();
        if !shortfalls.contains(&shortfall) {
            shortfalls.push(shortfall);
        }
    }

    /// Whether every item that the source had is known to have been copied or skipped.
    pub fn is_complete(&self) -> bool {
        self.failed() == 0 && !self.shortfalls.lock().contains(&Shortfall::ListIsShort)
    }

    fn failed(&self) -> u64 {
        self.failures.lock().values().map(|(count, _)| count).sum()
    }

    fn done(&self) -> u64 {
        self.copied.get() + self.present.get() + self.gone.get() + self.failed()
    }
}

/// The counts, shared with the thread that shows them.
pub struct CopyProgress {
    pub counts: CopyCounts,
    started: Instant,
    /// Whether the final counts have been printed. Whoever prints anything holds this lock.
    has_ended: Mutex<bool>,
    /// A file to remove if the copy is interrupted.
    pub unfinished: Mutex<Option<PathBuf>>,
}

impl CopyProgress {
    /// Starts the thread that draws it, and that ends the process on a signal. Call it before starting any
    /// other.
    pub fn start() -> io::Result<Arc<Self>> {
        let signals = crate::cli::signals::catch()?;
        let progress = Arc::new(Self {
            counts: CopyCounts::default(),
            started: Instant::now(),
            has_ended: Mutex::new(false),
            unfinished: Mutex::new(None),
        });
        let shared = progress.clone();
        std::thread::Builder::new().spawn(move || {
            while poll(&mut [PollFd::new(signals.as_fd(), PollFlags::POLLIN)], REDRAW_MILLIS) != Ok(1) {
                shared.draw();
            }
            let unfinished = shared.unfinished.lock();
            if let Some(path) = &*unfinished {
                let _ = std::fs::remove_file(path);
            }
            shared.end(unfinished.is_none());
            let _ = writeln!(io::stderr(), "error: interrupted");
            std::process::exit(INTERRUPTED);
        })?;
        Ok(progress)
    }

    fn draw(&self) {
        let has_ended = self.has_ended.lock();
        let listed = self.counts.listed.load(Relaxed);
        let done = self.counts.done();
        if !*has_ended && io::stderr().is_terminal() {
            let line = match done {
                0 => format!("listing keys: {listed}"),
                _ => format!("{done} of {listed} items ({}%)", done * 100 / listed.max(1)),
            };
            let _ = write!(io::stderr(), "{CLEAR_LINE}{line}");
        }
    }

    /// `is_kept` says that what was copied is there to be used, which it isn't in an unfinished file.
    pub fn end(&self, is_kept: bool) {
        let mut has_ended = self.has_ended.lock();
        if std::mem::replace(&mut *has_ended, true) {
            return;
        }
        let _ = write!(io::stderr(), "{}", if io::stderr().is_terminal() { CLEAR_LINE } else { "" });
        let counts = &self.counts;
        let copied = if is_kept { counts.copied.get() } else { 0 };
        let present = counts.present.get();
        let gone = counts.gone.get();
        let failed = counts.failed();
        let seconds = self.started.elapsed().as_secs_f64();
        let mut report =
            format!("copied {copied}, skipped {}, failed {failed} in {seconds:.1} s\n", present + gone);
        let unreached = counts.listed.load(Relaxed) - (copied + present + gone + failed);
        for (count, reason) in [
            (present, "skipped: the target had the key, or its clients had changed it"),
            (gone, "skipped: expired, deleted, flushed, changed or marked stale at the source"),
            (unreached, "not copied, since the copy broke off"),
        ] {
            if count > 0 {
                report += &format!("  {count} {reason}\n");
            }
        }
        for (failure, (count, key)) in &*counts.failures.lock() {
            let reason = match failure {
                CopyFailure::TooLarge => "too large for the target; raise its -I",
                CopyFailure::NoMemory => "the target is out of memory; raise its -m, or drop its -M",
                CopyFailure::KeyNotAddressable => {
                    "the key needs the binary protocol, which a server doesn't take"
                }
            };
            report += &format!("  {count} failed: {reason} (the first was {})\n", readable(key));
        }
        let _ = io::stdout().write_all(report.as_bytes());
        for shortfall in &*counts.shortfalls.lock() {
            let _ = writeln!(io::stderr(), "{}", shortfall.describe());
        }
    }
}
