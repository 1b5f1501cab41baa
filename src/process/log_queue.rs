//! The lines on their way to standard error. Whoever reads it may stop, and no worker may wait for that.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Past this the oldest lines are dropped, since the newest say why a server stopped.
const MAX_BYTES: usize = 1 << 20;

/// At the exit, a reader that has taken no line for this long isn't waited for.
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);

/// It isn't a channel, since it is bounded in bytes, drops from the old end, and must be known to
/// be empty at the exit.
struct QueueState {
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    /// Whether the writer's thread has been started.
    has_writer: bool,
    /// Lines wait for that thread, instead of going straight out.
    is_held: bool,
    /// That thread has taken a line, and may not have written it yet.
    is_writing: bool,
    dropped: u64,
}

static STATE: Mutex<QueueState> = Mutex::new(QueueState {
    lines: VecDeque::new(),
    bytes: 0,
    has_writer: false,
    is_held: false,
    is_writing: false,
    dropped: 0,
});
static HAS_LINES: Condvar = Condvar::new();
static HAS_WRITTEN: Condvar = Condvar::new();

/// Takes a whole line in each write. Until [`start_writer`], it goes straight to standard error.
pub struct LogQueue;

impl Write for LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = STATE.lock();
        if !state.has_writer && !state.is_held {
            return io::stderr().write(line);
        }
        state.lines.push_back(line.into());
        state.bytes += line.len();
        while state.bytes > MAX_BYTES
            && let Some(oldest) = state.lines.pop_front()
        {
            state.bytes -= oldest.len();
            state.dropped += 1;
        }
        HAS_LINES.notify_one();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        flush(EXIT_TIMEOUT)
    }
}

/// Waits until every line has been written, or the reader has taken none for so long.
pub fn flush(patience: Duration) -> io::Result<()> {
    if STATE.lock().is_held {
        start_writer()?;
    }
    let mut state = STATE.lock();
    while state.is_writing || !state.lines.is_empty() {
        if HAS_WRITTEN.wait_for(&mut state, patience).timed_out() {
            return Err(io::ErrorKind::TimedOut.into());
        }
    }
    Ok(())
}

/// Queues lines even before the writer has started. Clients wait during an upgrade, so it mustn't block on the log.
pub fn hold_until_writer() {
    STATE.lock().is_held = true;
}

/// Call it after any fork.
pub fn start_writer() -> io::Result<()> {
    if STATE.lock().has_writer {
        return Ok(());
    }
    std::thread::Builder::new().name("logger".into()).spawn(write_lines)?;
    STATE.lock().has_writer = true;
    Ok(())
}

pub fn dropped_lines() -> u64 {
    STATE.lock().dropped
}

fn write_lines() {
    let mut reported = 0;
    loop {
        let mut state = STATE.lock();
        state.is_writing = false;
        HAS_WRITTEN.notify_all();
        HAS_LINES.wait_while(&mut state, |state| state.lines.is_empty());
        let Some(line) = state.lines.pop_front() else { continue };
        state.bytes -= line.len();
        state.is_writing = true;
        let dropped = state.dropped;
        let has_caught_up = state.lines.is_empty();
        drop(state);
        // There is nowhere to report a failure.
        let _ = io::stderr().write_all(&line);
        if has_caught_up && dropped > reported {
            tracing::warn!(
                "{} lines were dropped, since the log wasn't read fast enough",
                dropped - reported
            );
            reported = dropped;
        }
    }
}
