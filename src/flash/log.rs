//! The log: records are appended to a buffer, and full buffers go to the disk as whole segments.
//!
//! It has no threads. [`Log::write_next`] blocks, and [`super::Flash`] calls it on a thread of its own.
//! When no place is free for a new region, the oldest region is dropped. The compactor works to forestall that.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use super::budget::WriteBudget;
use super::checkpoint::{Checkpoint, LogStart};
use super::counts::{FlashCounts, OwnFlashCounts};
use super::device::{AlignedBuffer, Device};
use super::format::{self, RecordHeader, StopId};
use super::geometry::Geometry;
use super::regions::{RegionInfo, RegionTable};
use super::write_buffer::{Allocation, WriteBuffer};
use crate::cache::{Appended, FlashLog, LogLocation, Now, Spill, Value};
use crate::rate_limit::RateLimit;
use crate::stats::Counter;

/// One is being filled while the others wait for the disk. When all wait, items are dropped. An item that
/// is larger than a buffer gets enough more for two of its kind, since one store may evict two.
pub(super) const WRITE_BUFFERS: usize = 4;

/// A record that doesn't fit in what is left of a segment starts the next, so that one read finds it.
/// That would waste too much if it is larger than this share of a segment, and then it runs on.
const RUNS_ON_FROM: u64 = 8;

/// An item with fewer seconds left isn't worth a write.
const SHORTEST_LIFE: u32 = 5;

/// A failing disk fails every request, and mustn't flood the log. The counters tell the rest.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// All of the log that changes, under its one lock.
pub(super) struct LogState {
    /// Where the next record goes. If there is no open segment, it is where one would start.
    pub head: u64,
    pub open: Option<Arc<WriteBuffer>>,
    /// Oldest first. Each stays here until it has been written. Reads search it meanwhile, so it can't be a
    /// channel.
    pub sealed: VecDeque<Arc<WriteBuffer>>,
    spare: Vec<AlignedBuffer>,
    pub regions: RegionTable,
    budget: WriteBudget,
    is_closed: bool,
}

impl LogState {
    fn buffers_in_use(&self) -> usize {
        self.sealed.len() + usize::from(self.open.is_some())
    }
}

/// An endless sequence of records, of which the files keep the latest part.
///
/// A record's *position* is its offset in that sequence, and is never used again. The *head* is
/// where the next record goes, and everything below the *floor* has gone. Appending never waits for
/// the disk.
pub struct Log {
    pub(super) devices: Vec<Box<dyn Device>>,
    pub geometry: Geometry,
    pub(super) salt: u32,
    /// It only rises, and every shard reads it without the lock.
    floor: AtomicU64,
    /// Where the head was at the start.
    pub(super) first_head: u64,
    pub(super) state: Mutex<LogState>,
    /// Signalled whenever `sealed` changes.
    changed: Condvar,
    /// Tells the reads that wait for [`Log::buffer_room`] that there may be more.
    pub(super) room_freed: Notify,
    pub min_item_size: AtomicUsize,
    pub counts: FlashCounts<Counter>,
    pub own_counts: OwnFlashCounts<Counter>,
    warnings: RateLimit,
}

/// The log's regions at one moment.
pub struct LogLayout {
    pub kept: BTreeMap<u64, RegionInfo>,
    pub free_places: usize,
    pub head: u64,
    /// Everything before this has been written to the disk.
    pub written: u64,
}

impl Log {
    /// It writes nothing, and must be given no record until the devices have been [claimed](Log::claim).
    pub fn open(devices: Vec<Box<dyn Device>>, start: LogStart, budget: WriteBudget) -> Self {
        let LogStart { geometry, salt, floor, head, regions } = start;
        let state = LogState {
            head,
            open: None,
            sealed: VecDeque::new(),
            spare: Vec::new(),
            regions,
            budget,
            is_closed: false,
        };
        Self {
            devices,
            geometry,
            salt,
            floor: AtomicU64::new(floor),
            first_head: head,
            state: Mutex::new(state),
            changed: Condvar::new(),
            room_freed: Notify::new(),
            min_item_size: AtomicUsize::new(0),
            counts: FlashCounts::default(),
            own_counts: OwnFlashCounts::default(),
            warnings: RateLimit::new(1, WARNING_INTERVAL),
        }
    }

    /// Marks the devices as in use, so that no checkpoint fits them any more, and then does `also`. If either
    /// fails, the devices are put back as they were, as far as they can be written at all.
    pub fn claim(&self, also: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
        let old: Vec<_> = self.devices.iter().map(|device| device.read_header()).collect();
        let claimed = self.write_headers(StopId::default()).context("cannot write to ext_path");
        claimed.and_then(|()| also()).inspect_err(|_| {
            for (device, header) in self.devices.iter().zip(old) {
                let _ = header.and_then(|header| device.write_header(&header));
            }
        })?;
        self.trim();
        Ok(())
    }

    /// Gives the devices the sizes that they are to have.
    pub fn trim(&self) {
        if let Err(error) = self.devices.iter().try_for_each(|device| device.trim()) {
            tracing::warn!("cannot change the length of ext_path: {error}");
        }
    }

    fn write_headers(&self, stop_id: StopId) -> io::Result<()> {
        self.devices.iter().enumerate().try_for_each(|(ordinal, device)| {
            device.sync()?;
            device.write_header(&format::file_header(ordinal, stop_id))
        })
    }

    /// Sends the open segment on its way, and takes no more records.
    pub fn close(&self) {
        let mut state = self.state.lock();
        self.seal(&mut state);
        state.is_closed = true;
        self.changed.notify_all();
    }

    /// Marks a closed log whose segments have all been written as belonging to one restart file.
    pub fn checkpoint(&self, stop_id: StopId) -> io::Result<Checkpoint> {
        self.write_headers(stop_id).map(|()| Checkpoint { stop_id, ..self.hand_over() })
    }

    /// Describes a closed and written log for the next program in this process. The devices stay marked as in use.
    pub fn hand_over(&self) -> Checkpoint {
        let state = self.state.lock();
        let geometry = self.geometry.clone();
        let regions = Some(state.regions.kept.clone());
        let writes = state.budget.history;
        let (stop_id, floor, head) = (StopId::default(), self.floor(), state.head);
        Checkpoint { stop_id, salt: self.salt, floor, head, geometry, regions, writes }
    }

    fn seal(&self, state: &mut LogState) {
        let Some(segment) = state.open.take() else { return };
        let padding = segment.pad(state.head);
        state.head += padding;
        self.count_written(state, padding);
        state.sealed.push_back(segment);
        self.changed.notify_all();
    }

    fn count_written(&self, state: &mut LogState, len: u64) {
        state.budget.spend(len);
        self.own_counts.disk_bytes_written.add_shared(len);
    }

    /// Starts a segment at the head, for a record that starts at `record`.
    fn open_segment(&self, state: &mut LogState, record: u64) -> Arc<WriteBuffer> {
        let Geometry { segment_len, region_len, .. } = self.geometry;
        let number = state.head / region_len;
        if state.head.is_multiple_of(region_len) {
            while (state.regions.free_places() == 0
                || state.head + region_len - self.floor() > self.geometry.max_span())
                && let Some(oldest) = state.regions.oldest()
            {
                self.release(state, oldest, &self.counts.extstore_page_evictions);
            }
            state.regions.begin(number, record);
            self.counts.extstore_page_allocs.add_shared(1);
        }
        let buffer = state.spare.pop().unwrap_or_else(|| AlignedBuffer::aligned(segment_len as usize));
        Arc::new(WriteBuffer::new(state.head, state.regions.kept[&number].place, buffer))
    }

    /// Frees a region's place, and counts that on `counter` unless the region had gone already.
    pub(super) fn release(&self, state: &mut LogState, region: u64, counter: &Counter) {
        if state.regions.release(region) {
            counter.add_shared(1);
        }
        let oldest = state.regions.oldest().unwrap_or(state.head / self.geometry.region_len);
        self.floor.store(oldest * self.geometry.region_len, SeqCst);
    }

    /// Makes a place for a record, unless the write buffers have no room for it.
    fn allocate(&self, state: &mut LogState, len: u64) -> Option<Allocation> {
        let segment_len = self.geometry.segment_len;
        let left_in =
            |state: &LogState| state.open.as_ref().map_or(0, |open| open.position + segment_len - state.head);
        if len > left_in(state)
            && (len <= segment_len / RUNS_ON_FROM || left_in(state) < format::MAX_RECORD_HEADER as u64)
        {
            self.seal(state);
        }
        let needed = len.saturating_sub(left_in(state)).div_ceil(segment_len) as usize;
        let allowed = WRITE_BUFFERS + if len > segment_len { 2 * needed } else { 0 };
        if state.is_closed || needed > 0 && state.buffers_in_use() + needed > allowed {
            return None;
        }
        let position = state.head;
        let end = position + len;
        let mut allocation = Allocation::new(position..end);
        while state.head < end {
            let segment = state.open.take().unwrap_or_else(|| self.open_segment(state, position));
            allocation.add(segment.clone());
            state.head = end.min(segment.position + segment_len);
            state.open = Some(segment);
            if left_in(state) == 0 {
                self.seal(state);
            }
        }
        self.count_written(state, len);
        if let Some(region) = state.regions.kept.get_mut(&(position / self.geometry.region_len)) {
            region.classes.insert(LogLocation { position, len: len as u32 }.class());
        }
        self.counts.extstore_objects_written.add_shared(1);
        self.counts.extstore_bytes_written.add_shared(len);
        Some(allocation)
    }

    /// Makes a place for a copy of a record that the compactor has read, if the buffers and the budget allow.
    pub(super) fn allocate_for_move(&self, len: u64, now: Now) -> Option<Allocation> {
        let state = &mut *self.state.lock();
        if state.budget.allows(len, now) { self.allocate(state, len) } else { None }
    }

    /// The same for an item that is leaving RAM.
    fn allocate_for(&self, Spill { item, worth }: &Spill, now: Now) -> Option<Allocation> {
        let len = format::record_len(&item.key(), item.value_len()) as u64;
        let state = &mut *self.state.lock();
        if !state.budget.admits(len, *worth, now) {
            self.own_counts.lost_to_budget.add_shared(1);
            return None;
        }
        let allocation = self.allocate(state, len);
        match allocation {
            Some(_) => self.own_counts.new_bytes_written.add_shared(len),
            None => self.counts.extstore_objects_dropped.add_shared(1),
        }
        allocation
    }

    /// Waits for a sealed segment. Returns false when the log is closed and there are no more.
    pub fn wait_for_segment(&self) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.sealed.is_empty() && !state.is_closed);
        !state.sealed.is_empty()
    }

    /// Waits until a segment is sealed or written.
    pub fn wait_for_change(&self, timeout: Duration) {
        self.changed.wait_for(&mut self.state.lock(), timeout);
    }

    /// Ends [`Log::wait_for_change`] early.
    pub fn wake(&self) {
        self.changed.notify_all();
    }

    /// Says whether every sealed segment was written in time.
    pub fn wait_until_written(&self, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        !self.changed.wait_while_for(&mut state, |state| !state.sealed.is_empty(), timeout).timed_out()
    }

    /// Writes the oldest sealed segment, if there is one. If that fails, its records will fail their checks
    /// when they are read. Only one thread may call this, so writes to a reused place keep their order.
    pub fn write_next(&self) -> bool {
        let Some(segment) = self.state.lock().sealed.front().cloned() else { return false };
        let (device, offset) = self.geometry.locate(segment.place, segment.position);
        if let Err(error) = self.devices[device].write(&segment.whole(), offset) {
            self.counts.extstore_io_errors.add_shared(1);
            self.warn(format_args!("a write failed, and its items are lost: {error}"));
        }
        let mut state = self.state.lock();
        state.sealed.pop_front();
        if state.buffers_in_use() + state.spare.len() < WRITE_BUFFERS {
            state.spare.extend(Arc::into_inner(segment).map(WriteBuffer::into_bytes));
        }
        self.changed.notify_all();
        drop(state);
        self.room_freed.notify_waiters();
        true
    }

    pub fn layout(&self) -> LogLayout {
        let state = self.state.lock();
        let unwritten = state.sealed.front().or(state.open.as_ref());
        let written = unwritten.map_or(state.head, |segment| segment.position);
        LogLayout {
            kept: state.regions.kept.clone(),
            free_places: state.regions.free_places(),
            head: state.head,
            written,
        }
    }

    /// How many segments wait for the disk.
    pub fn backlog(&self) -> usize {
        self.state.lock().sealed.len()
    }

    pub(super) fn write_buffer_bytes(&self) -> u64 {
        let state = self.state.lock();
        (state.buffers_in_use() + state.spare.len()) as u64 * self.geometry.segment_len
    }

    /// The bytes that can be appended before the disk has to take any.
    pub fn buffer_room(&self) -> u64 {
        let state = self.state.lock();
        let filled = state.open.as_ref().map_or(0, |open| state.head - open.position);
        (WRITE_BUFFERS.saturating_sub(state.sealed.len()) as u64 * self.geometry.segment_len)
            .saturating_sub(filled)
    }

    pub fn written_in_last_day(&self, now: Now) -> u64 {
        self.state.lock().budget.written_in_last_day(now)
    }

    /// Logs at most one line in [`WARNING_INTERVAL`].
    pub fn warn(&self, problem: std::fmt::Arguments) {
        if self.warnings.admit(Instant::now()).is_some() {
            tracing::warn!("flash: {problem}");
        }
    }
}

impl FlashLog for Log {
    fn append(&self, spill: Spill, now: Now) -> Option<Appended> {
        let item = spill.item;
        let is_short_lived = item.meta().expiry.remaining(now).is_some_and(|left| left < SHORTEST_LIFE);
        // A larger item could push its own start out of the log.
        let (_, size) = item.plain_class_and_size();
        let too_large = self.geometry.capacity() as usize / 2 - format::MAX_RECORD_HEADER;
        if is_short_lived || size < self.min_item_size.load(Relaxed) || item.size() >= too_large {
            self.own_counts.lost_unsuitable.add_shared(1);
            return None;
        }
        let allocation = self.allocate_for(&spill, now)?;
        let location = allocation.location();
        let (key, meta, salt) = (item.key(), item.meta(), self.salt);
        if item.value_len() < Appended::COPIED_LATER_FROM {
            allocation.fill(&RecordHeader::new(&key, meta, item.parts(), salt), item.parts(), salt, now);
            return Some(Appended { location, copy: None });
        }
        let key = key.to_vec();
        let copy = move |value: Value| {
            allocation.fill(&RecordHeader::new(&key, meta, value.parts(), salt), value.parts(), salt, now)
        };
        Some(Appended { location, copy: Some(Box::new(copy)) })
    }

    fn is_backed_up(&self) -> bool {
        self.backlog() > 1
    }

    fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    fn head(&self) -> u64 {
        self.state.lock().head
    }

    fn region_len(&self) -> u64 {
        self.geometry.region_len
    }

    fn drop_region(&self, floor: u64) {
        let state = &mut *self.state.lock();
        if floor == self.floor() && floor + self.geometry.region_len < state.head {
            self.release(state, floor / self.geometry.region_len, &self.counts.extstore_page_evictions);
            self.own_counts.pages_evicted_for_index.add_shared(1);
        }
    }
}
