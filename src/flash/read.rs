//! Reading from the log: where a place's bytes are, and whether they are what was written.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::device::{AlignedBuffer, BLOCK};
use super::format::{self, RecordHeader};
use super::log::Log;
use super::write_buffer::WriteBuffer;
use crate::cache::{ClassIds, ItemRecord, LogLocation, RECORD_ALIGN};

/// A signal can interrupt a read or cut it short, and then the next try succeeds.
const TRIES: u8 = 3;

/// The most that [`Log::scan`] reads at a time.
pub(super) const WINDOW: u64 = 1 << 20;

/// A part of a read that has to come from a disk. All of it is aligned for direct I/O.
pub struct Extent {
    pub device: usize,
    pub offset: u64,
    pub in_buffer: Range<usize>,
}

/// A read that is under way. What was still in the write buffers is in it already.
pub struct ReadRequest {
    pub buffer: AlignedBuffer,
    /// What is left to do, from the last to the first. Only a record that crosses segments has several.
    pub extents: Vec<Extent>,
    wanted: Range<usize>,
    failures: u8,
}

impl Log {
    /// Whatever lies in a region that has gone stays zero, and so fails its checks.
    pub fn begin_read(&self, LogLocation { position, len }: LogLocation) -> ReadRequest {
        let start = position / BLOCK as u64 * BLOCK as u64;
        let end = (position + u64::from(len)).next_multiple_of(BLOCK as u64);
        let mut buffer = AlignedBuffer::aligned((end - start) as usize);
        let mut extents = Vec::new();
        let mut from = start;
        while from < end {
            let to = self.geometry.segment_end(from).min(end);
            let in_buffer = (from - start) as usize..(to - start) as usize;
            let state = self.state.lock();
            let is_wanted =
                |segment: &&Arc<WriteBuffer>| segment.position == from - from % self.geometry.segment_len;
            let buffered = state.sealed.iter().chain(&state.open).find(is_wanted).cloned();
            let region = state.regions.kept.get(&(from / self.geometry.region_len));
            let place = region.filter(|_| from < state.head).map(|region| region.place);
            drop(state);
            if let Some(segment) = buffered {
                segment.wait_until_filled(position..position + u64::from(len));
                segment.read(from, &mut buffer[in_buffer]);
            } else if let Some(place) = place {
                let (device, offset) = self.geometry.locate(place, from);
                extents.push(Extent { device, offset, in_buffer });
            }
            from = to;
        }
        extents.reverse();
        let lead = (position - start) as usize;
        ReadRequest { buffer, extents, wanted: lead..lead + len as usize, failures: 0 }
    }

    /// Takes the outcome of a read's last extent. If it failed it is left to do again, and after
    /// [`TRIES`] failures this gives nothing.
    pub fn finish_extent(&self, mut read: ReadRequest, outcome: io::Result<()>) -> Option<ReadRequest> {
        if let Err(error) = outcome {
            read.failures += 1;
            if read.failures < TRIES {
                return Some(read);
            }
            self.counts.extstore_io_errors.add_shared(1);
            self.warn(format_args!("a read failed, and counts as a miss: {error}"));
            return None;
        }
        self.counts.extstore_bytes_read.add_shared(read.extents.pop()?.in_buffer.len() as u64);
        Some(read)
    }

    /// Does the rest of a read on this thread.
    pub fn complete(&self, mut read: ReadRequest) -> Option<AlignedBuffer> {
        while let Some(Extent { device, offset, in_buffer }) = read.extents.last() {
            let outcome = self.devices[*device].read(&mut read.buffer[in_buffer.clone()], *offset);
            read = self.finish_extent(read, outcome)?;
        }
        Some(read.into_bytes())
    }

    pub fn read(&self, location: LogLocation) -> Option<AlignedBuffer> {
        self.complete(self.begin_read(location))
    }

    /// Checks what was read from a record's place.
    pub fn record<'a>(&self, bytes: &'a [u8], position: u64) -> Option<ItemRecord<'a>> {
        let record = format::decode(bytes, position, self.salt);
        self.counts.extstore_objects_read.add_shared(1);
        // If one of its regions has gone, another may rightly have taken the place.
        let regions = position / self.geometry.region_len
            ..=(position + bytes.len() as u64 * 7 / 8) / self.geometry.region_len;
        if record.is_none()
            && regions.into_iter().all(|region| self.state.lock().regions.kept.contains_key(&region))
        {
            self.counts.badcrc_from_extstore.add_shared(1);
            self.warn(format_args!("a record failed its checksum, and counts as a miss"));
        }
        record
    }

    /// The first position from this one on that lies in a kept region with items of one of these classes.
    pub fn next_kept(&self, position: u64, classes: ClassIds) -> Option<u64> {
        let state = self.state.lock();
        let mut later = state.regions.kept.range(position / self.geometry.region_len..);
        let (number, _) = later.find(|(_, region)| region.classes.overlaps(classes))?;
        Some(position.max(number * self.geometry.region_len))
    }

    /// Up to `len` bytes from a position, for [`Log::each_record`].
    pub fn window(&self, position: u64, len: u64) -> LogLocation {
        LogLocation { position, len: len.min(self.geometry.segment_end(position) - position) as u32 }
    }

    /// Reads one window, and does [`Log::each_record`] with it. A window that can't be read is passed over.
    pub(super) fn scan(&self, position: u64, visit: impl FnMut(u64, RecordHeader, &[u8])) -> u64 {
        let window = self.window(position, WINDOW);
        let Some(bytes) = self.read(window) else { return position + u64::from(window.len) };
        self.each_record(&bytes, position, visit)
    }

    /// Shows `visit` each record that starts in a window, with its bytes as far as the window has them.
    /// It passes over damage, and returns the position to read from next.
    pub fn each_record<'a>(
        &self,
        bytes: &'a [u8],
        position: u64,
        mut visit: impl FnMut(u64, RecordHeader<'a>, &'a [u8]),
    ) -> u64 {
        let ends_segment = position + bytes.len() as u64 == self.geometry.segment_end(position);
        let end = if ends_segment {
            bytes.len()
        } else {
            bytes.len().saturating_sub(format::MAX_RECORD_HEADER).max(1)
        };
        let mut at = 0;
        while at < end {
            let record = bytes.get(at..).unwrap_or_default();
            let header = format::decode_header(record, position + at as u64, self.salt);
            if let Some(header) = header {
                visit(position + at as u64, header, record);
            }
            at += header.map_or(RECORD_ALIGN as usize, |header| header.record_len());
        }
        position + at as u64
    }
}

impl ReadRequest {
    pub fn into_bytes(self) -> AlignedBuffer {
        self.buffer.narrowed(self.wanted.start, self.wanted.len())
    }
}
