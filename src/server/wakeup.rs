//! How a command, or the stop, reaches the background threads while they sleep.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use parking_lot::Mutex;

use crate::timeout::within;

/// Ends the background threads' sleep early. It has a channel to each, with room for one signal.
#[derive(Default)]
pub struct Wakeup {
    threads: Mutex<Vec<SyncSender<()>>>,
    steps: Arc<Steps>,
}

#[derive(Default)]
struct Steps {
    running: AtomicUsize,
    are_held: AtomicBool,
}

/// One background thread's end of the [`Wakeup`].
pub struct Sleeper(Receiver<()>, Arc<Steps>);

impl Wakeup {
    pub fn subscribe(&self) -> Sleeper {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.threads.lock().push(sender);
        Sleeper(receiver, self.steps.clone())
    }

    pub fn wake(&self) {
        for thread in self.threads.lock().iter() {
            // If its channel is full, the thread is about to wake anyway.
            let _ = thread.try_send(());
        }
    }

    /// Lets no further step begin, and says whether the last has ended in time. If not, they all go on.
    pub async fn hold(&self, timeout: Duration) -> bool {
        self.steps.are_held.store(true, SeqCst);
        let last_steps = async {
            while self.steps.running.load(SeqCst) > 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let is_held = within(timeout, last_steps).await.is_some();
        if !is_held {
            self.release();
        }
        is_held
    }

    pub fn release(&self) {
        self.steps.are_held.store(false, SeqCst);
        self.wake();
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
            let Steps { running, are_held } = &*self.1;
            running.fetch_add(1, SeqCst);
            let pause = if are_held.load(SeqCst) { Duration::MAX } else { step() };
            running.fetch_sub(1, SeqCst);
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
