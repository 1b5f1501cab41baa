//! The log: records are appended to a buffer, and full buffers go to the disk as whole segments.
//!
//! It has no threads. [`Log::write_next`] and [`Log::read`] block, and [`super::Flash`] calls them
//! on threads of its own.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::device::{BLOCK, Buffer, Device};
use super::format::{self, Head, StopId};
use super::geometry::Geometry;
use crate::cache::{FlashLog, Item, Now, Place, RECORD_ALIGN, Record};
use crate::stats::{Counter, counters};

/// One is being filled while the others wait for the disk. When all wait, items are dropped.
const WRITE_BUFFERS: usize = 4;

/// An item with fewer seconds left isn't worth a write.
const SHORTEST_LIFE: u32 = 5;

counters! {
    FlashCounts {
        get_extstore,
        get_aborted_extstore,
        badcrc_from_extstore,
        extstore_page_allocs,
        extstore_page_evictions,
        extstore_objects_read,
        extstore_objects_written,
        extstore_objects_dropped,
        extstore_bytes_read,
        extstore_bytes_written,
        extstore_io_errors,
    }
}

/// What a restart needs to go on with a log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub stop_id: StopId,
    pub salt: u32,
    pub floor: u64,
    pub head: u64,
    pub geometry: Geometry,
}

/// Why a log doesn't go on from where it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Break {
    #[error("no restart file describes it")]
    NoCheckpoint,
    #[error("its files, or ext_path, ext_wbuf_size or ext_page_size, have changed")]
    Changed,
    /// So clients may have changed any item, and the whole restart file is out of date.
    #[error("a server has used it since the restart file was written")]
    UsedSince,
}

struct Segment {
    position: u64,
    buffer: Buffer,
}

#[derive(Default)]
struct Buffers {
    /// Where the next record goes. If there is no open segment, it is where one would start.
    head: u64,
    open: Option<Segment>,
    /// Oldest first. Each stays here, and readable, until it has been written.
    sealed: VecDeque<Arc<Segment>>,
    spare: Vec<Buffer>,
    allocated: usize,
    is_closed: bool,
}

pub struct Log {
    devices: Vec<Box<dyn Device>>,
    pub geometry: Geometry,
    salt: u32,
    floor: AtomicU64,
    buffers: Mutex<Buffers>,
    /// Signalled whenever `sealed` changes.
    changed: Condvar,
    pub min_item_size: AtomicUsize,
    pub counts: FlashCounts<Counter>,
    last_warning: Mutex<Option<Instant>>,
}

impl Log {
    /// Goes on from `checkpoint` if the devices were closed with it, and otherwise starts empty and
    /// says why. Either way the checkpoint can't be used again: the log is about to move on from it.
    pub fn open(
        devices: Vec<Box<dyn Device>>,
        geometry: Geometry,
        checkpoint: Option<&Checkpoint>,
        fresh_salt: u32,
    ) -> io::Result<(Self, Result<(), Break>)> {
        let marks = |checkpoint: &Checkpoint| {
            let mark = |ordinal: usize| {
                let mut header = Buffer::aligned(BLOCK);
                let is_read = devices[ordinal].read(&mut header, 0).is_ok();
                match format::decode_file_header(&header).filter(|_| is_read) {
                    Some(header) if header.stop_id != checkpoint.stop_id => Err(Break::UsedSince),
                    Some(header) if header.ordinal == Some(ordinal) => Ok(()),
                    _ => Err(Break::Changed),
                }
            };
            (0..devices.len()).filter_map(|ordinal| mark(ordinal).err()).max()
        };
        let resumed = checkpoint.ok_or(Break::NoCheckpoint).and_then(|saved| match marks(saved) {
            Some(reason) => Err(reason),
            None if saved.geometry != geometry || !saved.is_sound() => Err(Break::Changed),
            None => Ok(saved),
        });
        let (salt, floor, head) =
            resumed.map_or((fresh_salt, 0, 0), |saved| (saved.salt, saved.floor, saved.head));
        let log = Self {
            devices,
            geometry,
            salt,
            floor: AtomicU64::new(floor),
            buffers: Mutex::new(Buffers { head, ..Buffers::default() }),
            changed: Condvar::new(),
            min_item_size: AtomicUsize::new(0),
            counts: FlashCounts::default(),
            last_warning: Mutex::new(None),
        };
        log.write_headers(StopId::default())?;
        Ok((log, resumed.map(|_| ())))
    }

    fn write_headers(&self, stop_id: StopId) -> io::Result<()> {
        self.devices.iter().enumerate().try_for_each(|(ordinal, device)| {
            device.sync()?;
            device.write(&format::file_header(ordinal, stop_id), 0)?;
            device.sync()
        })
    }

    /// Sends the open segment on its way, and takes no more records.
    pub fn close(&self) {
        let mut buffers = self.buffers.lock();
        self.seal(&mut buffers);
        buffers.is_closed = true;
        self.changed.notify_all();
    }

    /// Marks a closed log whose segments have all been written as belonging to one restart file.
    pub fn checkpoint(&self, stop_id: StopId) -> io::Result<Checkpoint> {
        self.write_headers(stop_id)?;
        Ok(Checkpoint {
            stop_id,
            salt: self.salt,
            floor: self.floor(),
            head: self.head(),
            geometry: self.geometry.clone(),
        })
    }

    fn seal(&self, buffers: &mut Buffers) {
        if let Some(mut segment) = buffers.open.take() {
            segment.buffer[(buffers.head - segment.position) as usize..].fill(0);
            buffers.head = segment.position + self.geometry.segment_len;
            buffers.sealed.push_back(Arc::new(segment));
            self.changed.notify_all();
        }
    }

    /// Starts a segment if a buffer is free, dropping the page whose place on disk it will take.
    fn open_segment(&self, buffers: &mut Buffers) -> Option<Segment> {
        let Geometry { segment_len, page_len, .. } = self.geometry;
        let buffer = match buffers.spare.pop() {
            _ if buffers.is_closed => return None,
            Some(buffer) => buffer,
            None if buffers.allocated == WRITE_BUFFERS => return None,
            None => {
                buffers.allocated += 1;
                Buffer::aligned(segment_len as usize)
            }
        };
        self.counts.extstore_page_allocs.add_shared(buffers.head.is_multiple_of(page_len).into());
        if buffers.head - self.floor() >= self.geometry.capacity() {
            self.raise_floor();
        }
        Some(Segment { position: buffers.head, buffer })
    }

    /// Only under the lock of the buffers.
    fn raise_floor(&self) {
        self.floor.fetch_add(self.geometry.page_len, SeqCst);
        self.counts.extstore_page_evictions.add_shared(1);
    }

    /// Waits for a sealed segment. Returns false when the log is closed and there are no more.
    pub fn wait_for_segment(&self) -> bool {
        let mut buffers = self.buffers.lock();
        self.changed.wait_while(&mut buffers, |buffers| buffers.sealed.is_empty() && !buffers.is_closed);
        !buffers.sealed.is_empty()
    }

    /// Says whether every sealed segment was written before `patience` ran out.
    pub fn wait_until_written(&self, patience: Duration) -> bool {
        let mut buffers = self.buffers.lock();
        !self.changed.wait_while_for(&mut buffers, |buffers| !buffers.sealed.is_empty(), patience).timed_out()
    }

    /// Writes the oldest sealed segment, if there is one. If that fails, its records will fail
    /// their checks when they are read. Only one thread may call this.
    pub fn write_next(&self) -> bool {
        let Some(segment) = self.buffers.lock().sealed.front().cloned() else { return false };
        let (device, offset) = self.geometry.locate(segment.position);
        if let Err(error) = self.devices[device].write(&segment.buffer, offset) {
            self.counts.extstore_io_errors.add_shared(1);
            self.warn(format_args!("a write failed, and its items are lost: {error}"));
        }
        let mut buffers = self.buffers.lock();
        buffers.sealed.pop_front();
        buffers.spare.extend(Arc::into_inner(segment).map(|segment| segment.buffer));
        self.changed.notify_all();
        true
    }

    /// The part of a place that lies in its segment, which is all of any record.
    fn len_within_segment(&self, place: Place) -> usize {
        u64::from(place.len).min(self.geometry.segment_end(place.position) - place.position) as usize
    }

    /// Copies a place that is still in a write buffer.
    pub fn read_buffered(&self, place: Place) -> Option<Buffer> {
        let buffers = self.buffers.lock();
        let mut segments = buffers.sealed.iter().map(|segment| &**segment).chain(&buffers.open);
        let segment = segments.find(|segment| {
            (segment.position..segment.position + self.geometry.segment_len).contains(&place.position)
        })?;
        Some(
            segment.buffer[(place.position - segment.position) as usize..][..self.len_within_segment(place)]
                .into(),
        )
    }

    /// Reads a place that has left the write buffers, with one aligned read.
    pub fn read(&self, place: Place) -> Option<Buffer> {
        let ((device, offset), len) = (self.geometry.locate(place.position), self.len_within_segment(place));
        let lead = offset as usize % BLOCK;
        let mut buffer = Buffer::aligned((lead + len).next_multiple_of(BLOCK));
        if let Err(error) = self.devices[device].read(&mut buffer, offset - lead as u64) {
            self.counts.extstore_io_errors.add_shared(1);
            self.warn(format_args!("a read failed, and counts as a miss: {error}"));
            return None;
        }
        self.counts.extstore_bytes_read.add_shared(buffer.len() as u64);
        Some(buffer.narrowed(lead, len))
    }

    /// Checks what was read from a record's place.
    pub fn record<'a>(&self, bytes: &'a [u8], position: u64) -> Option<Record<'a>> {
        let record = format::decode(bytes, position, self.salt);
        self.counts.extstore_objects_read.add_shared(1);
        // Below the floor, a newer segment may rightly have taken its place.
        if record.is_none() && position >= self.floor() {
            self.counts.badcrc_from_extstore.add_shared(1);
            self.warn(format_args!("a record failed its checksum, and counts as a miss"));
        }
        record
    }

    /// Shows `visit` each record that starts in `bytes`, which were read from `position`, passing over
    /// damage. Returns the position to read from next.
    pub fn each_head(&self, bytes: &[u8], position: u64, mut visit: impl FnMut(u64, Head)) -> u64 {
        let ends_segment = position + bytes.len() as u64 == self.geometry.segment_end(position);
        let end =
            if ends_segment { bytes.len() } else { bytes.len().saturating_sub(format::MAX_HEAD).max(1) };
        let mut at = 0;
        while at < end {
            let head =
                bytes.get(at..).and_then(|bytes| format::decode_head(bytes, position + at as u64, self.salt));
            let len = head
                .as_ref()
                .map_or(RECORD_ALIGN as usize, |head| format::record_len(head.key.len(), head.value_len));
            head.into_iter().for_each(|head| visit(position + at as u64, head));
            at += len;
        }
        position + at as u64
    }

    /// The segments that wait for the disk, and the bytes of all write buffers.
    pub fn backlog(&self) -> (usize, u64) {
        let buffers = self.buffers.lock();
        (buffers.sealed.len(), buffers.allocated as u64 * self.geometry.segment_len)
    }

    /// The bytes that can be appended before the disk has to take any.
    pub fn buffer_room(&self) -> u64 {
        let buffers = self.buffers.lock();
        let filled = buffers.open.as_ref().map_or(0, |open| buffers.head - open.position);
        (WRITE_BUFFERS - buffers.sealed.len()) as u64 * self.geometry.segment_len - filled
    }

    /// Logs at most one line in ten seconds. The counters tell the rest.
    pub fn warn(&self, problem: std::fmt::Arguments) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= Duration::from_secs(10)) {
            *last = Some(Instant::now());
            drop(last);
            tracing::warn!("flash: {problem}");
        }
    }
}

impl Checkpoint {
    fn is_sound(&self) -> bool {
        let Self { floor, head, geometry, .. } = self;
        let is_aligned = floor.is_multiple_of(geometry.page_len) && head.is_multiple_of(geometry.segment_len);
        is_aligned
            && self.stop_id != StopId::default()
            && *head < 1 << 62
            && head.checked_sub(*floor).is_some_and(|len| len <= geometry.capacity())
    }
}

impl FlashLog for Log {
    fn append(&self, item: &Item, now: Now) -> Option<Place> {
        let len = format::record_len(item.key().len(), item.value_len());
        let is_short_lived = item.meta().expiry.remaining(now).is_some_and(|left| left < SHORTEST_LIFE);
        if is_short_lived
            || len as u64 > self.geometry.segment_len
            || item.size() < self.min_item_size.load(Relaxed)
        {
            return None;
        }
        let buffers = &mut *self.buffers.lock();
        if buffers
            .open
            .as_ref()
            .is_some_and(|open| buffers.head + len as u64 > open.position + self.geometry.segment_len)
        {
            self.seal(buffers);
        }
        buffers.open = buffers.open.take().or_else(|| self.open_segment(buffers));
        let Some(segment) = &mut buffers.open else {
            self.counts.extstore_objects_dropped.add_shared(1);
            return None;
        };
        let position = buffers.head;
        format::encode(
            &mut segment.buffer[(position - segment.position) as usize..][..len],
            item,
            position,
            self.salt,
            now,
        );
        buffers.head += len as u64;
        self.counts.extstore_objects_written.add_shared(1);
        self.counts.extstore_bytes_written.add_shared(len as u64);
        Some(Place { position, len: len as u32 })
    }

    fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    fn head(&self) -> u64 {
        self.buffers.lock().head
    }

    fn page_len(&self) -> u64 {
        self.geometry.page_len
    }

    fn drop_page(&self, floor: u64) {
        let buffers = self.buffers.lock();
        if floor == self.floor() && floor + self.geometry.page_len < buffers.head {
            self.raise_floor();
        }
    }
}
