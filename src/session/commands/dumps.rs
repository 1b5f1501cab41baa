//! `stats cachedump`, `lru_crawler metadump` and `mgdump`.
//!
//! Items move between RAM and flash during a dump. So it lists the log as it was at the start, then
//! what only RAM has, then what the log has gained by eviction and compaction.

use std::collections::VecDeque;
use std::io::Write;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::cache::{ClassId, ClassIds, FlashLog, MAX_KEY_LEN, Marks, Metadata, Scan};
use crate::flash::{AlignedBuffer, Flash, ReadResults};
use crate::protocol::{Dialect, DumpKind, FixedReply, reply};
use crate::service::escape::{is_plain, readable, uri};
use crate::session::turn::{Next, Turn};

/// `stats cachedump` stops before its reply passes this, as memcached's does.
pub const MAX_CACHEDUMP: usize = 2 << 20;

/// How much of the log is read at a time. The index has no keys, so they come from the records.
const WINDOW: u64 = 128 << 10;

/// A cachedump is only a sample. For a number of items, it reads this many windows, and one for each item.
const SAMPLE_WINDOWS: usize = 8;

/// How often a dump goes on to what the log has gained since it last looked. A busy log never stops gaining.
const CATCH_UPS: u8 = 4;

/// An item's particulars, copied so that they are formatted after its shard is unlocked.
struct DumpedItem {
    key: Vec<u8>,
    meta: Metadata,
    value_len: usize,
    /// The class that it is counted in.
    class: ClassId,
}

#[derive(Default)]
enum WindowRead {
    #[default]
    NotMade,
    /// With nothing, if it failed.
    Finished(ReadResults),
}

/// Where a dump is taking its items from.
enum DumpSource {
    Flash {
        left: Range<u64>,
        /// Of the start of `left`.
        read: WindowRead,
        is_before_ram: bool,
    },
    Ram {
        scan: Scan,
        /// Where the part of the log that is still to be listed starts.
        unlisted: u64,
    },
    Finished,
}

/// A dump in progress. It holds one step's items at a time, however many the cache has.
pub struct DumpJob {
    kind: DumpKind,
    classes: ClassIds,
    source: DumpSource,
    listed: VecDeque<DumpedItem>,
    /// The items and bytes that may still be sent.
    items_left: usize,
    bytes_left: usize,
    windows_left: usize,
    catch_ups_left: u8,
}

impl DumpJob {
    pub(super) fn begin(kind: DumpKind, classes: ClassIds, dialect: Dialect, turn: &mut Turn) -> Self {
        let mut dump = Self {
            kind,
            classes,
            source: DumpSource::Ram { scan: Scan::default(), unlisted: 0 },
            listed: VecDeque::new(),
            items_left: usize::MAX,
            bytes_left: usize::MAX,
            windows_left: usize::MAX,
            catch_ups_left: CATCH_UPS,
        };
        // A cachedump is only a sample, which RAM gives sooner.
        let DumpKind::Items { limit } = kind else {
            if let Some(flash) = &turn.service.flash {
                dump.source = DumpSource::Flash {
                    left: 0..flash.head(),
                    read: WindowRead::NotMade,
                    is_before_ram: true,
                };
            }
            reply::fixed(turn.out, dialect, &FixedReply::OK);
            return dump;
        };
        if limit > 0 {
            dump.items_left = limit as usize;
        }
        dump.bytes_left = MAX_CACHEDUMP - "END\r\n".len();
        dump.windows_left = dump.items_left.saturating_add(SAMPLE_WINDOWS);
        dump.catch_ups_left = 0;
        // Tools ask for all 64 classes in turn, and most are empty.
        let cache_stats = turn.service.cache.stats(turn.now);
        let wanted = || cache_stats.classes().filter(|&(id, _)| classes.contains(id)).map(|(_, class)| class);
        if wanted().all(|class| class.item_count() + class.only_on_flash == 0) {
            dump.source = DumpSource::Finished;
        }
        dump
    }

    pub(super) fn step(&mut self, turn: &mut Turn) -> ControlFlow<Next> {
        while !turn.out.is_full()
            && let Some(item) = self.listed.pop_front()
        {
            self.send(&item, turn);
        }
        if !self.listed.is_empty() {
            return Break(Next::Yield);
        }
        let cache = &turn.service.cache;
        let flash = turn.service.flash.as_ref();
        // A sample starts with RAM, so it takes an item that is in both from there.
        let is_sample = matches!(self.kind, DumpKind::Items { .. });
        match (&mut self.source, flash) {
            (DumpSource::Ram { scan, unlisted }, _) => {
                let has_more = cache.shards.scan(scan, turn.now, |item| {
                    if self.classes.contains(item.class()) && (is_sample || !item.is_on_flash()) {
                        self.listed.push_back(DumpedItem {
                            key: item.key().to_vec(),
                            meta: item.meta(),
                            value_len: item.plain_len(),
                            class: item.class(),
                        });
                    }
                });
                if !has_more {
                    let left = *unlisted..flash.map_or(0, |flash| flash.head());
                    self.source = DumpSource::Flash { left, read: WindowRead::NotMade, is_before_ram: false };
                }
            }
            (DumpSource::Flash { left, read, .. }, Some(flash)) if !left.is_empty() => {
                match std::mem::take(read) {
                    WindowRead::Finished(mut read) => {
                        left.start = Self::list_window(
                            &mut self.listed,
                            self.classes,
                            is_sample,
                            flash,
                            left.clone(),
                            read.results.pop().flatten(),
                            turn,
                        )
                    }
                    WindowRead::NotMade => {
                        // A page's classes leave out the copies in RAM, which only a sample takes from there.
                        let next =
                            flash.next_kept(left.start, if is_sample { self.classes } else { ClassIds::ALL });
                        left.start = next
                            .filter(|_| self.windows_left > 0)
                            .map_or(left.end, |next| next.min(left.end));
                        if !left.is_empty() {
                            self.windows_left -= 1;
                            return Break(Next::Flash(vec![flash.window(left.start, WINDOW)]));
                        }
                    }
                }
            }
            (DumpSource::Flash { left, is_before_ram: true, .. }, _) => {
                self.source = DumpSource::Ram { scan: Scan::default(), unlisted: left.end }
            }
            (DumpSource::Flash { left, .. }, Some(flash))
                if self.catch_ups_left > 0 && left.end < flash.head() =>
            {
                *left = left.end..flash.head();
                self.catch_ups_left -= 1;
            }
            _ => {
                turn.out.line(if self.kind == DumpKind::Keys { "EN" } else { "END" });
                return Continue(());
            }
        }
        Break(Next::Yield)
    }

    /// Lists the live records of a window, and returns where the next starts.
    fn list_window(
        listed: &mut VecDeque<DumpedItem>,
        classes: ClassIds,
        is_sample: bool,
        flash: &Flash,
        left: Range<u64>,
        read: Option<AlignedBuffer>,
        turn: &Turn,
    ) -> u64 {
        let Some(bytes) = read else { return flash.geometry.segment_end(left.start) };
        let cache = &turn.service.cache;
        flash.each_record(&bytes, left.start, |position, header, record| {
            let live = (position < left.end)
                .then(|| cache.on_flash.live_entry(cache.key(header.key), position, turn.now));
            let Some((entry, in_ram)) = live.flatten() else { return };
            let marks = Marks { fetched: header.meta.marks.fetched || entry.was_read, ..header.meta.marks };
            let on_flash = (Metadata { expiry: entry.expiry, marks, ..header.meta }, entry.location.class());
            let (meta, class) = in_ram.unwrap_or(on_flash);
            if classes.contains(class) && !(is_sample && entry.in_ram) {
                listed.push_back(DumpedItem {
                    key: header.key.into(),
                    meta,
                    class,
                    value_len: header
                        .compressed_header_in(record)
                        .map_or(header.value_len, |compressed| compressed.plain_len),
                });
            }
        })
    }

    fn send(&mut self, item: &DumpedItem, turn: &mut Turn) {
        let DumpedItem { key, meta, value_len, class } = item;
        let mut line = Vec::new();
        let _ = match self.kind {
            DumpKind::Items { .. } => {
                let key = if is_plain(key) {
                    String::from_utf8_lossy(key)
                } else {
                    readable(key).to_string().into()
                };
                write!(
                    line,
                    "ITEM {key} [{value_len} b; {} s]\r\n",
                    meta.expiry.wall_date(turn.now).unwrap_or(0)
                )
            }
            DumpKind::Keys if is_plain(key) => write!(line, "mg {}\r\n", String::from_utf8_lossy(key)),
            DumpKind::Keys => write!(line, "mg {} b\r\n", BASE64.encode(key)),
            DumpKind::Metadata => {
                let Metadata { cas, flags, .. } = meta;
                let (plain_class, size) = turn.service.cache.measure(key, meta.flags, *value_len);
                let class = if meta.is_compressed { plain_class } else { *class };
                let expiry = meta.expiry.wall_date(turn.now).map_or(-1, i64::from);
                let used = turn.now.wall_secs.saturating_sub(meta.accessed.age_secs(turn.now));
                let fetched = if meta.marks.fetched { "yes" } else { "no" };
                writeln!(
                    line,
                    "key={} exp={expiry} la={used} cas={cas} fetch={fetched} cls={class} size={size} flags={flags}",
                    uri(key)
                )
            }
        };
        if line.len() <= self.bytes_left {
            turn.out.put(&line);
            self.bytes_left -= line.len();
            self.items_left -= 1;
        } else {
            self.items_left = 0;
        }
        if self.items_left == 0 {
            self.source = DumpSource::Finished;
            self.listed = VecDeque::new();
        }
    }

    pub fn supply(&mut self, result: ReadResults) {
        if let DumpSource::Flash { read, .. } = &mut self.source {
            *read = WindowRead::Finished(result);
        }
    }

    /// At most.
    pub fn buffered(&self) -> usize {
        self.listed.capacity() * size_of::<DumpedItem>() + self.listed.len() * MAX_KEY_LEN
    }
}
