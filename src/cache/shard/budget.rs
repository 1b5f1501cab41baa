//! How the memory limit is shared, so that there is always room for items. Amounts are in pages.
//!
//! | Part | At most |
//! |---|---|
//! | a presized index | a quarter |
//! | that and the flash index together | three quarters, or seven eighths on request, and less if `-I` needs it |
//! | compression's dictionaries | a sixteenth, or a third of a tiny cache, and less if one item could then not fit |
//! | values in flight | half of what the indexes and the reserves leave, and less if one item could then not finish |
//! | one item | half |

use crate::cache::memory::PAGE;
use crate::cache::options::CacheOptions;
use crate::cache::table::flash_index::{ENTRIES_PER_PAGE, MAX_ROOTS};
use crate::cache::table::index::SLOTS_PER_PAGE;

/// The table above, worked out for one cache's options.
#[derive(Clone, Copy)]
pub struct MemoryBudget {
    shards: usize,
    /// The pages that each shard's index starts with, and never shrinks below.
    pub index_roots: usize,
    has_flash: bool,
    flash_index_limit: Option<usize>,
    max_item_size: usize,
}

impl MemoryBudget {
    pub fn new(options: &CacheOptions, shards: usize, has_flash: bool) -> Self {
        let presized =
            options.hash_power.map_or(1, |power| (1usize << power).div_ceil(shards * SLOTS_PER_PAGE));
        let index_roots = presized.min(options.memory / PAGE / 4 / shards).max(1);
        Self {
            shards,
            index_roots,
            has_flash,
            flash_index_limit: options.flash_index_limit.map(|bytes| bytes / PAGE),
            max_item_size: options.max_item_size,
        }
    }

    /// What presizing adds to the smallest index.
    fn presized(self) -> usize {
        (self.index_roots - 1) * self.shards
    }

    pub fn flash_index(self, limit: usize) -> usize {
        let left_of = |share: usize| share.saturating_sub(self.presized());
        let pages =
            self.flash_index_limit.map_or(left_of(limit / 4 * 3), |asked| asked.min(left_of(limit / 8 * 7)));
        // The largest item must still fit, beside the index of the small ones that it evicts.
        let largest = self.largest_item_pages(limit);
        let kept = largest + (largest / 2).max(self.presized() + limit / 16);
        if self.has_flash { pages.min(limit.saturating_sub(kept)) } else { 0 }
    }

    /// For the dictionaries and the sample that they are trained on. Evicting frees none of that.
    pub fn compression(self, limit: usize) -> usize {
        /// A page for each of the three pieces of a large value, and one for its tail.
        const ENDS: usize = 4;
        let usual = (limit / 16).max((limit / 3).min((640 << 10) / PAGE)).min((16 << 20) / PAGE);
        let flash_index = if self.has_flash { self.flash_index(limit).max(self.shards) } else { 0 };
        let needed = self.index_roots * self.shards + flash_index + self.largest_item_pages(limit) + ENDS;
        usual.min(limit.saturating_sub(needed))
    }

    fn largest_item_pages(self, limit: usize) -> usize {
        self.max_item_size.min(Self::largest_item(limit)).div_ceil(PAGE)
    }

    /// `fixed` is the pages of the indexes and the policy as they are now.
    pub fn in_flight(self, limit: usize, fixed: usize) -> usize {
        let left = limit.saturating_sub(fixed);
        let largest = self.max_item_size.min(Self::largest_item(limit)) / PAGE;
        // The upload that has the over-limit permit comes on top, and an eighth stays for small items.
        (left / 2).min((left / 8 * 7).saturating_sub(largest))
    }

    /// In bytes.
    #[inline]
    pub fn largest_item(limit: usize) -> usize {
        limit * (PAGE / 2)
    }

    /// Under this, the smallest indexes would take more than half.
    pub fn lowest_limit(self) -> usize {
        2 * self.shards * (self.index_roots + if self.has_flash { MAX_ROOTS } else { 0 })
    }

    /// How low the limit may be on its way down to `target`, while evicting can't free `fixed` pages.
    pub fn lowest_step(fixed: usize, target: usize) -> usize {
        target.max(fixed + target / 16)
    }
}

impl CacheOptions {
    /// The most bytes that a flash index may take.
    pub fn flash_index_size(&self) -> usize {
        MemoryBudget::new(self, self.shard_count(), true).flash_index(self.memory / PAGE) * PAGE
    }

    /// About how many items a flash index may hold.
    pub fn flash_index_capacity(&self) -> u64 {
        (self.flash_index_size() / PAGE * ENTRIES_PER_PAGE) as u64
    }
}
