//! How a command, or the stop, reaches the background threads while they sleep.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use parking_lot::Mutex;

/// Ends the background threads' sleep early. It has a channel to each, with room for one signal.
#[derive(Default)]
pub struct Wakeup {
    threads: Mutex<Vec<SyncSender<()>>>,
}

/// One background thread's end of the [`Wakeup`].
pub struct Sleeper(Receiver<()>);

impl Wakeup {
    pub fn subscribe(&self) -> Sleeper {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.threads.lock().push(sender);
        Sleeper(receiver)
    }

    pub fn wake(&self) {
        for thread in self.threads.lock().iter() {
            // If its channel is full, the thread is about to wake anyway.
            let _ = thread.try_send(());
        }
    }

    /// Closes the channels, which ends every [`Sleeper::repeat`].
    pub fn stop(&self) {
        self.threads.lock().clear();
    }
}

impl Sleeper {
    /// Takes steps until the server stops. Each step says how long to sleep before the next.
    pub fn repeat(self, mut step: impl FnMut() -> Duration) {
        loop {
            let pause = step();
            if self.0.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signal_during_a_step_ends_the_sleep_after_it() {
        let wakeup = Wakeup::default();
        let mut steps = 0;
        wakeup.subscribe().repeat(|| {
            steps += 1;
            if steps < 3 {
                wakeup.wake()
            } else {
                wakeup.stop()
            }
            Duration::MAX
        });
        assert_eq!(steps, 3);
    }
}
