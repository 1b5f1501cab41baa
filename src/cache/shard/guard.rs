//! A hold of a shard's lock.

use std::ops::{Deref, DerefMut};

use parking_lot::MutexGuard;

use super::Shard;
use crate::cache::table::Change;

/// A locked shard that has caught up with every flush. On unlock its spare pages go to the pool, and the large
/// items that it has evicted are copied to flash.
pub struct ShardGuard<'a> {
    /// First, so that it ends before the lock is released.
    change: Change<'a>,
    shard: MutexGuard<'a, Shard>,
}

impl<'a> ShardGuard<'a> {
    #[inline]
    pub fn new(shard: MutexGuard<'a, Shard>) -> Self {
        Self { change: Change::default(), shard }
    }

    /// Has a change last for the rest of the hold, so that readers see all of a command's steps or none.
    #[inline]
    pub fn with_change(mut self, change: Change<'a>) -> Self {
        self.change = change;
        self
    }

    /// Lets any thread that waits for the shard have it first. Background work calls this after each step.
    pub fn yield_to_waiters(&mut self) {
        self.change = Change::default();
        MutexGuard::bump(&mut self.shard);
    }

    #[cold]
    fn finish(&mut self) {
        self.change = Change::default();
        self.return_spare_pages();
        if self.flash_copies.is_empty() {
            return;
        }
        let copies = std::mem::take(&mut self.flash_copies);
        let context = self.context.clone();
        MutexGuard::unlocked(&mut self.shard, || {
            copies.into_iter().for_each(|copy| context.flash_copies.finish(copy))
        });
    }
}

impl Deref for ShardGuard<'_> {
    type Target = Shard;

    fn deref(&self) -> &Shard {
        &self.shard
    }
}

impl DerefMut for ShardGuard<'_> {
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.shard
    }
}

impl Drop for ShardGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.table.spare_pages().is_empty() || !self.flash_copies.is_empty() {
            self.finish();
        }
    }
}
