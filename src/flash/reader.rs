//! How a worker gets its reads done: by a ring of its own, or by a pool of threads where there can be none.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};

use super::device::Buffer;
use super::log::Log;
use super::read::Read;
use super::ring::Ring;

/// Where a read's result goes.
pub struct Reply {
    pub sender: oneshot::Sender<Option<Buffer>>,
    /// Its buffer counts as in flight until the disk is done with it, even if nobody waits any more.
    pub _room: Arc<OwnedSemaphorePermit>,
}

#[derive(Default)]
pub struct ThreadPool {
    reads: Mutex<VecDeque<(Read, Reply)>>,
    has_work: Condvar,
}

impl ThreadPool {
    /// Each thread has one read in flight.
    pub fn spawn(self: &Arc<Self>, log: &Arc<Log>, threads: usize) -> io::Result<()> {
        for _ in 0..threads {
            let (pool, log) = (self.clone(), log.clone());
            std::thread::Builder::new().name("flash-reader".into()).spawn(move || pool.serve(&log))?;
        }
        Ok(())
    }

    fn serve(&self, log: &Log) {
        loop {
            let mut reads = self.reads.lock();
            self.has_work.wait_while(&mut reads, |reads| reads.is_empty());
            let Some((read, reply)) = reads.pop_front().filter(|(_, reply)| !reply.sender.is_closed()) else {
                continue;
            };
            drop(reads);
            let _ = reply.sender.send(log.complete(read));
        }
    }
}

pub struct LocalRing {
    ring: RefCell<Ring<Reply>>,
    has_work: Notify,
}

pub enum Reader {
    Ring(Rc<LocalRing>),
    Threads(Arc<ThreadPool>),
}

impl Reader {
    /// Starts the task that drives the ring, on this thread's runtime.
    pub(super) fn with_ring(log: Arc<Log>) -> io::Result<Self> {
        let ring = Ring::new(log)?;
        #[allow(unsafe_code)]
        // SAFETY: the descriptor is the ring's for life, and the task drops this before its share of the ring.
        let completions = unsafe { AsyncFd::register_with_interest(ring.as_raw_fd(), Interest::READABLE) }?;
        let local = Rc::new(LocalRing { ring: RefCell::new(ring), has_work: Notify::new() });
        tokio::task::spawn_local(Driver { completions, local: local.clone() }.run());
        Ok(Self::Ring(local))
    }

    pub(super) fn start(&self, read: Read, reply: Reply) {
        match self {
            Self::Ring(local) => {
                local.ring.borrow_mut().push(read, reply);
                local.has_work.notify_one();
            }
            Self::Threads(pool) => {
                pool.reads.lock().push_back((read, reply));
                pool.has_work.notify_one();
            }
        }
    }
}

/// It runs after the connections that are ready, so the reads of all of them go in one system call.
struct Driver {
    completions: AsyncFd<std::os::fd::RawFd>,
    local: Rc<LocalRing>,
}

impl Driver {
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
