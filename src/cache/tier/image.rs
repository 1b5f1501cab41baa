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
pub struct TakenShard {
    pub image: ShardImage,
    pub items: u64,
    pub items_on_flash: u64,
    pub flash_index_pages: usize,
}

impl Cache {
    /// Empties the cache, and gives its [`Layout`] and its tables. It has [settled](Cache::settle), and nothing else may
    /// be using it, now or later.
    pub fn take_image(&self, now: Now) -> (Vec<u8>, Vec<TakenShard>) {
        debug_assert!(!self.is_migrating());
        let pool = &self.context.pool;
        let take = |shard: usize| {
            let mut table = self.lock(shard, now).take_table(now);
            let mut image = ImageWriter::new(pool);
            table.save(&mut image);
            let items = table.len() as u64;
            let items_on_flash = table.flash().map_or(0, |flash| flash.live.only_on_flash());
            let flash_index_pages = table.flash_index_pages();
            // That frees its pages and changes none of them.
            drop(table);
            let pages = Chain::of(pool.take_numbered(&image.pages), pool.clone());
            let is_whole = pages.pages().len() == image.pages.len();
            let image = ShardImage { shard, bookkeeping: image.bytes, pages };
            is_whole.then_some(TakenShard { image, items, items_on_flash, flash_index_pages })
        };
        let mut layout = ImageWriter::new(pool);
        Layout::of(self).save(&mut layout);
        (layout.bytes, (0..self.shard_count()).filter_map(take).collect())
    }

    /// Fills a new cache whose options [fit](Layout::fit) the layout. Returns how many tables it has taken.
    pub fn adopt(&self, layout: &Layout, shards: Vec<ShardImage>, now: Now) -> usize {
        self.restore_families(&layout.families, now);
        let adopt = |ShardImage { shard, bookkeeping, pages }| {
            shard < self.shard_count()
                && self.lock(shard, now).restore_table(ImageReader::new(&bookkeeping, Some(pages)), now)
        };
        let adopted = shards.into_iter().map(adopt).filter(|&is_adopted| is_adopted).count();
        self.fit_in_flight(now);
        adopted
    }

    /// Begins to migrate the items of tables that it can't take as they are. Returns how many of those made sense.
    pub fn convert(
        &self,
        layout: &Layout,
        shards: Vec<ShardImage>,
        conversion: Conversion,
        now: Now,
    ) -> usize {
        self.restore_families(&layout.families, now);
        let pool = &self.context.pool;
        let mut tables: Vec<_> = (0..layout.shard_count()).map(|_| None).collect();
        for ShardImage { shard, bookkeeping, pages } in shards {
            let hints = Arc::new(Hints::new(pool.clone(), 0));
            let (classes, reserves) = (layout.classes.clone(), layout.reserves.clone());
            let mut table = Table::new(classes, layout.index, layout.hasher(), hints, pool.clone(), reserves);
            let is_restored = table.restore(ImageReader::new(&bookkeeping, Some(pages))).is_some();
            if !conversion.keeps_flash {
                table.drop_flash();
            }
            if let Some(place) = tables.get_mut(shard).filter(|_| is_restored) {
                *place = Some(table);
            }
        }
        let count = tables.iter().flatten().count();
        let hashing = OldHashing {
            hasher: layout.is_searchable().then(|| layout.hasher()),
            shard_map: layout.shard_map,
        };
        let mut shards: Vec<_> = self.each_shard(now).collect();
        let migration = Migration::new(
            tables,
            hashing,
            shards[0].generation(),
            conversion.shelved_at,
            conversion.limit.cloned(),
        );
        self.begin_migration(migration, &mut shards, now);
        count
    }

    /// Finishes what an image can't hold half done.
    pub fn settle(&self, now: Now) {
        while self.migrate(now) {}
    }
}
