//! Rewriting the last items of retired key prefixes, so that their numbers come free for new families.

use super::Shard;
use crate::cache::key::Key;
use crate::cache::table::handle::Handle;
use crate::cache::table::{NewItem, OwnedValue};
use crate::cache::time::Now;

/// For each hold of the lock, in items looked at. One that is rewritten counts for more, with the copy of its value.
const WORK_PER_STEP: usize = 4096;
const WORK_PER_REWRITE: usize = 16;

/// A pass may leave items, for want of room or because they moved. The next waits so many seconds.
const PAUSE: u32 = 1;

/// Where the pass over the table's pages has got to.
#[derive(Default)]
pub struct RewriteCursor {
    pages_left: u32,
    next_pass_at: u32,
}

impl Shard {
    /// Takes a step, if the numbers have run short. Says whether there is more to do.
    pub(super) fn rewrite_prefixes(&mut self, now: Now) -> bool {
        let cursor = &mut self.cursors.rewrite;
        if cursor.pages_left == 0 && now.secs >= cursor.next_pass_at && self.table.plan_prefix_rewrite() {
            cursor.pages_left = self.table.end_of_numbers();
        }
        let mut work = 0;
        while work < WORK_PER_STEP && self.cursors.rewrite.pages_left > 0 {
            let page = self.cursors.rewrite.pages_left - 1;
            let items: Vec<_> = self.table.items_on(page).collect();
            work += items.len() + 1;
            for item in items {
                // Making room for the last one may have evicted or moved this.
                if self.table.slabs().is_item(item) && self.table.has_leaving_prefix(item) {
                    work += WORK_PER_REWRITE;
                    self.rewrite(item, now);
                }
            }
            self.cursors.rewrite = RewriteCursor { pages_left: page, next_pass_at: now.secs + PAUSE };
        }
        self.cursors.rewrite.pages_left > 0
    }

    fn rewrite(&mut self, handle: Handle, now: Now) {
        let item = self.table.item(handle);
        let key = Key { bytes: &item.key(), hash: self.table.hash_of(handle) };
        let value = OwnedValue::of(&item);
        let same = NewItem { key, meta: item.meta(), value: value.as_value() };
        let shape = self.table.shape_for(&same);
        self.evictor(now).hold(handle);
        if self.make_room(key.hash, shape, now).is_ok()
            && let Some(entry) = self.table.find(key)
        {
            self.table.reshape(entry, &same, shape);
        }
    }
}
