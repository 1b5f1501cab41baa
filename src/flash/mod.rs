//! The SSD tier: a log of the items that RAM has evicted, and the threads that do its I/O.

mod device;
#[cfg(any(test, feature = "internals"))]
pub mod fake;
mod format;
mod geometry;
mod log;
mod pacing;

use std::collections::VecDeque;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

pub use self::device::Buffer;
pub use self::geometry::Geometry;
pub use self::log::{Break, Checkpoint, Log};

use self::device::{BLOCK, Device, Disk};
use self::pacing::Pacing;
use crate::cache::Place;

/// The most bytes that reads may be waiting for at once.
pub const READS_IN_FLIGHT: usize = 16 << 20;

/// A read that takes longer is a miss, so that a hung disk leaves a working RAM cache.
const READ_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Options {
    pub files: Vec<(PathBuf, u64)>,
    /// Files and devices that hold something else may be overwritten.
    pub claims: bool,
    pub segment_len: u64,
    pub page_len: Option<u64>,
    pub min_item_size: usize,
    /// Each has one read in flight.
    pub read_threads: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            files: Vec::new(),
            claims: false,
            segment_len: 4 << 20,
            page_len: None,
            min_item_size: 0,
            read_threads: 16,
        }
    }
}

impl Options {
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
        let (log, resumed) = Log::open(devices, self.options.geometry()?, checkpoint, getrandom::u32()?)
            .context("cannot write to ext_path")?;
        match resumed {
            Err(reason) if checkpoint.is_some() => tracing::warn!("flash starts empty: {reason}"),
            Err(reason) => tracing::info!("flash starts empty: {reason}"),
            Ok(()) => {}
        }
        log.min_item_size.store(self.options.min_item_size, Relaxed);
        let flash = Flash { is_direct, ..Flash::without_threads(Arc::new(log)) };
        flash.spawn_threads(self.options.read_threads)?;
        Ok((flash, resumed))
    }
}

struct Read {
    place: Place,
    reply: oneshot::Sender<Option<Buffer>>,
    _in_flight: OwnedSemaphorePermit,
}

#[derive(Default)]
struct ReadQueue {
    reads: Mutex<VecDeque<Read>>,
    has_work: Condvar,
}

pub struct Flash {
    pub log: Arc<Log>,
    pub is_direct: bool,
    queue: Arc<ReadQueue>,
    in_flight: Arc<Semaphore>,
    pacing: Pacing,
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
            queue: Arc::default(),
            in_flight: Arc::new(Semaphore::new(READS_IN_FLIGHT)),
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
        for _ in 0..readers {
            let (log, queue) = (self.log.clone(), self.queue.clone());
            thread::Builder::new().name("flash-reader".into()).spawn(move || serve_reads(&log, &queue))?;
        }
        Ok(())
    }

    /// Reads places concurrently. A read that fails or times out gives nothing.
    pub async fn read_all(&self, places: &[Place]) -> Vec<Option<Buffer>> {
        let _room = self.pacing.book(self, places.iter().map(|place| u64::from(place.len)).sum()).await;
        let mut results: Vec<_> = places.iter().map(|&place| self.log.read_buffered(place)).collect();
        let from_disk = async {
            let mut replies = Vec::new();
            for (at, &place) in places.iter().enumerate().filter(|&(at, _)| results[at].is_none()) {
                let bytes = (place.len as usize + 2 * BLOCK).min(READS_IN_FLIGHT) as u32;
                let Ok(permit) = self.in_flight.clone().acquire_many_owned(bytes).await else { break };
                let (reply, receiver) = oneshot::channel();
                self.queue.reads.lock().push_back(Read { place, reply, _in_flight: permit });
                self.queue.has_work.notify_one();
                replies.push((at, receiver));
            }
            // The last is likely to finish last, so the task is woken about once.
            for (at, receiver) in replies.into_iter().rev() {
                results[at] = receiver.await.ok().flatten();
            }
        };
        if tokio::time::timeout(READ_TIMEOUT, from_disk).await.is_err() {
            self.counts
                .get_aborted_extstore
                .add_shared(results.iter().filter(|read| read.is_none()).count() as u64);
            self.warn(format_args!("a read took over {READ_TIMEOUT:?}, and counts as a miss"));
        }
        results
    }

    /// Reads and writes that wait for the disk.
    pub fn queued(&self) -> usize {
        self.queue.reads.lock().len() + self.backlog().0
    }

    pub fn buffer_bytes(&self) -> u64 {
        self.backlog().1 + (READS_IN_FLIGHT - self.in_flight.available_permits()) as u64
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

fn serve_reads(log: &Log, queue: &ReadQueue) {
    loop {
        let mut reads = queue.reads.lock();
        queue.has_work.wait_while(&mut reads, |reads| reads.is_empty());
        let Some(read) = reads.pop_front().filter(|read| !read.reply.is_closed()) else { continue };
        drop(reads);
        let _ = read.reply.send(log.read(read.place));
    }
}
