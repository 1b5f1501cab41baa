//! The running tier: the log with its threads, and the bounds on how much is read at once and for
//! how long.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::checkpoint::Checkpoint;
use super::device::{AlignedBuffer, BLOCK};
use super::format;
use super::log::Log;
use super::options::{READS_IN_FLIGHT, ReadMethod};
use super::reader::{ReadReply, Reader, ThreadPool};
use super::throttle::ReadThrottle;
use crate::cache::{LogLocation, Now};
use crate::stats::RecentTimes;
use crate::timeout::within;

/// From this size a read is large, and takes its room from the other share. It is the default `-I`.
const LARGE_READ: usize = 1 << 20;

/// A read that takes longer is a miss, so that a hung disk leaves a working RAM cache.
const READ_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a stop waits for the write buffers. The items in RAM are saved only afterwards, and a hung disk
/// mustn't use up the time that a supervisor allows for that.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

/// The log with its threads, as the sessions see it.
pub struct Flash {
    pub log: Arc<Log>,
    pub is_direct: bool,
    pub read_method: ReadMethod,
    pub read_times: Mutex<RecentTimes>,
    pool: Arc<ThreadPool>,
    /// The bytes that small reads and large ones may still take.
    room: [Arc<Semaphore>; 2],
    reads_in_flight: AtomicUsize,
    throttle: ReadThrottle,
}

/// What [`Flash::read_all`] brought, in the order asked for. It counts as in flight until it is dropped.
#[derive(Default)]
pub struct ReadResults {
    pub results: Vec<Option<AlignedBuffer>>,
    pub room: Option<Arc<OwnedSemaphorePermit>>,
}

/// Counts reads as waiting for the disk, until it is dropped.
struct QueueDepthGuard<'a>(&'a AtomicUsize, usize);

impl Drop for QueueDepthGuard<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Deref for Flash {
    type Target = Log;

    fn deref(&self) -> &Log {
        &self.log
    }
}

impl Flash {
    /// Whoever holds it must drive the log.
    pub fn without_threads(log: Arc<Log>) -> Self {
        Self {
            log,
            is_direct: false,
            read_method: ReadMethod::Threads,
            read_times: Mutex::default(),
            pool: Arc::default(),
            room: [(); 2].map(|()| Arc::new(Semaphore::new(READS_IN_FLIGHT))),
            reads_in_flight: AtomicUsize::new(0),
            throttle: ReadThrottle::default(),
        }
    }

    /// With `trims`, the writer first gives the files their sizes, which can take long.
    pub(super) fn spawn_threads(&self, readers: usize, trims: bool) -> io::Result<()> {
        let log = self.log.clone();
        thread::Builder::new().name("flash-writer".into()).spawn(move || {
            if trims {
                log.trim();
            }
            while log.wait_for_segment() {
                log.write_next();
            }
        })?;
        self.pool.spawn(&self.log, if self.read_method == ReadMethod::Threads { readers } else { 0 })
    }

    #[cfg(test)]
    pub fn serve_reads(&self, reads: usize) {
        self.pool.serve_here(reads, &self.log);
    }

    /// For the worker whose runtime this is called in.
    pub fn reader(&self) -> io::Result<Reader> {
        /// For each worker that can't have a ring, as under a low `ulimit -l`.
        const SPARE_THREADS: usize = 4;
        if self.read_method == ReadMethod::Ring {
            match Reader::with_ring(self.log.clone()) {
                Ok(reader) => return Ok(reader),
                Err(error) => {
                    tracing::info!("flash: a worker reads on threads, since it has no ring: {error}")
                }
            }
            self.pool.spawn(&self.log, SPARE_THREADS)?;
        }
        Ok(Reader::Threads(self.pool.clone()))
    }

    /// Reads places concurrently. A read that fails or times out gives nothing.
    pub async fn read_all(&self, reader: &Reader, locations: &[LogLocation], now: Now) -> ReadResults {
        let started = Instant::now();
        let bytes = locations.iter().map(|location| location.len as usize).sum::<usize>();
        let held = (bytes + locations.len() * 2 * BLOCK).min(READS_IN_FLIGHT);
        let room = self.room[usize::from(bytes >= LARGE_READ)].clone().acquire_many_owned(held as u32);
        let mut reads = ReadResults { results: locations.iter().map(|_| None).collect(), room: None };
        let Some(room) = self.unless_hung(room).await.and_then(Result::ok) else { return self.abort(reads) };
        let room = reads.room.insert(Arc::new(room));
        let _reservation = self.throttle.acquire(self, bytes as u64).await;

        let mut replies = Vec::new();
        for (at, read) in locations.iter().map(|&location| self.begin_read(location)).enumerate() {
            if read.extents.is_empty() {
                reads.results[at] = Some(read.into_bytes());
            } else {
                let (sender, receiver) = oneshot::channel();
                reader.start(read, ReadReply { sender, _room: room.clone() });
                replies.push((at, receiver));
            }
        }
        self.reads_in_flight.fetch_add(replies.len(), Relaxed);
        let _in_flight = QueueDepthGuard(&self.reads_in_flight, replies.len());
        let from_disk = async {
            // The last is likely to finish last, so the task is woken about once.
            for (at, receiver) in replies.into_iter().rev() {
                reads.results[at] = receiver.await.ok().flatten();
            }
        };
        // Even a slow disk reads 50 MB a second.
        let timeout = READ_TIMEOUT + Duration::from_micros(bytes as u64 / 50);
        if within(timeout, from_disk).await.is_none() {
            return self.abort(reads);
        }
        self.read_times.lock().record(locations.len() as u32, started.elapsed(), now.secs);
        reads
    }

    /// Waits as long as the disk goes on finishing reads. A hung one never gives their room back.
    async fn unless_hung<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        let mut wait = std::pin::pin!(wait);
        loop {
            let progress = self.counts.extstore_bytes_read.get();
            match within(READ_TIMEOUT, &mut wait).await {
                Some(result) => return Some(result),
                None if self.counts.extstore_bytes_read.get() == progress
                    && self.reads_in_flight.load(Relaxed) == 0 =>
                {
                    return None;
                }
                None => {}
            }
        }
    }

    fn abort(&self, reads: ReadResults) -> ReadResults {
        let unfinished = reads.results.iter().filter(|read| read.is_none()).count();
        self.counts.get_aborted_extstore.add_shared(unfinished as u64);
        self.warn(format_args!("a read took over {READ_TIMEOUT:?}, and counts as a miss"));
        reads
    }

    /// Reads and writes that wait for the disk.
    pub fn queued(&self) -> usize {
        self.reads_in_flight.load(Relaxed) + self.backlog()
    }

    pub fn buffer_bytes(&self) -> u64 {
        let reading: usize = self.room.iter().map(|room| READS_IN_FLIGHT - room.available_permits()).sum();
        self.write_buffer_bytes() + reading as u64
    }

    /// Writes out what is buffered. Unless it is for an upgrade, it ties the files to the restart file that will hold the
    /// result.
    pub fn stop(&self, is_upgrade: bool) -> anyhow::Result<Checkpoint> {
        self.close();
        anyhow::ensure!(self.wait_until_written(STOP_TIMEOUT), "the disk has stopped taking writes");
        let mut stop_id = format::StopId::default();
        getrandom::fill(&mut stop_id)?;
        Ok(if is_upgrade { self.hand_over() } else { self.checkpoint(stop_id)? })
    }
}
