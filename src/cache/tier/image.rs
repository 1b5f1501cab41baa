//! Taking the tables out of a cache as they are, and putting them into another.

use super::layout::Layout;
use crate::cache::memory::{Chain, ImageReader, ImageWriter};
use crate::cache::{Cache, Now};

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
    /// Empties the cache, and gives its [`Layout`] and its tables. Nothing else may be using it, now or later.
    pub fn take_image(&self, now: Now) -> (Vec<u8>, Vec<TakenShard>) {
        let pool = &self.context.pool;
        let take = |shard: usize| {
            let mut table = self.lock(shard, now).take_table();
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
        self.context.set_shard_map(layout.shard_map);
        self.restore_families(&layout.families, now);
        self.each_shard(now).skip(self.shard_count()).for_each(|mut unused| unused.retire(now));
        let adopt = |ShardImage { shard, bookkeeping, pages }| {
            shard < self.shard_count()
                && self.lock(shard, now).restore_table(ImageReader::new(&bookkeeping, Some(pages)), now)
        };
        let adopted = shards.into_iter().map(adopt).filter(|&is_adopted| is_adopted).count();
        self.fit_in_flight(now);
        adopted
    }
}
