//! The log's segments while they are in memory.
//!
//! A record is appended in two steps. Its place is *reserved* under the log's lock, and then it is summed and
//! copied in with that lock released. Whoever needs those bytes meanwhile waits for the copy, which waits for
//! nothing.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, RwLock, RwLockReadGuard};

use super::device::AlignedBuffer;
use super::format::RecordHeader;
use crate::cache::{LogLocation, Now, RECORD_ALIGN};

/// The most bytes that are copied under one hold of a buffer's lock.
const COPY_STEP: usize = 64 << 10;

/// One segment of the log, until it has been written.
pub(super) struct WriteBuffer {
    pub position: u64,
    pub place: u32,
    bytes: RwLock<AlignedBuffer>,
    /// The places that have been reserved and not yet filled.
    unfilled: Mutex<Vec<Range<u64>>>,
    filled: Condvar,
}

impl WriteBuffer {
    pub fn new(position: u64, place: u32, bytes: AlignedBuffer) -> Self {
        Self { position, place, bytes: bytes.into(), unfilled: Mutex::default(), filled: Condvar::new() }
    }

    fn offset(&self, position: u64) -> usize {
        (position - self.position) as usize
    }

    /// Zeroes all from a position on, and returns how much that is.
    pub fn pad(&self, from: u64) -> u64 {
        let padding = &mut self.bytes.write()[self.offset(from)..];
        padding.fill(0);
        padding.len() as u64
    }

    pub fn wait_until_filled(&self, wanted: Range<u64>) {
        let overlaps = |place: &Range<u64>| place.start < wanted.end && wanted.start < place.end;
        self.filled.wait_while(&mut self.unfilled.lock(), |unfilled| unfilled.iter().any(overlaps));
    }

    pub fn read(&self, from: u64, into: &mut [u8]) {
        for (at, part) in (self.offset(from)..).step_by(COPY_STEP).zip(into.chunks_mut(COPY_STEP)) {
            part.copy_from_slice(&self.bytes.read()[at..][..part.len()]);
        }
    }

    /// For a segment that has been sealed.
    pub fn whole(&self) -> RwLockReadGuard<'_, AlignedBuffer> {
        self.wait_until_filled(0..u64::MAX);
        self.bytes.read()
    }

    pub fn into_bytes(self) -> AlignedBuffer {
        self.bytes.into_inner()
    }
}

/// A record's place, in the buffers that it lies in. If it is dropped unfilled, the record fails its checks.
pub(super) struct Allocation {
    place: Range<u64>,
    buffers: Vec<Arc<WriteBuffer>>,
}

impl Allocation {
    pub fn new(place: Range<u64>) -> Self {
        Self { place, buffers: Vec::new() }
    }

    /// Takes in the next buffer that it has bytes in.
    pub fn add(&mut self, buffer: Arc<WriteBuffer>) {
        buffer.unfilled.lock().push(self.place.clone());
        self.buffers.push(buffer);
    }

    pub fn location(&self) -> LogLocation {
        LogLocation { position: self.place.start, len: (self.place.end - self.place.start) as u32 }
    }

    pub fn fill<'a>(self, header: &RecordHeader, value: impl Iterator<Item = &'a [u8]>, salt: u32, now: Now) {
        let mut position = self.place.start;
        let mut buffers = &self.buffers[..];
        let mut put = |mut bytes: &[u8]| {
            while !bytes.is_empty() {
                let room = &mut buffers[0].bytes.write()[buffers[0].offset(position)..];
                let part = bytes.split_off(..bytes.len().min(room.len()).min(COPY_STEP)).unwrap_or_default();
                room[..part.len()].copy_from_slice(part);
                position += part.len() as u64;
                buffers = &buffers[usize::from(part.len() == room.len())..];
            }
        };
        let encoded = header.encode(self.place.start, salt, now);
        put(&encoded);
        value.for_each(&mut put);
        put(&[0; RECORD_ALIGN as usize][..header.record_len() - encoded.len() - header.value_len]);
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        for buffer in &self.buffers {
            buffer.unfilled.lock().retain(|place| *place != self.place);
            buffer.filled.notify_all();
        }
    }
}
