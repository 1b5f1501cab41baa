//! Storing an image's items one by one, in a cache that can't take its tables as they are.
//!
//! Only one old table is in memory at a time. The hash has spread the keys evenly, so if not all fit, each table
//! gives up the same share of its least valuable items.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use super::image::ShardImage;
use super::layout::Layout;
use super::record::ItemRecord;
use crate::cache::key::{Hasher, POSITIONS};
use crate::cache::memory::{ImageReader, Pool};
use crate::cache::table::handle::Handle;
use crate::cache::table::{Hints, Table};
use crate::cache::{AccessTime, Cache, FlashEntry, Metadata, Now, PAGE, Queue, Value};

/// What holds for all of an image's tables.
pub struct Conversion {
    /// On the old clock, and the seconds to add to that.
    pub saved_at: Now,
    pub shift: i64,
    /// The pages of all tables, and those of their flash indexes.
    pub pages: usize,
    pub flash_index_pages: usize,
    /// The positions of the flash log that have come through the restart.
    pub log: Range<u64>,
}

impl Cache {
    pub fn begin_conversion(&self, layout: &Layout, now: Now) {
        self.restore_families(&layout.families, now);
    }

    /// `old_pool` has the table's pages. Returns how many unexpired items it had in RAM and on flash, or nothing if the
    /// image makes no sense.
    pub fn convert(
        &self,
        layout: &Layout,
        conversion: &Conversion,
        image: ShardImage,
        old_pool: &Arc<Pool>,
        now: Now,
    ) -> Option<(u64, u64)> {
        let Conversion { shift, log, .. } = conversion;
        let hasher = Hasher::new(layout.seed, layout.has_flash);
        let hints = Arc::new(Hints::new(old_pool.clone(), 0));
        let mut table = Table::new(
            layout.classes.clone(),
            layout.index,
            hasher,
            hints,
            old_pool.clone(),
            layout.reserves.clone(),
        );
        table.restore(ImageReader::new(&image.bookkeeping, Some(image.pages)))?;

        let mut on_flash = 0;
        for entry in table.flash().into_iter().flat_map(|index| index.entries_in(0..POSITIONS)) {
            let expiry = entry.expiry.shifted(*shift);
            if !entry.in_ram && !expiry.has_passed(now) && log.contains(&entry.location.position) {
                self.import_entry(FlashEntry { expiry, ..entry }, now);
                on_flash += 1;
            }
        }
        let items = self.reserved_last(&table, by_value(&table, conversion, now), conversion);
        let size = |&handle: &Handle| table.item(handle).size();
        let live_bytes: usize = items.iter().map(size).sum();
        let room = (table.totals().all_bytes() as f64 * self.share_that_fits(conversion)) as usize;
        let mut excess = live_bytes.saturating_sub(room);
        for (at, handle) in items.iter().enumerate() {
            /// How many items ahead the loop starts loading, to hide the wait for memory.
            const AHEAD: usize = 8;
            items.get(at + AHEAD).inspect(|&&ahead| table.slabs().prefetch(ahead));
            let stays = excess == 0 || self.has_room_in_reserve(&table.item(*handle).key());
            if stays || self.context.flash.is_some() {
                self.convert_item(&table, *handle, conversion, stays, now);
            }
            excess = excess.saturating_sub(size(handle));
        }
        Some((items.len() as u64, on_flash))
    }

    /// Several tables' items may have gone to one shard, each after the other's.
    pub fn finish_conversion(&self) {
        (0..self.shard_count()).for_each(|shard| self.sorting.lock().request(shard));
    }

    /// Moves the best of each reserve's items to the end, up to the table's share of it. The others stay only
    /// while the reserve has room, and eviction takes back what is too much.
    fn reserved_last(&self, table: &Table, mut items: Vec<Handle>, conversion: &Conversion) -> Vec<Handle> {
        let reserves = &self.context.reserves;
        let share = table.pages() as f64 / conversion.pages.max(1) as f64;
        let mut room: Vec<_> =
            reserves.iter().map(|account| (account.size() as f64 * share) as i64).collect();
        let mut fits = |item: Handle| {
            let Some(reserve) = reserves.of(&table.item(item).key()) else { return false };
            room[reserve] -= table.cost_of(item) as i64;
            room[reserve] >= 0
        };
        if !reserves.is_empty() {
            let (best, others): (Vec<_>, Vec<_>) = items.iter().rev().partition(|&&item| fits(item));
            items = best.into_iter().chain(others).rev().collect();
        }
        items
    }

    fn has_room_in_reserve(&self, key: &[u8]) -> bool {
        let reserves = &self.context.reserves;
        reserves.of(key).is_some_and(|reserve| !reserves[reserve].is_overdrawn())
    }

    fn share_that_fits(&self, conversion: &Conversion) -> f64 {
        let limit = self.context.pool.limit();
        let for_flash = conversion.flash_index_pages.min(self.context.budget.flash_index(limit));
        (limit - for_flash) as f64
            / conversion.pages.saturating_sub(conversion.flash_index_pages).max(1) as f64
    }

    fn convert_item(&self, table: &Table, handle: Handle, conversion: &Conversion, stays: bool, now: Now) {
        let item = table.item(handle);
        let old = item.meta();
        let accessed = if conversion.keeps_access_times(now) {
            old.accessed
        } else {
            AccessTime::from_sixteenths(old.accessed.to_sixteenths(conversion.saved_at))
        };
        let meta = Metadata {
            expiry: old.expiry.shifted(conversion.shift),
            accessed: accessed.shifted(conversion.shift),
            ..old
        };
        let store = |value: Value| {
            let record = ItemRecord { key: &item.key(), meta, value };
            // One that is too large, or finds no room, is left out.
            let _ =
                self.admit(record, now, |shard, new| shard.convert(&new, table.header(handle), stays, now));
        };
        if let Some(value) = item.short_value() {
            store(value.into());
        } else if item.value_len() < PAGE {
            store(item.parts().collect::<Vec<_>>().concat()[..].into());
        } else if self.admits(&item.key(), meta.flags, item.plain_len()) {
            let mut upload = self.begin_upload(item.value_len());
            if item.parts().all(|mut part| upload.extend(self, &mut part, now).is_ok()) {
                store(upload.finish().as_value());
            }
        }
    }
}

impl Conversion {
    fn keeps_access_times(&self, now: Now) -> bool {
        AccessTime::outlast(i64::from(now.secs) - self.shift - i64::from(self.saved_at.secs))
    }
}

/// The unexpired items, the least valuable first. Each read that is remembered makes up for four times the age.
fn by_value(table: &Table, conversion: &Conversion, now: Now) -> Vec<Handle> {
    let ranked = |handle: Handle| {
        let header = table.header(handle);
        let age = (header.accessed().age(conversion.saved_at) + 1) << 6 >> (2 * header.reads());
        let is_evictable = !matches!(table.item(handle).queue(), Queue::Temp | Queue::Kept);
        let is_live = !header.expiry().shifted(conversion.shift).has_passed(now);
        is_live.then(|| (Reverse(if is_evictable { age } else { 0 }), table.item(handle).meta().cas, handle))
    };
    let mut all: Vec<_> =
        table.slabs().page_ids().flat_map(|page| table.items_on(page)).filter_map(ranked).collect();
    all.sort_unstable();
    all.into_iter().map(|(.., handle)| handle).collect()
}
