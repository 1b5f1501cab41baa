//! Background work that goes page by page, and not key by key.

use super::contents::Table;
use super::handle::Handle;
use crate::cache::class_id::{ClassId, ClassIds};
use crate::cache::memory::Page;
use crate::cache::memory::classes::{BandSet, CLASSES};
use crate::cache::time::{Expiry, Now};

/// What a look at one page has found.
pub struct SweptPage {
    pub class: ClassId,
    pub checked: usize,
    /// The caller must remove these.
    pub expired: Vec<Handle>,
}

impl Table {
    /// Looks at the next page on which something may have expired.
    pub fn sweep_next_page(&mut self, now: Now) -> Option<SweptPage> {
        let slabs = &mut self.slabs;
        let page_id = slabs.next_due_page(now)?;
        let mut swept = SweptPage {
            class: slabs.classes.id_of(slabs.class_of(page_id)),
            checked: 0,
            expired: Vec::new(),
        };
        let mut earliest = Expiry::NEVER;
        for item in slabs.chunks_on(page_id) {
            match slabs.header(item).expiry() {
                expiry if expiry.has_passed(now) => swept.expired.push(item),
                expiry => earliest = earliest.min(expiry),
            }
            swept.checked += 1;
        }
        slabs.note_expiry(page_id, earliest);
        Some(swept)
    }

    /// Has the next sweeps look at up to `limit` items of each of these classes, due or not.
    pub fn make_due(&mut self, ids: ClassIds, limit: usize) {
        let slabs = &mut self.slabs;
        // Large items lie in chunks of every size.
        let mut large = self.totals.bands().among(BandSet::LARGE);
        let ids =
            if large.any(|band| ids.contains(slabs.classes.id_of_band(band))) { ClassIds::ALL } else { ids };
        let mut requested = [0; CLASSES];
        for page_id in slabs.page_ids() {
            let class = slabs.class_of(page_id);
            let requested = &mut requested[usize::from(class)];
            let is_wanted =
                class != 0 && slabs.classes.holds_items(class) && ids.contains(slabs.classes.id_of(class));
            if is_wanted && *requested < limit {
                *requested += slabs.classes.per_page(class);
                slabs.note_expiry(page_id, Expiry::PAST);
            }
        }
    }

    /// The items on a page, if it has any.
    pub(super) fn items_on(&self, page_id: u32) -> impl Iterator<Item = Handle> {
        let has_items =
            self.slabs.class_if_in_use(page_id).is_some_and(|class| self.slabs.classes.holds_items(class));
        has_items.then(|| self.slabs.chunks_on(page_id)).into_iter().flatten()
    }

    /// Slab pages and chains are numbered separately, and this is above the numbers of both.
    pub(super) fn end_of_numbers(&self) -> u32 {
        self.slabs.page_ids().end.max(self.chains.ids().end)
    }

    /// Lets `change` put elsewhere in the arena the slab page of this number, and the pages of the chain of this
    /// number unless someone is reading them.
    pub fn relocate_items(&mut self, number: u32, mut change: impl FnMut(&mut Page) -> bool) {
        self.slabs.relocate(number, &mut change);
        for page in
            self.chains.get_mut(number).and_then(|chain| chain.stored.unshared()).into_iter().flatten()
        {
            change(page);
        }
    }

    /// The same for a position's pages of both indexes. Returns the position of the next.
    pub fn relocate_indexes(
        &mut self,
        position: u32,
        mut change: impl FnMut(&mut Page) -> bool,
    ) -> Option<u32> {
        self.index.directory.relocate(position, &mut change);
        let next_on_flash = self.flash.as_mut().and_then(|flash| {
            flash.relocate(position, change);
            flash.next_position(position)
        });
        self.index.directory.next_position(position).into_iter().chain(next_on_flash).min()
    }
}
