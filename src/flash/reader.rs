//! How a worker gets its reads done: by a ring of its own, or by a pool of threads where there can be none.

use std::cell::RefCell;
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};

use super::device::AlignedBuffer;
use super::log::Log;
use super::read::ReadRequest;
use super::ring::ReadRing;

/// Where a read's result goes.
pub struct ReadReply {
    pub sender: oneshot::Sender<Option<AlignedBuffer>>,
    /// Its buffer counts as in flight until the disk is done with it, even if nobody waits any more.
    pub _room: Arc<OwnedSemaphorePermit>,
}

/// Threads that make blocking reads for all workers. The queue needs no bound of its own, since each read in
/// it holds a share of the bytes in flight.
pub struct ThreadPool {
    sender: Sender<(ReadRequest, ReadReply)>,
    receiver: Receiver<(ReadRequest, ReadReply)>,
}

impl Default for ThreadPool {
    fn default() -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded();
        Self { sender, receiver }
    }
}

impl ThreadPool {
    /// Each thread has one read in flight.
    pub fn spawn(&self, log: &Arc<Log>, threads: usize) -> io::Result<()> {
        for _ in 0..threads {
            let reads = self.receiver.clone();
            let log = log.clone();
            std::thread::Builder::new().name("flash-reader".into()).spawn(move || serve(reads, &log))?;
        }
        Ok(())
    }

    /// Stands in for the threads, for up to so many reads.
    #[cfg(test)]
    pub fn serve_here(&self, reads: usize, log: &Log) {
        serve(self.receiver.try_iter().take(reads), log);
    }
}

fn serve(reads: impl IntoIterator<Item = (ReadRequest, ReadReply)>, log: &Log) {
    for (read, reply) in reads {
        // Its client may have gone, or its time run out, while it was queued.
        if !reply.sender.is_closed() {
            let _ = reply.sender.send(log.complete(read));
        }
    }
}

/// A worker's ring, shared between its connections and the task that drives it.
pub struct LocalRing {
    ring: RefCell<ReadRing<ReadReply>>,
    has_work: Notify,
}

/// One worker's way to the disk.
pub enum Reader {
    Ring(Rc<LocalRing>),
    Threads(Arc<ThreadPool>),
}

impl Reader {
    /// Starts the task that drives the ring, on this thread's runtime.
    pub(super) fn with_ring(log: Arc<Log>) -> io::Result<Self> {
        let ring = ReadRing::new(log)?;
        #[allow(unsafe_code)]
        // SAFETY: the descriptor is the ring's for life, and the task drops this before its share of the
        // ring.
        let completions = unsafe { AsyncFd::register_with_interest(ring.as_raw_fd(), Interest::READABLE) }?;
        let local = Rc::new(LocalRing { ring: RefCell::new(ring), has_work: Notify::new() });
        tokio::task::spawn_local(RingDriver { completions, local: local.clone() }.run());
        Ok(Self::Ring(local))
    }

    pub(super) fn start(&self, read: ReadRequest, reply: ReadReply) {
        match self {
            Self::Ring(local) => {
                local.ring.borrow_mut().push(read, reply);
                local.has_work.notify_one();
            }
            Self::Threads(pool) => {
                // The pool has a receiver itself, so this can't fail.
                let _ = pool.sender.send((read, reply));
            }
        }
    }
}

/// It runs after the connections that are ready, so the reads of all of them go in one system call.
struct RingDriver {
    completions: AsyncFd<std::os::fd::RawFd>,
    local: Rc<LocalRing>,
}

impl RingDriver {
    async fn run(self) {
        /// How soon a submission that the kernel had no memory for is tried again.
        const RETRY: Duration = Duration::from_millis(1);
        loop {
            let is_submitted = {
                let mut ring = self.local.ring.borrow_mut();
                ring.reap(|reply, bytes| _ = reply.sender.send(bytes));
                ring.submit()
            };
            tokio::select! {
                biased;
                () = self.local.has_work.notified() => {}
                Ok(mut ready) = self.completions.readable() => ready.clear_ready(),
                () = async { tokio::time::sleep(RETRY).await }, if !is_submitted => {}
            }
        }
    }
}
