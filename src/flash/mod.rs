//! The flash tier: a log of the items that RAM has evicted. The cache keeps its index (`cache/shard/flash.rs`).
//!
//! ```text
//! evictions --> write buffers --> writer thread --> pages in the files' slots
//!                    ^                                  |            |
//!                    '------------ compactor <----------'            '--> workers' rings, or reader threads
//! ```

mod budget;
mod checkpoint;
mod compaction;
mod device;
#[cfg(any(test, feature = "internals"))]
pub mod fake;
mod format;
mod geometry;
mod log;
mod pacing;
mod pages;
mod read;
mod reader;
mod ring;
#[cfg(test)]
mod tests;

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

pub use self::budget::WriteHistory;
pub use self::checkpoint::{Break, Checkpoint};
pub use self::compaction::{Compaction, Compactor};
pub use self::device::Buffer;
pub use self::geometry::Geometry;
pub use self::log::Log;
pub use self::pages::PageInfo;
pub use self::reader::Reader;
pub use self::ring::Ring;

use self::device::{BLOCK, Device, Disk};
use self::pacing::Pacing;
use self::reader::{Reply, ThreadPool};
use crate::cache::{Now, Place};
use crate::stats::{RecentTimes, counters};

/// The most bytes that reads may hold at once: this much for small ones, and as much again for large
/// ones, so that a crowd of the large can't hold up the small. An item that is larger still is read alone.
const READS_IN_FLIGHT: usize = 8 << 20;
const LARGE_READ: usize = 1 << 20;

/// A read that takes longer is a miss, so that a hung disk leaves a working RAM cache.
const READ_TIMEOUT: Duration = Duration::from_secs(2);

counters! {
    /// Those of plain `stats`.
    FlashCounts {
        get_extstore,
        get_aborted_extstore,
        badcrc_from_extstore,
        extstore_compact_lost,
        extstore_compact_rescues,
        extstore_compact_skipped,
        extstore_page_allocs,
        extstore_page_evictions,
        extstore_page_reclaims,
        extstore_objects_read,
        extstore_objects_written,
        extstore_objects_dropped,
        extstore_bytes_read,
        extstore_bytes_written,
        extstore_io_errors,
    }
}

counters! {
    /// Those of `stats flash`.
    OwnFlashCounts {
        /// The records of evicted items; and those, their moves and the padding of segments.
        new_bytes_written,
        disk_bytes_written,
        lost_to_budget,
        /// Too small, too large for the files, or about to expire.
        lost_unsuitable,
        pages_evicted_for_index,
    }
}

/// How workers read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadMethod {
    Ring,
    Threads,
}

impl ReadMethod {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ring => "io_uring",
            Self::Threads => "threads",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Options {
    pub files: Vec<(PathBuf, u64)>,
    /// Files and devices that hold something else may be overwritten.
    pub claims: bool,
    pub segment_len: u64,
    pub page_len: Option<u64>,
    pub min_item_size: usize,
    /// Without one, it is a ring if the kernel allows that.
    pub read_method: Option<ReadMethod>,
    pub read_threads: usize,
    /// Bytes a day.
    pub write_budget: Option<u64>,
    pub compaction: Compaction,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            files: Vec::new(),
            claims: false,
            segment_len: 4 << 20,
            page_len: None,
            min_item_size: 0,
            read_method: None,
            read_threads: 16,
            write_budget: None,
            compaction: Compaction::default(),
        }
    }
}

impl Options {
    /// The most that the tier's buffers take while no item is larger than one of them.
    pub fn buffer_limit(&self) -> u64 {
        log::WRITE_BUFFERS as u64 * self.segment_len + 2 * READS_IN_FLIGHT as u64 + compaction::WINDOW
    }

    pub fn geometry(&self) -> anyhow::Result<Geometry> {
        Geometry::new(
            &self.files.iter().map(|&(_, size)| size).collect::<Vec<_>>(),
            self.segment_len,
            self.page_len,
        )
    }
}

/// The files, opened and locked. What they hold is still as the last server left it.
pub struct Files {
    disks: Vec<Disk>,
    options: Options,
}

impl Files {
    pub fn open(options: &Options) -> anyhow::Result<Self> {
        let disks =
            options.files.iter().map(|(path, size)| Disk::open(path, *size, format::MAGIC, options.claims));
        Ok(Self { disks: disks.collect::<Result<_, _>>()?, options: options.clone() })
    }

    /// Starts the tier, and says whether it goes on from `checkpoint`.
    pub fn start(self, checkpoint: Option<&Checkpoint>) -> anyhow::Result<(Flash, Result<(), Break>)> {
        self.disks.iter().try_for_each(Disk::trim).context("cannot shorten ext_path")?;
        let is_direct = self.disks.iter().all(|disk| disk.is_direct);
        if !is_direct {
            tracing::warn!(
                "flash: the file system has no direct I/O, so the page cache will hold copies of items"
            );
        }
        let devices = self.disks.into_iter().map(|disk| Box::new(disk) as Box<dyn Device>).collect();
        let (log, resumed) = Log::open(
            devices,
            self.options.geometry()?,
            checkpoint,
            getrandom::u32()?,
            self.options.write_budget,
        )
        .context("cannot write to ext_path")?;
        match resumed {
            Err(reason) if checkpoint.is_some() => tracing::warn!("flash starts empty: {reason}"),
            Err(reason) => tracing::info!("flash starts empty: {reason}"),
            Ok(()) => {}
        }
        log.min_item_size.store(self.options.min_item_size, Relaxed);
        let log = Arc::new(log);
        let read_method = match self.options.read_method {
            Some(ReadMethod::Threads) => ReadMethod::Threads,
            asked => match Ring::<()>::new(log.clone()) {
                Ok(_) => ReadMethod::Ring,
                Err(error) => {
                    let line =
                        format_args!("flash: reading on threads, since io_uring can't be used: {error}");
                    if asked.is_some() {
                        tracing::warn!("{line}")
                    } else {
                        tracing::info!("{line}")
                    }
                    ReadMethod::Threads
                }
            },
        };
        let flash = Flash { is_direct, read_method, ..Flash::without_threads(log) };
        flash.spawn_threads(self.options.read_threads)?;
        Ok((flash, resumed))
    }
}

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
    pacing: Pacing,
}

/// What [`Flash::read_all`] brought, in the order asked for. It counts as in flight until it is dropped.
#[derive(Default)]
pub struct Reads {
    pub results: Vec<Option<Buffer>>,
    pub room: Option<Arc<OwnedSemaphorePermit>>,
}

/// Counts reads as waiting for the disk, until it is dropped.
struct InFlight<'a>(&'a AtomicUsize, usize);

impl Drop for InFlight<'_> {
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
            pacing: Pacing::default(),
        }
    }

    fn spawn_threads(&self, readers: usize) -> io::Result<()> {
        let log = self.log.clone();
        thread::Builder::new().name("flash-writer".into()).spawn(move || {
            while log.wait_for_segment() {
                log.write_next();
            }
        })?;
        self.pool.spawn(&self.log, if self.read_method == ReadMethod::Threads { readers } else { 0 })
    }

    /// For the worker whose runtime this is called in.
    pub fn reader(&self) -> io::Result<Reader> {
        match self.read_method {
            ReadMethod::Ring => Reader::with_ring(self.log.clone()),
            ReadMethod::Threads => Ok(Reader::Threads(self.pool.clone())),
        }
    }

    /// Reads places concurrently. A read that fails or times out gives nothing.
    pub async fn read_all(&self, reader: &Reader, places: &[Place], now: Now) -> Reads {
        let (started, bytes) = (Instant::now(), places.iter().map(|place| place.len as usize).sum::<usize>());
        let held = (bytes + places.len() * 2 * BLOCK).min(READS_IN_FLIGHT);
        let room = self.room[usize::from(bytes >= LARGE_READ)].clone().acquire_many_owned(held as u32);
        let mut reads = Reads { results: places.iter().map(|_| None).collect(), room: None };
        let Some(room) = self.unless_hung(room).await.and_then(Result::ok) else { return self.abort(reads) };
        let room = reads.room.insert(Arc::new(room));
        let _booking = self.pacing.book(self, bytes as u64).await;

        let mut replies = Vec::new();
        for (at, read) in places.iter().map(|&place| self.begin_read(place)).enumerate() {
            if read.extents.is_empty() {
                reads.results[at] = Some(read.into_bytes());
            } else {
                let (sender, receiver) = oneshot::channel();
                reader.start(read, Reply { sender, _room: room.clone() });
                replies.push((at, receiver));
            }
        }
        self.reads_in_flight.fetch_add(replies.len(), Relaxed);
        let _in_flight = InFlight(&self.reads_in_flight, replies.len());
        let from_disk = async {
            // The last is likely to finish last, so the task is woken about once.
            for (at, receiver) in replies.into_iter().rev() {
                reads.results[at] = receiver.await.ok().flatten();
            }
        };
        // Even a slow disk reads 50 MB a second.
        let timeout = READ_TIMEOUT + Duration::from_micros(bytes as u64 / 50);
        if tokio::time::timeout(timeout, from_disk).await.is_err() {
            return self.abort(reads);
        }
        self.read_times.lock().record(places.len() as u32, started.elapsed(), now.secs);
        reads
    }

    /// Waits as long as the disk goes on finishing reads. A hung one never gives their room back.
    async fn unless_hung<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        let mut wait = std::pin::pin!(wait);
        loop {
            let progress = self.counts.extstore_bytes_read.get();
            match tokio::time::timeout(READ_TIMEOUT, &mut wait).await {
                Ok(result) => return Some(result),
                Err(_)
                    if self.counts.extstore_bytes_read.get() == progress
                        && self.reads_in_flight.load(Relaxed) == 0 =>
                {
                    return None;
                }
                Err(_) => {}
            }
        }
    }

    fn abort(&self, reads: Reads) -> Reads {
        let unfinished = reads.results.iter().filter(|read| read.is_none()).count();
        self.counts.get_aborted_extstore.add_shared(unfinished as u64);
        self.warn(format_args!("a read took over {READ_TIMEOUT:?}, and counts as a miss"));
        reads
    }

    /// Reads and writes that wait for the disk.
    pub fn queued(&self) -> usize {
        self.reads_in_flight.load(Relaxed) + self.backlog().0
    }

    pub fn buffer_bytes(&self) -> u64 {
        let reading: usize = self.room.iter().map(|room| READS_IN_FLIGHT - room.available_permits()).sum();
        self.backlog().1 + reading as u64
    }

    /// Writes out what is buffered, and ties the files to the restart file that will hold the result.
    pub fn stop(&self) -> anyhow::Result<Checkpoint> {
        self.close();
        anyhow::ensure!(
            self.wait_until_written(Duration::from_secs(20)),
            "the disk has stopped taking writes"
        );
        let mut stop_id = format::StopId::default();
        getrandom::fill(&mut stop_id)?;
        Ok(self.checkpoint(stop_id)?)
    }
}
