//! Loading an image. A shard comes back whole, or not at all.
//!
//! If the new cache can take the tables as they are, it *adopts* them, and nothing is done for each item. After any
//! mismatch it *converts* them instead, by a [migration](crate::cache) that goes on while it serves.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;

use super::format::{self, ImageHead, RestartRecord, ShardRecord};
use super::header::{self, FIRST_BLOCK, IN_USE, Offsets};
use super::loading::{FlashState, Loading, explain};
use super::pages::{self, PageFile};
use super::{Clocks, ItemCounts};
use crate::cache::{
    AccessTime, CacheOptions, Chain, Conversion, EXTENT, EXTENT_PAGES, Layout, Now, PAGE, Pool, ShardImage,
    punch_hole,
};

/// A catalog that has been read.
pub(super) struct Image {
    pub head: ImageHead,
    layout: Layout,
    /// Where the pages start.
    start: u64,
    /// The dictionaries and deleted prefixes.
    records: Vec<RestartRecord>,
    /// The tables whose pages are still in the file alone, and those that have theirs.
    unread: Vec<ShardRecord>,
    read: Vec<ShardImage>,
    /// The pages of all.
    pages: usize,
    /// Why the tables can't be adopted, if they can't.
    pub conversion: Option<&'static str>,
    /// The first thing that has lost a shard.
    fault: Option<io::Error>,
}

impl Image {
    /// `input` is past the preamble.
    pub fn read(input: &mut impl Read, start: u64, version: u32) -> Result<Self, String> {
        let head = format::read_image_head(input, version).map_err(explain)?;
        let layout = Layout::restore(&head.layout)
            .ok_or("a newer release or another kind of CPU laid out its pages")?;
        let (mut records, mut unread) = (Vec::new(), Vec::new());
        let fault = loop {
            match format::read_record(input) {
                Ok(RestartRecord::End) => break None,
                Ok(RestartRecord::Shard(shard)) => unread.push(shard),
                Ok(RestartRecord::Item { .. }) => break Some(io::ErrorKind::InvalidData.into()),
                Ok(record) => records.push(record),
                Err(error) => break Some(error),
            }
        };
        let pages = unread.iter().map(|shard| shard.pages.len()).sum();
        Ok(Self { head, layout, start, records, unread, read: Vec::new(), pages, conversion: None, fault })
    }

    /// How far the old server's clock would now be ahead of this one's, in milliseconds.
    pub fn clock_lead(&self, clocks: Clocks) -> i64 {
        let downtime = clocks.wall.millis.saturating_sub(self.head.clocks.wall.millis);
        self.head.clocks.now.millis.wrapping_add(downtime).wrapping_sub(clocks.now.millis) as i64
    }

    /// The bytes of an arena that has a place for each of its pages.
    pub fn address_space(&self) -> usize {
        self.unread.iter().flat_map(|shard| &shard.pages).max().map_or(0, |&page| (page as usize + 1) * PAGE)
    }

    /// The maintainer takes back a little that is too much, as after a lowered limit.
    fn is_too_large(&self, pool: &Pool) -> bool {
        self.pages > pool.limit() + pool.limit() / 64
    }

    fn shelved_at(&self, now: Now) -> Option<Now> {
        let saved = self.head.clocks.now;
        (!AccessTime::outlast(i64::from(now.secs) - i64::from(saved.secs))).then_some(saved)
    }

    /// Fits the options to the tables, and finds out whether those can then be adopted.
    pub fn plan(
        &mut self,
        options: &mut CacheOptions,
        pool: &Pool,
        flash: FlashState,
        is_limited: bool,
        now: Now,
    ) {
        let mismatch = self.layout.fit(options, flash != FlashState::Absent);
        self.conversion = if self.is_too_large(pool) {
            Some("it is larger than -m")
        } else if self.layout.has_flash() && flash == FlashState::Empty {
            Some("the flash tier starts empty")
        } else if self.shelved_at(now).is_some() {
            Some("it is over four days old")
        } else if is_limited {
            Some("--restart-ttl shortens their lives")
        } else {
            mismatch
        };
    }

    /// Has the pool live in the image's own file, and gives each table the pages that it has there.
    pub fn live_in(&mut self, backing_file: &Arc<File>, pool: &Arc<Pool>) {
        // Items will be where the catalog is. The block exists, so tmpfs can't refuse this.
        let _ = header::write(backing_file, IN_USE, Offsets::default());
        pool.live_in(backing_file.clone(), self.start);
        let records = std::mem::take(&mut self.unread);
        pool.inherit(records.iter().flat_map(|record| &record.pages).map(|&number| number as usize));
        let mut taken: Vec<_> =
            records.iter().map(|record| Chain::of(pool.take_numbered(&record.pages), pool.clone())).collect();
        let is_in_file = pool.extents_in_file();
        let page_file = PageFile::new(backing_file, self.start, "loaded");
        let pages = records.iter().zip(&mut taken);
        let pages = pages.flat_map(|(record, pages)| record.pages.iter().copied().zip(pages.pages_mut()));
        let mut missing: Vec<_> =
            pages.filter(|&(number, _)| !is_in_file[number as usize / EXTENT_PAGES]).collect();
        let read = page_file.read(&mut missing);
        // All that isn't the arena's now.
        punch_hole(backing_file, FIRST_BLOCK..self.start);
        for extent in (0..is_in_file.len()).filter(|&extent| !is_in_file[extent]) {
            page_file.punch((extent * EXTENT_PAGES) as u32, EXTENT_PAGES);
        }
        let _ = backing_file.set_len(self.start + (is_in_file.len() * EXTENT) as u64);
        self.read = self.checked(records, taken, read);
    }

    /// Reads all tables into the pool, unless they are too large to be there at once.
    pub fn read_pages(&mut self, file: &File, pool: &Arc<Pool>) {
        if !self.is_too_large(pool) {
            let records = std::mem::take(&mut self.unread);
            self.read = self.read_tables(records, file, pool);
        }
    }

    fn read_tables(&mut self, records: Vec<ShardRecord>, file: &File, pool: &Arc<Pool>) -> Vec<ShardImage> {
        let (taken, read) = PageFile::new(file, self.start, "loaded").read_into(pool, &records);
        self.checked(records, taken, read)
    }

    /// The tables whose pages are all as they were saved. `read` is how reading them has gone.
    fn checked(
        &mut self,
        records: Vec<ShardRecord>,
        pages: Vec<Chain>,
        read: io::Result<()>,
    ) -> Vec<ShardImage> {
        let checked = pages.iter().filter(|_| self.head.has_checksums).map(Chain::pages);
        let mut checksums = pages::checksums(checked).into_iter();
        let count = records.len();
        let is_trusted = self.head.has_checksums || read.is_ok();
        let check = |(record, pages): (ShardRecord, Chain)| {
            let is_whole = checksums.next().unwrap_or_default() == record.checksums
                && pages.pages().len() == record.pages.len();
            let image = ShardImage { shard: record.shard as usize, bookkeeping: record.bookkeeping, pages };
            (is_whole && is_trusted).then_some(image)
        };
        let whole: Vec<_> = records.into_iter().zip(pages).filter_map(check).collect();
        if whole.len() < count {
            self.fault.get_or_insert(read.err().unwrap_or(io::ErrorKind::InvalidData.into()));
        }
        whole
    }

    pub fn load(mut self, file: &File, loading: &mut Loading) -> Result<(), String> {
        let &mut Loading { cache, now, .. } = loading;
        let (records, tables) = (std::mem::take(&mut self.records), std::mem::take(&mut self.read));
        // After an upgrade it is still the same server's life.
        if self.head.had_changes && !self.head.has_checksums {
            cache.shards.note_changes(now);
        }
        cache.images.prepare_for(&self.layout, now);
        let loaded = if self.conversion.is_none() {
            let adopted =
                pages::map_tables(tables, self.pages, |table| cache.images.adopt(table, now).then_some(()))
                    .len();
            cache.limit.fit_in_flight(now);
            records.into_iter().for_each(|record| loading.import(record));
            adopted
        } else {
            records.into_iter().for_each(|record| loading.import(record));
            self.convert(tables, file, loading)
        };
        let all = self.layout.shard_count();
        if loaded >= all {
            return Ok(());
        }
        let reason = self.fault.map_or("not all were saved".into(), explain);
        Err(format!("{} of its {all} shards are lost: {reason}", all - loaded))
    }

    /// Returns how many tables made sense.
    fn convert(&mut self, tables: Vec<ShardImage>, file: &File, loading: &mut Loading) -> usize {
        let &mut Loading { cache, limit, now, .. } = loading;
        let pool = cache.pool();
        let conversion =
            Conversion { keeps_flash: !loading.log.is_empty(), shelved_at: self.shelved_at(now), limit };
        let held = || ItemCounts::in_cache(cache, now).sum();
        let convert = |image: &Self, tables| {
            let foreign = pages::map_tables(tables, image.pages, |table| {
                cache.images.open_foreign(&image.layout, table)
            });
            let count = foreign.len();
            cache.images.convert(&image.layout, foreign, conversion, now);
            count
        };
        let mut converted = convert(self, tables);
        // At a start no client is waiting, so none need see a miss for what is still to be moved or evicted.
        if self.head.has_checksums && (self.is_too_large(pool) || !self.layout.is_searchable()) {
            loading.offered += held();
            cache.images.settle(now);
        }
        // Only one of these is in memory at a time. Keys are spread evenly, so each keeps the same share of its pages.
        let limit = pool.limit();
        for record in std::mem::take(&mut self.unread) {
            let (pages, before) = (record.pages.len(), held());
            pool.set_limit(limit + pages);
            let table = self.read_tables(vec![record], file, pool);
            converted += convert(self, table);
            loading.offered += held() - before;
            cache.shards.trim_old_tables(pages * limit / self.pages, now);
            cache.images.settle(now);
            pool.set_limit(limit);
        }
        converted
    }
}
