//! Writing an image.
//!
//! | The file | Its pages | Its catalog |
//! |---|---|---|
//! | the cache lives in it, as it does in the one that an upgrade hands over | keep their places in the arena | comes last |
//! | any other | are *packed*, shard after shard | comes first, so that a save that is cut short keeps whole shards |

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::format::{self, ImageHead, Preamble, ShardRecord};
use super::frames::FrameWriter;
use super::header::{self, FIRST_BLOCK, IN_USE, Offsets, VERSION};
use super::memory::{is_same, tmpfs_room};
use super::pages::{self, PageFile, Placed};
use super::{Clocks, ItemCounts};
use crate::cache::{Cache, Chain, EXTENT, EXTENT_PAGES, PAGE, Pool, SavedShard};
use crate::flash::Checkpoint;

/// Empties the cache into a file that it lives in, or into an empty one. After an error, a part may still load.
pub fn save(file: &File, cache: &Cache, flash: Option<Checkpoint>, clocks: Clocks) -> io::Result<ItemCounts> {
    // Deletions by prefix are finished first, since the next start wouldn't know to wait for them.
    while cache.deletions.delete_some(clocks.now) {}
    let (mut image, counts) = Image::take(cache, flash, clocks, true)?;
    match cache.pool().file().filter(|(backing_file, _)| is_same(backing_file, file)) {
        Some((_, start)) => image.finish_in_place(file, start, VERSION)?,
        None => image.pack(file)?,
    }
    Ok(counts)
}

/// Makes an image of the file that the cache lives in, for the next program in this process. The image has no checksums,
/// and no start will load it. After an error, a part may still load.
pub fn hand_over(cache: &Cache, flash: Option<Checkpoint>, clocks: Clocks) -> io::Result<ItemCounts> {
    let (file, start) = cache.pool().file().ok_or(io::ErrorKind::NotFound)?;
    let (mut image, counts) = Image::take(cache, flash, clocks, false)?;
    image.finish_in_place(&file, start, IN_USE).map(|()| counts)
}

/// The file that [`hand_over`] would use, or why it would copy or lose items.
pub fn hand_over_file(cache: &Cache) -> Result<Arc<File>, &'static str> {
    /// A catalog takes far less of the pages that it describes.
    const CATALOG_SHARE: usize = 256;
    let pool = cache.pool();
    let (file, _) = pool.file().ok_or("the cache isn't in memory that can be shared")?;
    let has_room =
        tmpfs_room(&file).is_some_and(|room| room as usize >= pool.touched() * PAGE / CATALOG_SHARE);
    (pool.is_all_in_file() && has_room).then_some(file).ok_or("the file that the cache lives in can't grow")
}

struct Image<'a> {
    pool: &'a Pool,
    /// The catalog, up to the shards.
    head: Vec<u8>,
    /// With their pages, unless those stay where they are.
    shards: Vec<(ShardRecord, Chain)>,
}

fn placed(shards: &mut [(ShardRecord, Chain)]) -> impl Iterator<Item = Placed<'_>> {
    shards.iter_mut().flat_map(|(record, pages)| record.pages.iter().copied().zip(pages.pages_mut()))
}

impl<'a> Image<'a> {
    fn take(
        cache: &'a Cache,
        flash: Option<Checkpoint>,
        Clocks { now, wall }: Clocks,
        has_checksums: bool,
    ) -> io::Result<(Self, ItemCounts)> {
        let keeps_flash = flash.is_some();
        cache.images.settle(now);
        let preamble = Preamble {
            server_secs: now.secs,
            wall_secs: wall.secs,
            last_cas: cache.images.last_cas(),
            pending_flush: cache.images.pending_flush(now),
            flash: flash.map(|checkpoint| (checkpoint, cache.options().seed)),
        };
        let (last_id, dictionaries) = cache.compression.dictionaries(now);
        let (layout, pool) = (cache.images.layout(), cache.pool());
        let saved = pages::map_tables((0..cache.shards.count()).collect(), pool.in_use(), |shard| {
            Some(cache.images.save_shard(shard, now))
        });
        let needs_pages = has_checksums || !pool.is_all_in_file();
        let with_pages = |saved: SavedShard| {
            let pages =
                if needs_pages { cache.images.take_pages(&saved, now)? } else { Chain::new(pool.clone()) };
            Some((saved, pages))
        };
        let taken: Vec<_> = saved.into_iter().filter_map(with_pages).collect();
        let mut head = Vec::new();
        format::write_preamble(&mut head, &preamble)?;
        let (had_changes, limits) = (cache.shards.has_changes(now), cache.options().restart_limits.clone());
        let image_head =
            ImageHead { clocks: Clocks { now, wall }, has_checksums, layout, had_changes, limits };
        format::write_image_head(&mut head, &image_head)?;
        // These come first, so that no shard is ever read without them.
        format::write_dictionaries(&mut head, last_id, &dictionaries)?;
        for deleted in cache.images.deleted_prefixes() {
            format::write_deleted_prefix(&mut head, &deleted)?;
        }
        for prefix in cache.deletions.unfinished_deletions().iter() {
            format::write_unfinished_deletion(&mut head, prefix)?;
        }

        let counts = ItemCounts {
            in_ram: taken.iter().map(|(shard, _)| shard.items).sum(),
            on_flash: taken.iter().filter(|_| keeps_flash).map(|(shard, _)| shard.items_on_flash).sum(),
        };
        let mut checksums = pages::checksums(taken.iter().map(|(_, pages)| pages.pages())).into_iter();
        let describe = |(saved, pages): (SavedShard, Chain)| {
            let record = ShardRecord {
                shard: saved.shard as u32,
                flash_index_pages: saved.flash_index_pages as u32,
                pages: saved.pages,
                checksums: checksums.next().unwrap_or_default(),
                bookkeeping: saved.bookkeeping,
            };
            (record, pages)
        };
        Ok((Self { pool, head, shards: taken.into_iter().map(describe).collect() }, counts))
    }

    fn catalog(&self) -> io::Result<Vec<u8>> {
        let mut catalog = Vec::new();
        let mut out = FrameWriter::new(&mut catalog);
        out.write_all(&self.head)?;
        for (record, _) in &self.shards {
            format::write_shard(&mut out, record)?;
            // So that damage to one loses none before it.
            out.flush()?;
        }
        format::write_end(&mut out)?;
        out.flush().map(|()| catalog)
    }

    fn pack(&mut self, file: &File) -> io::Result<()> {
        let numbers = self.shards.iter_mut().flat_map(|(record, _)| &mut record.pages);
        numbers.zip(0..).for_each(|(number, next)| *number = next);
        let catalog = self.catalog()?;
        let pages = (FIRST_BLOCK + catalog.len() as u64).next_multiple_of(EXTENT as u64);
        header::write(file, VERSION, Offsets { catalog: FIRST_BLOCK, pages })?;
        file.write_all_at(&catalog, FIRST_BLOCK)?;
        PageFile::new(file, pages, "saved")
            .write(&mut placed(&mut self.shards).collect::<Vec<_>>(), Some(self.pool))
    }

    /// Where the file system is full, the last shards make room for the others.
    fn finish_in_place(&mut self, file: &File, start: u64, version: u32) -> io::Result<()> {
        let page_file = PageFile::new(file, start, "saved");
        let is_in_file = self.pool.extents_in_file();
        let is_missing = |&(number, _): &Placed| !is_in_file[number as usize / EXTENT_PAGES];
        let mut outcome = Ok(());
        let mut whole_shards = 0;
        loop {
            let step = match self.shards.get_mut(whole_shards..=whole_shards) {
                Some(shard) => {
                    page_file.write(&mut placed(shard).filter(is_missing).collect::<Vec<_>>(), None)
                }
                None => match self.append_catalog(file, start, version) {
                    Ok(()) => return outcome,
                    failed => failed,
                },
            };
            match step {
                Ok(()) => whole_shards += 1,
                Err(error) => {
                    let Some((last, _)) = self.shards.pop() else { return Err(error) };
                    last.pages.iter().for_each(|&number| page_file.punch(number, 1));
                    outcome = Err(error);
                }
            }
        }
    }

    fn append_catalog(&self, file: &File, pages: u64, version: u32) -> io::Result<()> {
        let catalog = pages + (self.pool.high_water() * PAGE) as u64;
        file.write_all_at(&self.catalog()?, catalog)?;
        header::write(file, version, Offsets { catalog, pages })
    }
}
