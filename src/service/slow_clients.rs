//! Clients that have held memory for a while. They are left alone until someone else needs it, and then
//! the slowest are closed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::cache::{DecompressJob, OwnedValue, PinCost, Upload};

/// Bytes that a client moves in a second.
pub type Throughput = usize;

/// A client that is slower than this has *stalled*, and gives way to anyone.
pub const STALLED: Throughput = 16 << 10;

/// The throughput that a client is credited with until it is measured, and at most. Only those under half of
/// it give way, so clients that merely share a busy network never close each other.
pub const HEALTHY: Throughput = 1 << 20;

/// What a connection keeps from others, apart from the values that it is being sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeldMemory {
    /// Within `-m`: the pages of its upload.
    pub uploaded: usize,
    pub has_permit: bool,
    /// Outside it: input and replies.
    pub buffered: usize,
}

impl HeldMemory {
    pub fn buffers(buffered: usize) -> Self {
        Self { buffered, ..Self::default() }
    }
}

impl From<&Upload> for HeldMemory {
    fn from(upload: &Upload) -> Self {
        let (buffered, uploaded) = upload.held_bytes();
        Self { uploaded, has_permit: upload.has_permit(), buffered }
    }
}

/// For a value that has been uploaded, and not yet stored.
impl From<&OwnedValue> for HeldMemory {
    fn from(value: &OwnedValue) -> Self {
        let buffered = value.as_value().rest.len();
        Self { uploaded: value.as_value().byte_len() - buffered, has_permit: value.has_permit(), buffered }
    }
}

impl From<&DecompressJob> for HeldMemory {
    fn from(job: &DecompressJob) -> Self {
        let (buffered, uploaded) = job.held_bytes();
        Self { uploaded, has_permit: false, buffered }
    }
}

impl std::ops::Add for HeldMemory {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            uploaded: self.uploaded + other.uploaded,
            has_permit: self.has_permit || other.has_permit,
            buffered: self.buffered + other.buffered,
        }
    }
}

/// A slow client, as it last described itself.
pub struct SlowClient {
    pub throughput: Throughput,
    pub held: HeldMemory,
    pub pins: Vec<PinCost>,
}

impl SlowClient {
    /// What it takes of the share for values in flight.
    fn in_flight(&self) -> usize {
        let uploaded = if self.held.has_permit { 0 } else { self.held.uploaded };
        uploaded + self.pins.iter().map(PinCost::bytes).sum::<usize>()
    }
}

/// Each client with the means to close it, numbered in the order in which they joined.
type SlowClientList = BTreeMap<u64, (SlowClient, oneshot::Sender<()>)>;

/// The connections that hold memory while they wait for their clients. Only those that have held it
/// for a while are listed, so healthy traffic never takes the list's lock.
#[derive(Default)]
pub struct SlowClients {
    list: Arc<Mutex<SlowClientList>>,
    next_number: AtomicU64,
    /// The buffers of all waiting connections, slow or not, and how many connections have one.
    buffered: AtomicUsize,
    buffers: AtomicUsize,
}

/// A connection's place in the list, until it is dropped.
pub struct Registration {
    list: Arc<Mutex<SlowClientList>>,
    number: u64,
    /// Completes when the connection is to close.
    pub closing: oneshot::Receiver<()>,
}

impl SlowClients {
    pub fn buffered(&self) -> usize {
        self.buffered.load(Relaxed)
    }

    pub fn buffers(&self) -> usize {
        self.buffers.load(Relaxed)
    }

    /// Notes that one connection's buffers have gone from `old` to `new` bytes.
    pub fn resize_buffers(&self, old: usize, new: usize) {
        self.buffered.fetch_add(new.wrapping_sub(old), Relaxed);
        self.buffers.fetch_add(usize::from(new > 0).wrapping_sub(usize::from(old > 0)), Relaxed);
    }

    pub fn register(&self, client: SlowClient) -> Registration {
        let (close, closing) = oneshot::channel();
        let number = self.next_number.fetch_add(1, Relaxed);
        self.list.lock().insert(number, (client, close));
        Registration { list: self.list.clone(), number, closing }
    }

    /// Closes slow clients that hold values in flight, and says whether that released `bytes`.
    pub fn reclaim_in_flight(&self, bytes: usize, slower_than: Throughput) -> bool {
        self.reclaim(bytes, slower_than, SlowClient::in_flight)
    }

    /// Closes a slow client that has a permit, and says whether there was one.
    pub fn reclaim_permit(&self, slower_than: Throughput) -> bool {
        self.reclaim(1, slower_than, |client| client.held.has_permit.into())
    }

    /// A buffer is small, so only those of stalled clients are taken.
    pub fn reclaim_buffers(&self, bytes: usize) -> bool {
        self.reclaim(bytes, STALLED, |client| client.held.buffered)
    }

    fn reclaim(
        &self,
        mut wanted: usize,
        slower_than: Throughput,
        held_by: impl Fn(&SlowClient) -> usize,
    ) -> bool {
        if wanted == 0 {
            return true;
        }
        let mut list = self.list.lock();
        let slow = list.iter().filter(|(_, (client, _))| client.throughput < slower_than);
        let mut candidates: Vec<_> = slow
            .map(|(&number, (client, _))| (client.throughput, number, held_by(client)))
            .filter(|&(.., held)| held > 0)
            .collect();
        candidates.sort_unstable();
        for (_, number, held) in candidates {
            if wanted > 0
                && let Some((_, close)) = list.remove(&number)
            {
                wanted = wanted.saturating_sub(held);
                let _ = close.send(());
            }
        }
        wanted == 0
    }
}

impl Registration {
    pub fn update(&self, client: SlowClient) {
        if let Some((old, _)) = self.list.lock().get_mut(&self.number) {
            *old = client;
        }
    }

    pub fn set_throughput(&self, throughput: Throughput) {
        if let Some((client, _)) = self.list.lock().get_mut(&self.number) {
            client.throughput = throughput;
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.list.lock().remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slowest_holders_go_first_and_no_more_than_are_needed() {
        let slow = SlowClients::default();
        let mut clients = [(0, 0), (5, 10), (1, 10), (5, 10), (2, 10)].map(|(throughput, uploaded)| {
            let held = HeldMemory { uploaded, ..HeldMemory::default() };
            slow.register(SlowClient { throughput, held, pins: Vec::new() })
        });
        assert!(slow.reclaim_in_flight(21, 6) && !slow.reclaim_in_flight(1, 5));
        let closed = clients.each_mut().map(|client| client.closing.try_recv().is_ok());
        assert_eq!(closed, [false, true, true, false, true]);
    }
}
