//! Checking an image's pages, and moving them between the arena and a file, on all cores.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::sync::Arc;
use std::thread;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::libc::off_t;
use nix::sys::uio::{preadv, pwritev};
use parking_lot::Mutex;

use super::format::ShardRecord;
use super::memory::tmpfs_size;
use super::progress::Progress;
use crate::cache::{Chain, EXTENT_PAGES, PAGE, Page, Pool, punch_hole};
use crate::checksum::checksum;

pub fn cores() -> usize {
    /// Memory and disks are busy with this many.
    const ENOUGH: usize = 16;
    thread::available_parallelism().map_or(1, usize::from).min(ENOUGH)
}

/// Does the jobs, beginning each in its turn. None begins after one has failed.
pub fn in_parallel<T>(
    threads: usize,
    jobs: impl ExactSizeIterator<Item = T> + Send,
    work: impl Fn(T) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let threads = threads.min(jobs.len());
    let queue = Mutex::new(Ok(jobs));
    let next = || queue.lock().as_mut().ok()?.next();
    let serve = || {
        if let Err(error) = std::iter::from_fn(next).try_for_each(&work) {
            *queue.lock() = Err(error);
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            // One that can't be started leaves its share to the others.
            let _ = thread::Builder::new().spawn_scoped(scope, serve);
        }
        serve();
    });
    queue.into_inner().map(drop)
}

/// A `filter_map` of the jobs that keeps their order. `pages` is their size in all, which decides the threads.
pub fn map_tables<T: Send, U: Send>(
    jobs: Vec<T>,
    pages: usize,
    work: impl Fn(T) -> Option<U> + Sync,
) -> Vec<U> {
    /// A thread's start costs about as much as the bookkeeping of so many.
    const PAGES_PER_THREAD: usize = 8192;
    let mut results: Vec<_> = jobs.iter().map(|_| None).collect();
    let threads = cores().min(pages / PAGES_PER_THREAD);
    let _ = in_parallel(threads, jobs.into_iter().zip(&mut results), |(job, result)| {
        *result = work(job);
        Ok(())
    });
    results.into_iter().flatten().collect()
}

/// The checksum of each page of each list.
pub fn checksums<'a>(lists: impl Iterator<Item = &'a [Page]>) -> Vec<Vec<u32>> {
    let lists: Vec<_> = lists.collect();
    let mut sums: Vec<_> = lists.iter().map(|pages| vec![0; pages.len()]).collect();
    let jobs = lists.iter().zip(&mut sums);
    let jobs: Vec<_> = jobs
        .flat_map(|(pages, sums)| pages.chunks(EXTENT_PAGES).zip(sums.chunks_mut(EXTENT_PAGES)))
        .collect();
    let _ = in_parallel(cores(), jobs.into_iter(), |(pages, sums)| {
        pages.iter().zip(sums).for_each(|(page, sum)| *sum = checksum(0, &page[..]));
        Ok(())
    });
    sums
}

/// A page, and its number in the file.
pub type Placed<'a> = (u32, &'a mut Page);

/// The part of a file that has an image's pages. While it exists, a file on a disk bypasses the page cache, which would
/// copy the pages once more and hold them twice.
pub struct PageFile<'a> {
    file: &'a File,
    start: u64,
    is_memory: bool,
    progress: Progress,
}

fn is_next(page: &Placed, next: &Placed) -> bool {
    page.0.checked_add(1) == Some(next.0)
}

impl<'a> PageFile<'a> {
    pub fn new(file: &'a File, start: u64, verb: &'static str) -> Self {
        let is_memory = tmpfs_size(file).is_some();
        let page_file = Self { file, start, is_memory, progress: Progress::new(verb) };
        page_file.set_direct(!is_memory);
        page_file
    }

    /// Where that can't be done, it is only slower.
    fn set_direct(&self, is_direct: bool) {
        let _ = fcntl(self.file, FcntlArg::F_SETFL(if is_direct { OFlag::O_DIRECT } else { OFlag::empty() }));
    }

    /// Goes on through the page cache where direct I/O refuses, as it does after a call that was cut short.
    fn directly(&self, mut call: impl FnMut() -> nix::Result<usize>) -> nix::Result<usize> {
        match call() {
            Err(Errno::EINVAL) => {
                self.set_direct(false);
                call()
            }
            result => result,
        }
    }

    fn threads(&self) -> usize {
        /// A disk wants several requests at a time, however few the cores.
        const FOR_DISK: usize = 8;
        if self.is_memory { cores() } else { cores().max(FOR_DISK) }
    }

    fn bytes_of(&self, first: u32, pages: usize) -> Range<u64> {
        let start = self.start + u64::from(first) * PAGE as u64;
        start..start + (pages * PAGE) as u64
    }

    pub fn punch(&self, first: u32, pages: usize) {
        punch_hole(self.file, self.bytes_of(first, pages));
    }

    /// Writes them in about their order. If the file is memory, those of `spent` are not held twice.
    pub fn write(&self, pages: &mut [Placed], spent: Option<&Pool>) -> io::Result<()> {
        in_parallel(self.threads(), pages.chunks_mut(EXTENT_PAGES), |job| {
            job.chunk_by(is_next).try_for_each(|run| self.write_run(run))?;
            if let Some(pool) = spent.filter(|_| self.is_memory) {
                pool.discard(job.iter_mut().map(|(_, page)| &mut **page));
            }
            self.progress.add(job.len() * PAGE);
            Ok(())
        })
    }

    fn write_run(&self, run: &[Placed]) -> io::Result<()> {
        let Range { start, end } = self.bytes_of(run[0].0, run.len());
        let mut parts: Vec<_> = run.iter().map(|(_, page)| IoSlice::new(&page[..])).collect();
        let (mut parts, mut at) = (&mut parts[..], start);
        while at < end {
            let len = self.directly(|| pwritev(self.file, parts, at as off_t))?;
            if len == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut parts, len);
            at += len as u64;
        }
        Ok(())
    }

    /// Reads tables into pages that it takes from a pool, even beyond its limit. It takes them as it goes, so that a
    /// file that is memory is never held twice. A table that the pool has no room for lacks some.
    pub fn read_into(&self, pool: &Arc<Pool>, tables: &[ShardRecord]) -> (Vec<Chain>, io::Result<()>) {
        let places = tables.iter().enumerate();
        let places = places.flat_map(|(table, record)| {
            record.pages.iter().zip(0..).map(move |(&number, at)| (number, table, at))
        });
        let mut places: Vec<(u32, usize, usize)> = places.collect();
        places.sort_unstable();
        let slots: Vec<Vec<_>> =
            tables.iter().map(|record| record.pages.iter().map(|_| None).collect()).collect();
        let done = Mutex::new((slots, Ok(())));
        let _ = in_parallel(self.threads(), places.chunks(EXTENT_PAGES), |job| {
            let mut pages = pool.take_many(job.len());
            let mut placed: Vec<_> = job.iter().map(|&(number, ..)| number).zip(&mut pages).collect();
            let read = self.read(&mut placed);
            let (slots, outcome) = &mut *done.lock();
            *outcome = std::mem::replace(outcome, Ok(())).and(read);
            job.iter().zip(pages).for_each(|(&(_, table, at), page)| slots[table][at] = Some(page));
            Ok(())
        });
        let (slots, outcome) = done.into_inner();
        let chain = |pages: Vec<Option<Page>>| Chain::of(pages.into_iter().flatten().collect(), pool.clone());
        (slots.into_iter().map(chain).collect(), outcome)
    }

    /// Reads all that can be read, and gives an error if that isn't all. A file that is memory frees those pages.
    pub fn read(&self, pages: &mut [Placed]) -> io::Result<()> {
        pages.sort_unstable_by_key(|&(number, _)| number);
        let mut outcome = Ok(());
        for run in pages.chunk_by_mut(is_next).flat_map(|run| run.chunks_mut(EXTENT_PAGES)) {
            outcome = outcome.and(self.read_run(run));
            if self.is_memory {
                self.punch(run[0].0, run.len());
            }
            self.progress.add(run.len() * PAGE);
        }
        outcome
    }

    fn read_run(&self, run: &mut [Placed]) -> io::Result<()> {
        let Range { start: mut at, end } = self.bytes_of(run[0].0, run.len());
        let mut parts: Vec<_> = run.iter_mut().map(|(_, page)| IoSliceMut::new(&mut page[..])).collect();
        let mut parts = &mut parts[..];
        while at < end {
            let len = self.directly(|| preadv(self.file, parts, at as off_t))?;
            if len == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            IoSliceMut::advance_slices(&mut parts, len);
            at += len as u64;
        }
        Ok(())
    }
}

impl Drop for PageFile<'_> {
    fn drop(&mut self) {
        self.set_direct(false);
    }
}
