//! Filling a new cache from a restart file of any version.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::format::{self, Preamble};
use super::frames::FrameReader;
use super::header::{self, AFTER_VERSION, FIRST_BLOCK, STREAM_VERSION};
use super::image::Image;
use super::loading::{FlashState, Loading, explain};
use super::progress::Progress;
use super::{Clocks, ItemCounts, memory, stream};
use crate::cache::{
    Cache, CacheOptions, FlashLog, Now, Pool, PrefixSet, RestartLimit, RestartLimits, punch_hole,
};
use crate::flash::Checkpoint;

/// What became of a file's unexpired items.
#[derive(Debug, Default)]
pub struct Loaded {
    pub held: ItemCounts,
    /// Refused as too large, or with no room.
    pub left_out: u64,
    /// Why an image's items have to be converted, if they have.
    pub conversion: Option<&'static str>,
}

/// Reads on from a place in a file.
pub(super) struct FileReader {
    file: Arc<File>,
    at: u64,
    /// Once the file may change, its blocks go back as they are read, since on tmpfs they are memory.
    punched: Option<u64>,
    progress: Progress,
}

impl Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        /// Seldom enough that the system calls cost nothing beside the reading.
        const STEP: u64 = 1 << 20;
        let len = self.file.read_at(buffer, self.at)?;
        self.at += len as u64;
        if let Some(punched) = self.punched.as_mut().filter(|punched| self.at >= **punched + STEP) {
            punch_hole(&self.file, *punched..*punched + STEP);
            *punched += STEP;
        }
        self.progress.add(len);
        Ok(len)
    }
}

/// Builds a cache on an unused pool, which is to live in `backing_file`, and readies it for `saved`. `log` is its flash log, and
/// whether that goes on from the checkpoint.
pub fn new_cache(
    saved: Option<&mut RestartReader>,
    (mut options, pool): (CacheOptions, Arc<Pool>),
    backing_file: Option<&Arc<File>>,
    log: Option<(Arc<dyn FlashLog>, bool)>,
    now: Now,
) -> Cache {
    let (log, is_resumed) = log.unzip();
    match saved {
        Some(saved) => saved.prepare(&mut options, &pool, backing_file, FlashState::of(is_resumed), now),
        None => backing_file.into_iter().for_each(|backing_file| memory::live_in(backing_file, &pool)),
    }
    Cache::with_pool(pool, options, log)
}

/// A restart file on its way into a cache: [opened](Self::open), given to [`new_cache`], and [loaded](Self::load).
pub struct RestartReader {
    input: FrameReader<FileReader>,
    preamble: Preamble,
    image: Option<Image>,
    /// Seconds to add to its times, to put them on this server's clock.
    shift: i64,
    /// What that clock is to be put forward by first, in milliseconds.
    clock_lead: i64,
    /// The seconds since it was saved.
    downtime: u64,
    limit: Option<RestartLimit>,
}

impl RestartReader {
    /// It changes nothing.
    pub fn open(file: Arc<File>, version: u32, clocks: Clocks) -> Result<Self, String> {
        let offsets =
            (version > STREAM_VERSION).then(|| header::read_offsets(&file)).transpose().map_err(explain)?;
        let at = offsets.map_or(AFTER_VERSION, |offsets| offsets.catalog);
        let mut input =
            FrameReader::new(FileReader { file, at, punched: None, progress: Progress::new("loaded") });
        let preamble = format::read_preamble(&mut input, version).map_err(explain)?;
        let image = offsets.map(|offsets| Image::read(&mut input, offsets.pages, version)).transpose()?;
        let downtime = i64::from(clocks.wall.secs) - i64::from(preamble.wall_secs);
        if downtime < -1 {
            return Err("the clock has gone back since it was written, so lifetimes can't be known".into());
        }
        let shift = i64::from(clocks.now.secs) - i64::from(preamble.server_secs) - downtime.max(0);
        // Going on with the old clock changes no item. Dates are read by the system's either way.
        let lead = image.as_ref().map(|image| image.clock_lead(clocks));
        let (shift, clock_lead) = (lead.map_or(shift, |_| 0), lead.unwrap_or(0));
        Ok(Self { input, preamble, image, shift, clock_lead, downtime: downtime.max(0) as u64, limit: None })
    }

    /// How many seconds its server has been away, if that one's clients were changing items.
    pub fn risky_absence(&self) -> Option<u64> {
        self.image.as_ref().is_some_and(|image| image.head.had_changes).then_some(self.downtime)
    }

    /// Lets its items live for at most `ttl` seconds, but for those with some prefixes. Call it before [`new_cache`].
    pub fn limit_lifetimes(&mut self, ttl: u32, keeps: PrefixSet, now: Now) {
        self.limit = Some(RestartLimit { start: now.secs, ttl, keeps, before: 0 });
    }

    pub fn checkpoint(&self) -> Option<&Checkpoint> {
        self.preamble.flash.as_ref().map(|(checkpoint, _)| checkpoint)
    }

    /// The milliseconds that the server must add to its clock before it goes on.
    pub fn clock_lead(&self) -> i64 {
        self.clock_lead
    }

    /// The bytes of address space that the cache needs, if it is to live in the file.
    pub fn address_space(&self) -> usize {
        self.image.as_ref().map_or(0, Image::address_space)
    }

    /// Carries over what the cache must be built with, and readies its unused pool, which is to live in `backing_file`. The
    /// file changes from here on, so no later start may trust it.
    fn prepare(
        &mut self,
        options: &mut CacheOptions,
        pool: &Arc<Pool>,
        backing_file: Option<&Arc<File>>,
        flash: FlashState,
        now: Now,
    ) {
        self.preamble.flash.take_if(|_| flash != FlashState::Resumed);
        options.will_be_loaded = true;
        options.first_cas = options.first_cas.max(self.preamble.last_cas);
        options.seed = self.preamble.flash.as_ref().map_or(options.seed, |&(_, seed)| seed);
        self.carry_limits(&mut options.restart_limits, now);
        let reader = self.input.get_mut();
        reader.punched = Some(FIRST_BLOCK);
        let own_file = backing_file.filter(|backing_file| memory::is_same(backing_file, &reader.file));
        self.image.iter_mut().for_each(|image| image.plan(options, pool, flash, self.limit.is_some(), now));
        match (&mut self.image, own_file) {
            (Some(image), Some(backing_file)) => image.live_in(backing_file, pool),
            // A stream is read from the start while items fill the file from there.
            (None, Some(backing_file)) => match memory::memory_file() {
                Ok(aside) => {
                    // What isn't moved is missed when it is read.
                    let _ = memory::move_aside(backing_file, &aside);
                    reader.file = Arc::new(aside);
                    memory::live_in(backing_file, pool);
                }
                Err(error) => tracing::warn!("the cache is in ordinary memory, for lack of a memfd: {error}"),
            },
            (image, None) => {
                backing_file.into_iter().for_each(|backing_file| memory::live_in(backing_file, pool));
                image.iter_mut().for_each(|image| image.read_pages(&reader.file, pool));
            }
        }
    }

    /// The positions of the flash log that have come through.
    fn log(&self) -> Range<u64> {
        self.checkpoint().map(|checkpoint| checkpoint.floor..checkpoint.head).unwrap_or_default()
    }

    fn carry_limits(&mut self, limits: &mut RestartLimits, now: Now) {
        let log = self.log();
        *limits = self.image.as_ref().map(|image| image.head.limits.clone()).unwrap_or_default();
        self.limit.iter_mut().for_each(|limit| limit.before = log.end);
        limits.0.extend(self.limit.clone());
        // A log that starts empty uses its positions again.
        limits.0.iter_mut().for_each(|limit| limit.before = limit.before.min(log.end));
        limits.prune(log.start, now);
    }

    /// Fills a new cache. If a part of the file fails, the rest stays, and the reason is returned.
    pub fn load(mut self, cache: &Cache, now: Now) -> (Loaded, Result<(), String>) {
        let flush = self.preamble.pending_flush.shifted(self.shift);
        if flush.has_passed(now) {
            return (Loaded::default(), Err("a flush_all came due while the server was down".into()));
        }
        cache.flush(flush, now);
        let (limit, shift) = (self.limit.as_ref(), self.shift);
        let mut loading = Loading { cache, log: self.log(), limit, shift, now, offered: 0 };
        let conversion = self.image.as_ref().and_then(|image| image.conversion);
        // Even under `-M`: the most valuable items come last, and must be able to push others out.
        cache.tune(now, |tuning| tuning.evicts = true);
        let result = match self.image {
            Some(image) => image.load(&self.input.get_mut().file, &mut loading),
            None => stream::load(&mut self.input, &mut loading).map_err(explain),
        };
        cache.tune(now, |tuning| tuning.evicts = cache.options().tuning.evicts);
        let held = ItemCounts::in_cache(cache, now);
        let left_out = loading.offered.saturating_sub(held.sum());
        (Loaded { held, left_out, conversion }, result)
    }
}
