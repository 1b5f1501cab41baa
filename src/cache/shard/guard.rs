//! A hold of a shard's lock.

use std::ops::{Deref, DerefMut};

use parking_lot::MutexGuard;

use super::Shard;

/// A locked shard that has caught up with every flush. Its spare pages go to the pool on unlock.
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
    #[inline]
    fn drop(&mut self) {
        if !self.table.slabs.spare.is_empty() {
            self.return_spare_pages();
        }
    }
}
