//! The restart file: the cache's contents as a stream of logical records.
//!
//! It is written only when the server has stopped taking requests, and made unusable before the
//! next one takes any. So whatever can be read from it is current, even if its end is missing.

mod export;
mod file;
mod format;
mod frames;
#[cfg(test)]
mod tests;

use std::io::{self, BufRead, Read, Write};
use std::time::{Duration, Instant};

use self::format::{Preamble, RestartRecord};
use self::frames::{FrameReader, FrameWriter};
use crate::cache::{self, Cache, CacheOptions, Expiry, FlashEntry, Metadata, Now, PAGE, Value};
use crate::flash::Checkpoint;
use crate::log_target::NOTICE;

pub use self::export::RestartWriter;
#[cfg(any(test, feature = "internals"))]
pub use self::file::VERSION;
pub use self::file::{Contents, RestartFile, ensure_replaceable};
pub use self::format::CAS_LIMIT;

/// The server's clock and the system's, at one moment.
#[derive(Clone, Copy)]
pub struct Clocks {
    pub now: Now,
    pub wall_secs: u32,
}

/// How many items a save or a load has dealt with.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct ItemCounts {
    pub in_ram: u64,
    pub on_flash: u64,
}

impl ItemCounts {
    fn sum(&self) -> u64 {
        self.in_ram + self.on_flash
    }
}

/// What became of a file's unexpired items.
#[derive(Debug, Default)]
pub struct Loaded {
    pub held: ItemCounts,
    /// Refused as too large, or pushed out by later ones.
    pub left_out: u64,
}

/// Counts records, and says how far a long save or load has got.
struct ProgressLog {
    verb: &'static str,
    totals: ItemCounts,
    last_told: Instant,
}

impl ProgressLog {
    fn new(verb: &'static str) -> Self {
        Self { verb, totals: ItemCounts::default(), last_told: Instant::now() }
    }

    fn count(&mut self, of: impl Fn(&mut ItemCounts) -> &mut u64) {
        /// An operator who watches the log sees that it isn't stuck, and a quick save says nothing.
        const INTERVAL: Duration = Duration::from_secs(2);
        *of(&mut self.totals) += 1;
        let ItemCounts { in_ram, on_flash } = self.totals;
        if self.totals.sum().is_multiple_of(256) && self.last_told.elapsed() >= INTERVAL {
            self.last_told = Instant::now();
            tracing::info!(target: NOTICE, "{} {in_ram} items in RAM and {on_flash} on flash so far", self.verb);
        }
    }
}

/// Empties the cache into `out`. Memory is given back as it goes, since the file may be on tmpfs.
pub fn save(
    out: impl Write,
    cache: &Cache,
    flash: Option<Checkpoint>,
    clocks: Clocks,
) -> io::Result<ItemCounts> {
    let now = clocks.now;
    let mut progress = ProgressLog::new("saved");
    let release_every = (cache.memory_limit() / 32).max(1 << 20);
    let out = &mut FrameWriter::new(ReleasingWriter { inner: out, cache, release_every, unreleased: 0 });
    let has_flash = flash.is_some();
    let preamble = Preamble {
        server_secs: now.secs,
        wall_secs: clocks.wall_secs,
        last_cas: cache.last_cas(),
        pending_flush: cache.pending_flush(now),
        flash: flash.map(|checkpoint| (checkpoint, cache.options().seed)),
    };
    format::write_preamble(out, &preamble)?;
    let (last_id, dictionaries) = cache.dictionaries(now);
    format::write_dictionaries(out, last_id, &dictionaries)?;
    if has_flash {
        // These come first, so that no entry is ever read without the prefixes that hide it.
        cache.deleted_prefixes().iter().try_for_each(|deleted| format::write_deleted_prefix(out, deleted))?;
        cache.drain_flash_index(now, |entry| {
            progress.count(|totals| &mut totals.on_flash);
            format::write_flash_entry(out, entry)
        })?;
    }
    cache.drain(now, |item| {
        progress.count(|totals| &mut totals.in_ram);
        format::write_item(out, &item, now)
    })?;
    format::write_end(out)?;
    out.flush().map(|()| progress.totals)
}

/// Gives the cache's free pages to the system as the file grows.
struct ReleasingWriter<'a, W> {
    inner: W,
    cache: &'a Cache,
    release_every: usize,
    unreleased: usize,
}

impl<W: Write> Write for ReleasingWriter<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unreleased >= self.release_every {
            self.cache.release_free_memory();
            self.unreleased = 0;
        }
        let len = self.inner.write(bytes)?;
        self.unreleased += len;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// A stream whose preamble has been read.
pub struct RestartReader<R> {
    input: FrameReader<R>,
    preamble: Preamble,
    /// Seconds to add to its times, to put them on this server's clock.
    shift: i64,
}

/// Puts a read's failure in an operator's words.
fn explain(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "it is cut short".into(),
        io::ErrorKind::InvalidData => "it is damaged".into(),
        _ => format!("it can't be read: {error}"),
    }
}

impl<R: Read> RestartReader<R> {
    pub fn open(input: R, version: u32, clocks: Clocks) -> Result<Self, String> {
        let mut input = FrameReader::new(input);
        let preamble = format::read_preamble(&mut input, version).map_err(explain)?;
        let downtime = i64::from(clocks.wall_secs) - i64::from(preamble.wall_secs);
        if downtime < -1 {
            return Err("the clock has gone back since it was written, so lifetimes can't be known".into());
        }
        let shift = i64::from(clocks.now.secs) - i64::from(preamble.server_secs) - downtime.max(0);
        Ok(Self { input, preamble, shift })
    }

    pub fn checkpoint(&self) -> Option<&Checkpoint> {
        self.preamble.flash.as_ref().map(|(checkpoint, _)| checkpoint)
    }

    /// Carries over what the cache must be built with. `resumes_flash` says whether the log went on
    /// from [`RestartReader::checkpoint`]; if not, the entries for it will be passed over.
    pub fn configure(&mut self, options: &mut CacheOptions, resumes_flash: bool) {
        self.preamble.flash.take_if(|_| !resumes_flash);
        options.will_be_loaded = true;
        options.first_cas = options.first_cas.max(self.preamble.last_cas);
        options.seed = self.preamble.flash.as_ref().map_or(options.seed, |&(_, seed)| seed);
    }

    /// Fills a new cache. If the stream fails, what came before stays, and the reason is returned.
    pub fn load(mut self, cache: &Cache, now: Now) -> (Loaded, Result<(), String>) {
        let mut progress = ProgressLog::new("loaded");
        let flush = self.preamble.pending_flush.shifted(self.shift);
        if flush.has_passed(now) {
            return (Loaded::default(), Err("a flush_all came due while the server was down".into()));
        }
        cache.flush(flush, now);
        // Even under `-M`: the most valuable items come last, and must be able to push others out.
        cache.tune(now, |tuning| tuning.evicts = true);
        let result = self.load_records(cache, now, &mut progress).map_err(explain);
        cache.tune(now, |tuning| tuning.evicts = cache.options().tuning.evicts);
        let stats = cache.stats(now);
        let held = ItemCounts {
            in_ram: stats.sum(|class| class.item_count()),
            on_flash: stats.on_flash.only_on_flash(),
        };
        let left_out = progress.totals.sum().saturating_sub(held.sum());
        (Loaded { held, left_out }, result)
    }

    fn load_records(&mut self, cache: &Cache, now: Now, progress: &mut ProgressLog) -> io::Result<()> {
        let log = self.checkpoint().map(|checkpoint| checkpoint.floor..checkpoint.head).unwrap_or_default();
        let mut scratch = Vec::new();
        loop {
            match format::read_record(&mut self.input)? {
                RestartRecord::End => return Ok(()),
                RestartRecord::Dictionary(mut saved) => {
                    saved.last_on_flash.take_if(|position| !log.contains(position));
                    cache.import_dictionary(saved, now);
                }
                RestartRecord::LastDictionaryId(id) => cache.import_last_dictionary_id(id),
                RestartRecord::DeletedPrefix(deleted) if !log.is_empty() => {
                    cache.import_deleted_prefix(deleted)
                }
                RestartRecord::FlashEntry(entry)
                    if log.contains(&entry.location.position)
                        && u64::from(entry.location.len) <= 2 * (log.end - entry.location.position)
                        && progress.totals.in_ram == 0 =>
                {
                    cache.import_entry(FlashEntry { expiry: entry.expiry.shifted(self.shift), ..entry }, now);
                    progress.count(|totals| &mut totals.on_flash);
                }
                RestartRecord::DeletedPrefix(_) | RestartRecord::FlashEntry(_) => {}
                RestartRecord::Item { key, meta, value_len } => {
                    let meta = Metadata {
                        expiry: meta.expiry.shifted(self.shift),
                        accessed: meta.accessed.shifted(self.shift),
                        ..meta
                    };
                    self.load_item(cache, &key, meta, value_len, &mut scratch, now)?;
                    if !meta.expiry.has_passed(now) {
                        progress.count(|totals| &mut totals.in_ram);
                    }
                }
            }
        }
    }

    /// Reads an item's value, and stores the item unless it has expired or doesn't fit.
    fn load_item(
        &mut self,
        cache: &Cache,
        key: &[u8],
        meta: Metadata,
        len: usize,
        scratch: &mut Vec<u8>,
        now: Now,
    ) -> io::Result<()> {
        let is_wanted = !Expiry::has_passed(meta.expiry, now) && cache.admits(key, meta.flags, len);
        let import = |value: Value| cache.import(cache::ItemRecord { key, meta, value }, now);
        if len < PAGE {
            scratch.resize(len, 0);
            self.input.read_exact(scratch)?;
            if is_wanted {
                import(scratch[..].into());
            }
            return Ok(());
        }
        let mut upload = is_wanted.then(|| cache.begin_upload(len));
        let mut missing = len;
        while missing > 0 {
            let available = self.input.fill_buf()?;
            let part = &available[..available.len().min(missing)];
            upload.take_if(|upload| upload.extend(cache, &mut { part }, now).is_err());
            let taken = part.len();
            missing -= taken;
            self.input.consume(taken);
        }
        if let Some(upload) = upload {
            import(upload.finish().as_value());
        }
        Ok(())
    }
}
