//! Giving up a table for a restart, and taking in a table or its items afterwards.

use super::{Blocked, Shard};
use crate::cache::memory::ImageReader;
use crate::cache::table::handle::Handle;
use crate::cache::table::layout::Header;
use crate::cache::table::queues::Queue;
use crate::cache::table::{NewItem, Table};
use crate::cache::time::Now;

impl Shard {
    pub fn take_table(&mut self) -> Table {
        self.replace_table()
    }

    /// Has an image's table in place of its own empty one. Says whether the image made sense.
    pub fn restore_table(&mut self, image: ImageReader, now: Now) -> bool {
        self.replace_table();
        let is_restored = self.table.restore(image).is_some();
        if !is_restored {
            self.replace_table();
        }
        self.table.set_prefixes(self.tally.families().prefixes());
        self.fit_flash_index();
        self.refresh_ranks(now);
        is_restored
    }

    /// Adds an item of a stream. They come coldest first, so the cold queue keeps their order.
    pub fn import(&mut self, new_item: &NewItem, now: Now) -> Result<(), Blocked> {
        let handle = self.put_uncounted(new_item, now)?;
        let item = self.table.item(handle);
        if item.queue().is_evictable() {
            self.table.requeue(item.band(), handle, Queue::Cold);
        }
        Ok(())
    }

    /// Adds an item of an image, with what its `old` header knew of its use. Unless it `stays`, it goes on to flash.
    pub fn convert(
        &mut self,
        new_item: &NewItem,
        old: &Header,
        stays: bool,
        now: Now,
    ) -> Result<(), Blocked> {
        let handle = self.put_uncounted(new_item, now)?;
        self.table.header_mut(handle).copy_use(old);
        self.table.header_mut(handle).set_used(false);
        let queue = self.queue_for(new_item.key.bytes, new_item.meta.expiry, old.reads(), now);
        self.table.requeue(self.table.item(handle).band(), handle, queue);
        if !stays {
            self.evict(handle, now);
        }
        Ok(())
    }

    fn put_uncounted(&mut self, new_item: &NewItem, now: Now) -> Result<Handle, Blocked> {
        let traffic = self.tracker.traffic;
        let handle = self.put_new(new_item, self.table.find(new_item.key), now)?;
        self.tracker.traffic = traffic;
        Ok(handle)
    }
}
