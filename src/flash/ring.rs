//! Reads through io_uring, which one thread submits and reaps without waiting for any.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use io_uring::{IoUring, Probe, opcode, types};

use super::device::AlignedBuffer;
use super::log::Log;
use super::read::{Extent, ReadRequest};

/// The most reads that the kernel has at once. It is more than any one disk needs to be kept busy.
const DEPTH: usize = 256;

/// Each read carries a `T`, which comes back with its result.
///
/// While the kernel has a read, its buffer lies in `in_flight`, and nothing looks at it or frees it.
pub struct ReadRing<T> {
    ring: IoUring,
    log: Arc<Log>,
    in_flight: Vec<Option<(ReadRequest, T)>>,
    vacant: Vec<usize>,
    waiting: VecDeque<(ReadRequest, T)>,
}

impl<T> ReadRing<T> {
    /// Fails where the kernel is too old, or a container or a sysctl forbids io_uring.
    pub fn new(log: Arc<Log>) -> io::Result<Self> {
        // From Linux 5.19 on, a completion needn't interrupt a worker that is busy.
        let ring = IoUring::builder().setup_coop_taskrun().build(DEPTH as u32);
        let ring = ring.or_else(|_| IoUring::new(DEPTH as u32))?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        // A filter may allow a ring to be made, and not to be used.
        ring.submit()?;
        if !probe.is_supported(opcode::Read::CODE) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let in_flight = std::iter::repeat_with(|| None).take(DEPTH).collect();
        Ok(Self { ring, log, in_flight, vacant: (0..DEPTH).collect(), waiting: VecDeque::new() })
    }

    /// The read must have an extent left.
    pub fn push(&mut self, read: ReadRequest, tag: T) {
        self.waiting.push_back((read, tag));
    }

    /// Hands the kernel what has been pushed, in one call. Says whether it took all that it was given.
    pub fn submit(&mut self) -> bool {
        while !self.waiting.is_empty()
            && let Some(number) = self.vacant.pop()
        {
            let (read, _) = self.in_flight[number].insert(self.waiting.pop_front().expect("it isn't empty"));
            let Extent { device, offset, in_buffer } = read.extents.last().expect("it has an extent");
            let file = self.log.devices[*device].descriptor(*offset, in_buffer.len());
            let bytes = &mut read.buffer[in_buffer.clone()];
            let entry =
                opcode::Read::new(types::Fd(file), bytes.as_mut_ptr(), bytes.len() as u32).offset(*offset);
            #[allow(unsafe_code)]
            // SAFETY: the bytes never move, and stay untouched in `in_flight` until their completion
            // is reaped. If the ring is dropped first they are leaked. `log` keeps the file open.
            let pushed = unsafe { self.ring.submission().push(&entry.build().user_data(number as u64)) };
            pushed.expect("the queue has a place for every number");
        }
        if !self.ring.submission().is_empty() {
            // If the kernel is short of memory, the entries stay in the queue for the next call.
            let _ = self.ring.submit();
        }
        self.ring.submission().is_empty()
    }

    /// Gives `done` each read that has ended, with nothing if it failed.
    pub fn reap(&mut self, mut done: impl FnMut(T, Option<AlignedBuffer>)) {
        for completion in self.ring.completion() {
            let number = completion.user_data() as usize;
            let (read, tag) = self.in_flight[number].take().expect("a number completes once");
            self.vacant.push(number);
            let outcome = match usize::try_from(completion.result()) {
                Ok(len) if read.extents.last().is_some_and(|extent| extent.in_buffer.len() == len) => Ok(()),
                Ok(_) => Err(io::ErrorKind::UnexpectedEof.into()),
                Err(_) => Err(io::Error::from_raw_os_error(-completion.result())),
            };
            match self.log.finish_extent(read, outcome) {
                Some(read) if !read.extents.is_empty() => self.waiting.push_front((read, tag)),
                read => done(tag, read.map(ReadRequest::into_bytes)),
            }
        }
    }
}

#[cfg(test)]
impl ReadRing<()> {
    /// Reads one place, and waits for it.
    pub fn read(&mut self, location: crate::cache::LogLocation) -> Option<AlignedBuffer> {
        let read = self.log.begin_read(location);
        let mut result = None;
        if read.extents.is_empty() {
            return Some(read.into_bytes());
        }
        self.push(read, ());
        while result.is_none() {
            self.submit();
            let _ = self.ring.submit_and_wait(1);
            self.reap(|(), bytes| result = Some(bytes));
        }
        result.flatten()
    }
}

/// It is readable when there is something to reap.
impl<T> AsRawFd for ReadRing<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}

impl<T> Drop for ReadRing<T> {
    fn drop(&mut self) {
        // Closing the ring doesn't wait for the disk, which may still write to these.
        for (read, _) in self.in_flight.drain(..).flatten() {
            std::mem::forget(read.buffer);
        }
    }
}
