//! Taking the tables out of a cache as they are, and putting them into another.

use std::sync::Arc;

use super::layout::Layout;
use crate::cache::memory::{Chain, ImageReader, ImageWriter};
use crate::cache::migration::{Migration, OldHashing};
use crate::cache::table::{Hints, Table};
use crate::cache::{Cache, Now, RestartLimit};

/// What a conversion has to know of an image, besides its layout.
#[derive(Clone, Copy)]
pub struct Conversion<'a> {
    /// Whether its flash log goes on.
    pub keeps_flash: bool,
    /// When it was saved, if its access times wouldn't [outlast](crate::cache::AccessTime::outlast) the time since.
    pub shelved_at: Option<Now>,
    pub limit: Option<&'a RestartLimit>,
}

/// One shard's table.
pub struct ShardImage {
    pub shard: usize,
    pub bookkeeping: Vec<u8>,
    /// In the order in which the bookkeeping mentions them.
    pub pages: Chain,
}

/// A shard's table, with what the one who saves it should know of it.
pub struct SavedShard {
    pub shard: usize,
    pub bookkeeping: Vec<u8>,
    /// The number in the arena of each page that the bookkeeping mentions.
    pub pages: Vec<u32>,
    pub items: u64,
    pub items_on_flash: u64,
    pub flash_index_pages: usize,
}

/// An image's table, whose items are to be converted.
pub struct ForeignTable(usize, Table);

/// Each shard is dealt with by itself, so that threads can share them.
impl Cache {
    /// What its tables were built with.
    pub fn layout(&self) -> Vec<u8> {
        let mut layout = ImageWriter::new(&self.context.pool);
        Layout::of(self).save(&mut layout);
        layout.bytes
    }

    /// The cache has [settled](Cache::settle), and nothing else may be using it, now or later. Dropping it changes no page.
    pub fn save_shard(&self, shard: usize, now: Now) -> SavedShard {
        debug_assert!(!self.is_migrating());
        let table = &mut self.lock(shard, now).table;
        let mut image = ImageWriter::new(&self.context.pool);
        table.save(&mut image);
        SavedShard {
            shard,
            bookkeeping: image.bytes,
            pages: image.pages,
            items: table.len() as u64,
            items_on_flash: table.flash().map_or(0, |flash| flash.live.only_on_flash()),
            flash_index_pages: table.flash_index_pages(),
        }
    }

    /// Empties a shard that has been saved, and gives its pages as they were, unless someone else still has one.
    pub fn take_pages(&self, saved: &SavedShard, now: Now) -> Option<Chain> {
        drop(self.lock(saved.shard, now).take_table(now));
        let pool = &self.context.pool;
        Some(Chain::of(pool.take_numbered(&saved.pages), pool.clone()))
            .filter(|all| all.pages().len() == saved.pages.len())
    }

    /// The first step of filling a new cache.
    pub fn prepare_for(&self, layout: &Layout, now: Now) {
        self.restore_families(&layout.families, now);
    }

    /// Takes a table as it is, if the options [fit](Layout::fit) its layout. Says whether it made sense.
    pub fn adopt(&self, ShardImage { shard, bookkeeping, pages }: ShardImage, now: Now) -> bool {
        shard < self.shard_count()
            && self.lock(shard, now).restore_table(ImageReader::new(&bookkeeping, Some(pages)), now)
    }

    /// For a table that it can't take as it is. Gives nothing unless that made sense.
    pub fn open_foreign(&self, layout: &Layout, image: ShardImage) -> Option<ForeignTable> {
        let pool = &self.context.pool;
        let hints = Arc::new(Hints::new(pool.clone(), 0));
        let (classes, reserves) = (layout.classes.clone(), layout.reserves.clone());
        let mut table = Table::new(classes, layout.index, layout.hasher(), hints, pool.clone(), reserves);
        table.restore(ImageReader::new(&image.bookkeeping, Some(image.pages)))?;
        (image.shard < layout.shard_count()).then_some(ForeignTable(image.shard, table))
    }

    /// Begins to migrate their items.
    pub fn convert(&self, layout: &Layout, foreign: Vec<ForeignTable>, conversion: Conversion, now: Now) {
        let mut tables: Vec<_> = (0..layout.shard_count()).map(|_| None).collect();
        for ForeignTable(shard, mut table) in foreign {
            if !conversion.keeps_flash {
                table.drop_flash();
            }
            tables[shard] = Some(table);
        }
        let hashing = OldHashing {
            hasher: layout.is_searchable().then(|| layout.hasher()),
            shard_map: layout.shard_map,
        };
        let mut shards: Vec<_> = self.each_shard(now).collect();
        let Conversion { shelved_at, limit, .. } = conversion;
        let migration = Migration::new(tables, hashing, shards[0].generation(), shelved_at, limit.cloned());
        self.begin_migration(migration, &mut shards, now);
    }

    /// Finishes what an image can't hold half done.
    pub fn settle(&self, now: Now) {
        while self.migrate(now) {}
    }
}
