//! Loading an image. A shard comes back whole, or not at all.
//!
//! If the new cache can take the tables as they are, it *adopts* them, and nothing is done for each item. Each page then
//! has the number in the arena that it has in the file, whether the file is mapped or read. Any mismatch is served by
//! one slower way, *conversion*.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;

use super::Clocks;
use super::format::{self, ImageHead, RestartRecord, ShardRecord};
use super::header::{self, FIRST_BLOCK, IN_USE, Offsets};
use super::loading::{FlashState, Loading, explain};
use super::pages::{self, PageFile};
use crate::cache::{
    AccessTime, CacheOptions, Chain, Conversion, EXTENT, EXTENT_PAGES, Layout, Now, PAGE, Pool, ShardImage,
    punch_hole,
};

/// A catalog that has been read.
pub(super) struct Image {
    saved: Clocks,
    has_checksums: bool,
    layout: Layout,
    /// Where the pages start.
    start: u64,
    /// The dictionaries and deleted prefixes.
    records: Vec<RestartRecord>,
    shards: Vec<ShardRecord>,
    /// The tables to adopt, or why they can't be.
    adopted: Result<Vec<ShardImage>, &'static str>,
    /// The first thing that has lost a shard.
    fault: Option<io::Error>,
}

impl Image {
    /// `input` is past the preamble.
    pub fn read(input: &mut impl Read, start: u64) -> Result<Self, String> {
        let ImageHead { clocks: saved, has_checksums, layout } =
            format::read_image_head(input).map_err(explain)?;
        let layout =
            Layout::restore(&layout).ok_or("a newer release or another kind of CPU laid out its pages")?;
        let (mut records, mut shards) = (Vec::new(), Vec::new());
        let fault = loop {
            match format::read_record(input) {
                Ok(RestartRecord::End) => break None,
                Ok(RestartRecord::Shard(shard)) => shards.push(shard),
                Ok(RestartRecord::Item { .. }) => break Some(io::ErrorKind::InvalidData.into()),
                Ok(record) => records.push(record),
                Err(error) => break Some(error),
            }
        };
        Ok(Self { saved, has_checksums, layout, start, records, shards, adopted: Ok(Vec::new()), fault })
    }

    /// How far the old server's clock would now be ahead of this one's, in milliseconds.
    pub fn clock_lead(&self, clocks: Clocks) -> i64 {
        let downtime = clocks.wall.millis.saturating_sub(self.saved.wall.millis);
        self.saved.now.millis.wrapping_add(downtime).wrapping_sub(clocks.now.millis) as i64
    }

    pub fn conversion(&self) -> Option<&'static str> {
        self.adopted.as_ref().err().copied()
    }

    fn page_count(&self) -> usize {
        self.shards.iter().map(|shard| shard.pages.len()).sum()
    }

    /// Says whether the tables will be adopted. If so, it has fitted the options to them.
    pub fn plan(
        &mut self,
        options: &mut CacheOptions,
        pool: &Pool,
        flash: FlashState,
        shift: i64,
        now: Now,
    ) -> bool {
        let highest =
            self.shards.iter().flat_map(|shard| &shard.pages).max().map_or(0, |&page| page as usize);
        let fitted = if self.page_count() > pool.limit() || highest >= pool.capacity() {
            Err("it is larger than -m")
        } else if self.layout.has_flash() && flash == FlashState::Empty {
            Err("the flash tier starts empty")
        } else if shift != 0 {
            Err("the system's clock was set while the last server ran")
        } else if !AccessTime::outlast(i64::from(now.secs) - i64::from(self.saved.now.secs)) {
            Err("it is over a week old")
        } else {
            self.layout.fit(options, flash != FlashState::Absent)
        };
        self.adopted = fitted.map(|fitted| *options = fitted).map(|()| Vec::new());
        self.adopted.is_ok()
    }

    /// Has the pool's pages be those that the image's own file has.
    pub fn live_in(&self, home: &Arc<File>, pool: &Pool) {
        // Items will be where the catalog is. The block exists, so tmpfs can't refuse this.
        let _ = header::write(home, IN_USE, Offsets::default());
        pool.live_in(home.clone(), self.start);
    }

    /// Gives the tables that are to be adopted their pages. With `is_home`, the pool lives in the file.
    pub fn take_pages(&mut self, file: &File, pool: &Arc<Pool>, is_home: bool) {
        let records = std::mem::take(&mut self.shards);
        let mut taken: Vec<_> =
            records.iter().map(|record| Chain::of(pool.take_numbered(&record.pages), pool.clone())).collect();
        let is_in_file = pool.extents_in_file();
        let _ = pages::in_parallel(pages::cores(), is_in_file.iter().enumerate(), |(extent, &is_in_file)| {
            if is_in_file {
                pool.collapse(extent);
            }
            Ok(())
        });
        let page_file = PageFile::new(file, self.start, "loaded");
        let pages = records
            .iter()
            .zip(&mut taken)
            .flat_map(|(record, pages)| record.pages.iter().copied().zip(pages.pages_mut()));
        let mut missing: Vec<_> =
            pages.filter(|&(number, _)| !is_home || !is_in_file[number as usize / EXTENT_PAGES]).collect();
        let read = page_file.read(&mut missing);
        if is_home {
            // All that isn't the arena's now.
            punch_hole(file, FIRST_BLOCK..self.start);
            for extent in (0..is_in_file.len()).filter(|&extent| !is_in_file[extent]) {
                page_file.punch((extent * EXTENT_PAGES) as u32, EXTENT_PAGES);
            }
            let _ = file.set_len(self.start + (is_in_file.len() * EXTENT) as u64);
        }
        self.adopted = Ok(self.checked(records, taken, read));
    }

    /// The tables whose pages are all as they were saved. `read` is how reading them has gone.
    fn checked(
        &mut self,
        records: Vec<ShardRecord>,
        pages: Vec<Chain>,
        read: io::Result<()>,
    ) -> Vec<ShardImage> {
        let checked = pages.iter().filter(|_| self.has_checksums).map(Chain::pages);
        let mut checksums = pages::checksums(checked).into_iter();
        let count = records.len();
        let is_trusted = self.has_checksums || read.is_ok();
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
        let records = std::mem::take(&mut self.records);
        let loaded = if let Ok(shards) = &mut self.adopted {
            let adopted = loading.cache.adopt(&self.layout, std::mem::take(shards), loading.now);
            records.into_iter().for_each(|record| loading.import(record));
            adopted
        } else {
            records.into_iter().for_each(|record| loading.import(record));
            self.convert(file, loading)
        };
        let all = self.layout.shard_count();
        if loaded >= all {
            return Ok(());
        }
        let reason = self.fault.map_or("not all were saved".into(), explain);
        Err(format!("{} of its {all} shards are lost: {reason}", all - loaded))
    }

    /// Returns how many tables it could read.
    fn convert(&mut self, file: &File, loading: &mut Loading) -> usize {
        let &mut Loading { cache, shift, now, .. } = loading;
        let pages = self.page_count();
        let records = std::mem::take(&mut self.shards);
        let conversion = Conversion {
            saved_at: self.saved.now,
            shift,
            pages,
            flash_index_pages: records.iter().map(|record| record.flash_index_pages as usize).sum(),
            log: loading.log.clone(),
        };
        let page_file = PageFile::new(file, self.start, "loaded");
        let mut converted = 0;
        cache.begin_conversion(&self.layout, now);
        for record in records {
            let Ok(pool) = Pool::new(record.pages.len() * PAGE, 0).map_err(|error| self.fault = Some(error))
            else {
                continue;
            };
            let pool = Arc::new(pool);
            let mut pages = Chain::of(std::iter::from_fn(|| pool.take()).collect(), pool.clone());
            let read =
                page_file.read(&mut record.pages.iter().copied().zip(pages.pages_mut()).collect::<Vec<_>>());
            let Some(image) = self.checked(vec![record], vec![pages], read).pop() else { continue };
            if let Some((in_ram, on_flash)) = cache.convert(&self.layout, &conversion, image, &pool, now) {
                loading.offered.in_ram += in_ram;
                loading.offered.on_flash += on_flash;
                converted += 1;
            }
        }
        cache.finish_conversion();
        converted
    }
}
