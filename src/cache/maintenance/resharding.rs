//! Using fewer shards under a lowered memory limit, and more again when it is raised.
//!
//! Each shard strands part of a page for every class. The shards of a large server would strand most of a
//! small limit, so the last shard in use is merged into another until each has enough.
//!
//! This is the one place where a thread holds two shards' locks, the lower number first.

use std::sync::atomic::Ordering::Relaxed;

use crate::cache::{CLASSES, Cache, Hash, Now, PAGE};

/// The least that a shard should have. Shards are merged only once they hold no more than this, which
/// bounds how long their locks are held.
const SHARD_PAGES: usize = (8 << 20) / PAGE;

impl Cache {
    /// Merges or splits one shard, if the limit calls for it. Says whether it did.
    pub(super) fn reshard(&self, now: Now) -> bool {
        let context = &*self.context;
        let active = self.shard_count();
        let limit = context.target_limit.load(Relaxed);
        let is_lowered = limit < context.options.memory / PAGE;
        let affordable = if is_lowered { 1 << (limit / SHARD_PAGES).max(1).ilog2() } else { usize::MAX };
        match affordable.min(self.shards.len()) {
            wanted if wanted > active => self.set_shard_count(active, active + 1, now),
            wanted if wanted < active && context.pool.in_use() <= active * SHARD_PAGES => {
                self.set_shard_count(active, active - 1, now)
            }
            _ => false,
        }
    }

    fn set_shard_count(&self, old: usize, new: usize, now: Now) -> bool {
        let last = old.max(new) - 1;
        let mut parent = self.lock(last - (1 << last.ilog2()), now);
        let mut child = self.lock(last, now);
        // A flush between the two locks would let items from before it into a table from after it.
        if parent.generation() != child.generation() || self.shard_count() != old {
            return true;
        }
        // The items' old pages may not come free until they have all moved, and each class starts a page.
        let pool = &self.context.pool;
        let giver = if new < old { &child } else { &parent };
        if pool.in_use() + giver.table.pages() + CLASSES > pool.capacity() {
            return false;
        }
        self.context.active_shards.store(new, Relaxed);
        self.context.reshardings.fetch_add(1, Relaxed);
        if new < old {
            child.hand_over(&mut parent, |_| true, now);
            child.retire(now);
        } else {
            parent.hand_over(&mut child, |hash: Hash| hash.shard(new) == last, now);
        }
        true
    }
}
