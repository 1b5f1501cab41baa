//! Giving up a table, and taking in a table or items that come from elsewhere.

use super::{Blocked, Shard};
use crate::cache::memory::ImageReader;
use crate::cache::table::flash_entry::FlashEntry;
use crate::cache::table::handle::Handle;
use crate::cache::table::layout::Header;
use crate::cache::table::queues::Queue;
use crate::cache::table::{NewItem, Table};
use crate::cache::time::Now;

/// What an old table knew of an item, besides what clients can see.
#[derive(Clone, Copy)]
pub struct Provenance<'a> {
    pub header: &'a Header,
    /// The start of its key that was stored as a number.
    pub prefix: &'a [u8],
}

impl Shard {
    /// It goes on with an empty one.
    pub fn take_table(&mut self, now: Now) -> Table {
        self.return_spare_pages();
        // A key's CAS mustn't go back, and the shard that gets it next doesn't know what this one has given out.
        self.cas_values = 0..0;
        let table = self.replace_table();
        self.view.discard();
        self.evictor(now).refresh();
        table
    }

    /// Has an image's table in place of its own empty one. Says whether the image made sense.
    pub fn restore_table(&mut self, image: ImageReader, now: Now) -> bool {
        let view = self.view.clone();
        let _change = view.versions.change_all();
        self.replace_table();
        let is_restored = self.table.restore(image).is_some();
        if !is_restored {
            self.replace_table();
        }
        self.table.set_prefixes(self.tally.families().prefixes());
        self.table
            .flash_mut()
            .into_iter()
            .for_each(|index| index.set_max_pages(self.context.flash_index_pages()));
        self.evictor(now).refresh();
        is_restored
    }

    /// Adds an item that no client has sent, at the head of its queue. One from an old table evicts nothing. Any other
    /// goes to the cold queue, which keeps the order of a file that has the coldest first.
    pub fn import(
        &mut self,
        mut new_item: NewItem,
        from: Option<Provenance>,
        now: Now,
    ) -> Result<Handle, Blocked> {
        new_item.meta.cas = self.context.options.cas_of_stored(new_item.meta.cas);
        let shape = self.table.shape_keeping(from.map_or(&[], |from| from.prefix), &new_item);
        let before = from.map_or(Queue::Cold, |from| Queue::of(from.header));
        let origin = before.origin();
        let traffic = self.tracker.traffic;
        self.is_borrowing = from.is_some();
        let result = self.put_in_new_chunk(&new_item, shape, self.table.find(new_item.key), origin, now);
        self.is_borrowing = false;
        self.tracker.traffic = traffic;
        let handle = result?;
        self.flash_entries().remove(new_item.key.hash);

        from.inspect(|from| self.table.header_mut(handle).copy_use(from.header));
        let fitting =
            self.queue_for(new_item.key.bytes, new_item.meta.expiry, self.standing_of(handle, origin), now);
        let queue = if before.is_like(fitting) { before } else { fitting };
        self.table.requeue(handle, queue);
        debug_assert!(
            queue == Queue::Kept
                || queue.is_reserved() == self.context.reserves.of(new_item.key.bytes).is_some()
        );
        Ok(handle)
    }

    /// Adds a flash entry whose key isn't in RAM. One `from_old_table` may borrow the pages that it needs.
    pub fn import_entry(&mut self, entry: FlashEntry, from_old_table: bool) {
        self.is_borrowing = from_old_table;
        self.grow_flash_index();
        self.is_borrowing = false;
        if self.table.flash().is_some_and(|index| index.is_ready()) {
            self.flash_entries().insert(entry);
        }
    }

    /// Evicts an item that has just been imported, unless something keeps it.
    pub fn evict_imported(&mut self, item: Handle, now: Now) {
        if self.table.item(item).queue().is_evictable() {
            self.evict(item, now);
        }
    }

    fn grow_flash_index(&mut self) {
        while self.table.flash().is_some_and(|index| index.wants_page())
            && let Some(page) = self.spare_page()
            && let Some(index) = self.table.flash_mut()
        {
            index.add_page(page);
        }
    }
}
