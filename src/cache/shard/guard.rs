//! A hold of a shard's lock.

use std::ops::{Deref, DerefMut};

use parking_lot::MutexGuard;

use super::Shard;

/// A locked shard that has caught up with every flush. On unlock its spare pages go to the pool, and the large
/// items that it has evicted are copied to flash.
pub struct ShardGuard<'a>(MutexGuard<'a, Shard>);

impl<'a> ShardGuard<'a> {
    #[inline]
    pub fn new(guard: MutexGuard<'a, Shard>) -> Self {
        Self(guard)
    }

    /// Lets any thread that waits for the shard have it first. Background work calls this after each step.
    pub fn yield_to_waiters(&mut self) {
        MutexGuard::bump(&mut self.0);
    }

    #[cold]
    fn finish(&mut self) {
        self.return_spare_pages();
        if self.flash_copies.is_empty() {
            return;
        }
        let copies = std::mem::take(&mut self.flash_copies);
        let context = self.context.clone();
        MutexGuard::unlocked(&mut self.0, || {
            copies.into_iter().for_each(|copy| context.flash_copies.finish(copy))
        });
    }
}

impl Deref for ShardGuard<'_> {
    type Target = Shard;

    fn deref(&self) -> &Shard {
        &self.0
    }
}

impl DerefMut for ShardGuard<'_> {
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.0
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
