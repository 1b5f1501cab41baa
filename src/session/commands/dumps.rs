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
use crate::flash::{Flash, ReadResults};
use crate::protocol::{Dialect, DumpKind, FixedReply, reply};
use crate::service::escape::{is_plain, readable, uri};
use crate::session::turn::{Next, Turn};

/// `stats cachedump` stops before its reply passes this, as memcached's does.
const MAX_CACHEDUMP: usize = 2 << 20;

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

/// Where a dump is taking its items from, in the order in which it does.
enum DumpSource {
    LogBeforeRam,
    Ram(Scan),
    LogAfterRam,
    Finished,
}

/// A dump in progress. It holds one step's items at a time, however many the cache has.
pub struct DumpJob {
    kind: DumpKind,
    classes: ClassIds,
    source: DumpSource,
    /// The stretch of the log that is still to be listed. The next stretch starts at its end.
    unlisted: Range<u64>,
    /// The window at the start of that stretch, once the connection has read it.
    pub read: Option<ReadResults>,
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
            source: DumpSource::Ram(Scan::default()),
            unlisted: 0..0,
            read: None,
            listed: VecDeque::new(),
            items_left: usize::MAX,
            bytes_left: usize::MAX,
            windows_left: usize::MAX,
            catch_ups_left: CATCH_UPS,
        };
        // A cachedump is only a sample, which RAM gives sooner.
        let DumpKind::Items { limit } = kind else {
            if let Some(flash) = &turn.service.flash {
                dump.source = DumpSource::LogBeforeRam;
                dump.unlisted = 0..flash.head();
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
        let flash = turn.service.flash.as_ref();
        let is_sample = self.is_sample();
        match (&mut self.source, flash) {
            (DumpSource::Ram(scan), _) => {
                let has_more = turn.service.cache.shards.scan(scan, turn.now, |item| {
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
                    self.source = DumpSource::LogAfterRam;
                    self.unlisted = self.unlisted.end..flash.map_or(0, |flash| flash.head());
                }
            }
            (DumpSource::LogBeforeRam | DumpSource::LogAfterRam, Some(flash))
                if !self.unlisted.is_empty() =>
            {
                match self.read.take() {
                    Some(read) => self.unlisted.start = self.list_window(flash, read, turn),
                    None => return Break(self.ask_for_window(flash)),
                }
            }
            (DumpSource::LogBeforeRam, _) => self.source = DumpSource::Ram(Scan::default()),
            (DumpSource::LogAfterRam, Some(flash))
                if self.catch_ups_left > 0 && self.unlisted.end < flash.head() =>
            {
                self.unlisted = self.unlisted.end..flash.head();
                self.catch_ups_left -= 1;
            }
            _ => {
                turn.out.line(if self.kind == DumpKind::Keys { "EN" } else { "END" });
                return Continue(());
            }
        }
        Break(Next::Yield)
    }

    /// A cachedump is only a sample. It starts with RAM, so it takes an item that flash has too from there.
    fn is_sample(&self) -> bool {
        matches!(self.kind, DumpKind::Items { .. })
    }

    /// Skips to the next region that may have wanted items, and asks for a read if there is one.
    fn ask_for_window(&mut self, flash: &Flash) -> Next {
        // A region's classes leave out the items that RAM has too, which a full dump takes from the log.
        let classes = if self.is_sample() { self.classes } else { ClassIds::ALL };
        let Range { start, end } = self.unlisted;
        let next = flash.next_kept(start, classes).filter(|&next| next < end && self.windows_left > 0);
        self.unlisted.start = next.unwrap_or(end);
        let Some(next) = next else { return Next::Yield };
        self.windows_left -= 1;
        Next::Flash(vec![flash.window(next, WINDOW)])
    }

    /// Lists the live records of a window, and returns where the next starts.
    fn list_window(&mut self, flash: &Flash, mut read: ReadResults, turn: &Turn) -> u64 {
        let Range { start, end } = self.unlisted;
        let Some(bytes) = read.results.pop().flatten() else { return flash.geometry.segment_end(start) };
        let cache = &turn.service.cache;
        flash.each_record(&bytes, start, |position, header, record| {
            let live = (position < end)
                .then(|| cache.on_flash.live_entry(cache.key(header.key), position, turn.now));
            let Some((entry, in_ram)) = live.flatten() else { return };
            let marks = Marks { fetched: header.meta.marks.fetched || entry.was_read, ..header.meta.marks };
            let on_flash = (Metadata { expiry: entry.expiry, marks, ..header.meta }, entry.location.class());
            let (meta, class) = in_ram.unwrap_or(on_flash);
            if self.classes.contains(class) && !(self.is_sample() && entry.in_ram) {
                let compressed = header.compressed_header_in(record);
                let value_len = compressed.map_or(header.value_len, |compressed| compressed.plain_len);
                self.listed.push_back(DumpedItem { key: header.key.into(), meta, value_len, class });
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
                let expiry = meta.expiry.wall_date(turn.now).unwrap_or(0);
                write!(line, "ITEM {key} [{value_len} b; {expiry} s]\r\n")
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

    /// The most bytes that its listed items can take.
    pub fn buffered(&self) -> usize {
        self.listed.capacity() * size_of::<DumpedItem>() + self.listed.len() * MAX_KEY_LEN
    }
}
