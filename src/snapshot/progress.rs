//! Saying how far a long save or load has got.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::log_target::NOTICE;

/// An operator who watches the log sees that it isn't stuck, and a quick save says nothing.
const INTERVAL: Duration = Duration::from_secs(2);

pub struct Progress {
    verb: &'static str,
    /// The bytes so far, and when it last said so.
    state: Mutex<(usize, Instant)>,
}

impl Progress {
    pub fn new(verb: &'static str) -> Self {
        Self { verb, state: Mutex::new((0, Instant::now())) }
    }

    pub fn add(&self, len: usize) {
        let (bytes, last_told) = &mut *self.state.lock();
        *bytes += len;
        if last_told.elapsed() >= INTERVAL {
            *last_told = Instant::now();
            tracing::info!(target: NOTICE, "{} {} MiB so far", self.verb, *bytes >> 20);
        }
    }
}
