//! Clients that hold memory and aren't moving. They are left alone until someone else needs it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// Bytes that a connection keeps from others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Held {
    /// Within `-m`: pinned and half-received values.
    pub in_transit: usize,
    /// Outside it: input and replies.
    pub buffered: usize,
}

#[derive(Default)]
struct Queue {
    last: u64,
    /// In the order in which they stalled.
    stalled: BTreeMap<u64, (Held, oneshot::Sender<()>)>,
}

#[derive(Default)]
pub struct Stalls {
    queue: Arc<Mutex<Queue>>,
    /// The buffers of all waiting connections, stalled or not, and how many connections have one.
    buffered: AtomicUsize,
    buffers: AtomicUsize,
}

/// A connection's place in the queue, until it is dropped.
pub struct Stalled {
    queue: Arc<Mutex<Queue>>,
    number: u64,
    /// Completes when the connection is to close.
    pub verdict: oneshot::Receiver<()>,
}

impl Stalls {
    pub fn buffered(&self) -> usize {
        self.buffered.load(Relaxed)
    }

    pub fn buffers(&self) -> usize {
        self.buffers.load(Relaxed)
    }

    /// Notes that one connection's buffers have gone from `old` to `new` bytes.
    pub fn rebuffer(&self, old: usize, new: usize) {
        self.buffered.fetch_add(new.wrapping_sub(old), Relaxed);
        self.buffers.fetch_add(usize::from(new > 0).wrapping_sub(usize::from(old > 0)), Relaxed);
    }

    pub fn join(&self, held: Held) -> Stalled {
        let ((close, verdict), mut queue) = (oneshot::channel(), self.queue.lock());
        queue.last += 1;
        let number = queue.last;
        queue.stalled.insert(number, (held, close));
        Stalled { queue: self.queue.clone(), number, verdict }
    }

    /// Closes those that have stalled longest, until about `wanted` is released. Says whether that
    /// was enough.
    pub fn reclaim(&self, mut wanted: Held) -> bool {
        let mut queue = self.queue.lock();
        let mut closing = Vec::new();
        for (&number, (held, _)) in &queue.stalled {
            if wanted == Held::default() {
                break;
            } else if wanted.in_transit.min(held.in_transit) > 0 || wanted.buffered.min(held.buffered) > 0 {
                wanted.in_transit = wanted.in_transit.saturating_sub(held.in_transit);
                wanted.buffered = wanted.buffered.saturating_sub(held.buffered);
                closing.push(number);
            }
        }
        let closing: Vec<_> =
            closing.into_iter().filter_map(|number| queue.stalled.remove(&number)).collect();
        drop(queue);
        closing.into_iter().for_each(|(_, close)| _ = close.send(()));
        wanted == Held::default()
    }
}

impl Drop for Stalled {
    fn drop(&mut self) {
        self.queue.lock().stalled.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_stalled_holders_go_first_and_no_more_than_are_needed() {
        let stalls = Stalls::default();
        let mut clients = [0, 10, 10, 10].map(|in_transit| stalls.join(Held { in_transit, buffered: 5 }));
        stalls.reclaim(Held { in_transit: 11, buffered: 0 });
        assert_eq!(
            clients.each_mut().map(|client| client.verdict.try_recv().is_ok()),
            [false, true, true, false]
        );
    }
}
