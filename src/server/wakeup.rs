//! How commands reach the background threads while those sleep.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Ends the background threads' sleep early.
#[derive(Default)]
pub struct Alarm {
    /// How often it has rung, and whether the threads are to stop.
    state: Mutex<(u64, bool)>,
    changed: Condvar,
}

impl Alarm {
    pub fn ring(&self) {
        self.state.lock().0 += 1;
        self.changed.notify_all();
    }

    pub fn stop(&self) {
        self.state.lock().1 = true;
        self.changed.notify_all();
    }

    /// Takes steps until told to stop. Each says how long to sleep before the next.
    pub fn repeat(&self, mut step: impl FnMut() -> Duration) {
        let mut state = self.state.lock();
        while let seen @ (_, false) = *state {
            let pause = parking_lot::MutexGuard::unlocked(&mut state, &mut step);
            self.changed.wait_while_for(&mut state, |state| *state == seen, pause);
        }
    }
}
