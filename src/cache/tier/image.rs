//! Taking the tables out of a cache as they are, and putting them into another.

use std::sync::Arc;

use super::layout::Layout;
use super::record::ItemRecord;
use crate::cache::memory::{Chain, ImageReader, ImageWriter};
use crate::cache::migration::{Migration, OldHashing};
use crate::cache::policy::PolicyKeeper;
use crate::cache::shard_set::ShardSet;
use crate::cache::table::{Table, TableView};
use crate::cache::{DeletedPrefix, Expiry, FlashEntry, Hash, Now, RestartLimit};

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

/// What a restart takes out of a cache and puts into the next. Each shard is dealt with by itself, so that threads can share
/// the work.
pub struct Images {
    shards: Arc<ShardSet>,
    policy: Arc<PolicyKeeper>,
}

impl Images {
    pub(in crate::cache) fn new(shards: Arc<ShardSet>, policy: Arc<PolicyKeeper>) -> Self {
        Self { shards, policy }
    }

    /// What its tables were built with.
    pub fn layout(&self) -> Vec<u8> {
        let mut layout = ImageWriter::new(&self.shards.context.pool);
        Layout::of(&self.shards.context, self.policy.patterns()).save(&mut layout);
        layout.bytes
    }

    /// The cache has [settled](Self::settle), and nothing else may be using it, now or later. Dropping it changes no page.
    pub fn save_shard(&self, shard: usize, now: Now) -> SavedShard {
        debug_assert!(!self.shards.is_migrating());
        let table = &mut self.shards.lock(shard, now).table;
        let mut image = ImageWriter::new(&self.shards.context.pool);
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
        drop(self.shards.lock(saved.shard, now).take_table(now));
        let pool = &self.shards.context.pool;
        Some(Chain::of(pool.take_numbered(&saved.pages), pool.clone()))
            .filter(|all| all.pages().len() == saved.pages.len())
    }

    /// The first step of filling a new cache.
    pub fn prepare_for(&self, layout: &Layout, now: Now) {
        self.policy.restore_families(&layout.families, now);
    }

    /// Takes a table as it is, if the options [fit](Layout::fit) its layout. Says whether it made sense.
    pub fn adopt(&self, ShardImage { shard, bookkeeping, pages }: ShardImage, now: Now) -> bool {
        shard < self.shards.count()
            && self.shards.lock(shard, now).restore_table(ImageReader::new(&bookkeeping, Some(pages)), now)
    }

    /// For a table that it can't take as it is. Gives nothing unless that made sense.
    pub fn open_foreign(&self, layout: &Layout, image: ShardImage) -> Option<ForeignTable> {
        let pool = &self.shards.context.pool;
        let view = TableView::new(pool.clone(), 0);
        let (classes, reserves) = (layout.classes.clone(), layout.reserves.clone());
        let mut table = Table::new(classes, layout.index, layout.hasher(), view, pool.clone(), reserves);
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
        let mut shards: Vec<_> = self.shards.each_shard(now).collect();
        let Conversion { shelved_at, limit, .. } = conversion;
        let migration = Migration::new(tables, hashing, shards[0].generation(), shelved_at, limit.cloned());
        self.shards.begin_migration(migration, &mut shards, now);
    }

    /// Finishes what an image can't hold half done.
    pub fn settle(&self, now: Now) {
        while self.shards.migrate(now) {}
    }

    /// Adds an item from a restart file. Says whether it fits.
    pub fn import(&self, record: ItemRecord, now: Now) -> bool {
        record.admit(&self.shards, now, |shard, new_item| shard.import(new_item, None, now).map(drop)).is_ok()
    }

    /// Adds a flash entry from a restart file. All of them come before the first item.
    pub fn import_entry(&self, entry: FlashEntry, now: Now) {
        self.shards.lock_for(Hash::from_digest(entry.digest), now).import_entry(entry, false);
    }

    pub fn import_deleted_prefix(&self, deleted: DeletedPrefix) {
        self.shards.context.deleted.write().finish(deleted, 0);
    }

    pub fn deleted_prefixes(&self) -> Vec<DeletedPrefix> {
        self.shards.context.deleted.read().finished()
    }

    pub fn pending_flush(&self, now: Now) -> Expiry {
        self.shards.context.flushes.generation(now);
        self.shards.context.flushes.pending()
    }

    /// No CAS that the cache has generated is above this.
    pub fn last_cas(&self) -> u64 {
        self.shards.context.last_cas.load(std::sync::atomic::Ordering::Relaxed)
    }
}
