//! How an item came to be stored, which decides how long it is kept. The server can see that for any key.

use super::key::Hash;

/// An item's [queue](super::table::queues::Queue::origin) tells which it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// It answers a fetch's miss, so the application can most likely make it again.
    Fill,
    /// Any other, and a fill that a client has changed or touched since. It may be the only copy.
    Written,
}

/// Enough for the misses of several large multigets, whose fills are still being made.
const SLOTS: usize = 2048;

/// The keys that fetches have lately missed in one shard, and that nobody has stored since.
///
/// A miss takes the slot of an earlier one, whose fill then counts as written. That is the safe side. A written
/// item is taken for a fill only if 31 bits of two hashes agree.
pub struct RecentMisses(Box<[u32; SLOTS]>);

impl Default for RecentMisses {
    fn default() -> Self {
        Self(bytemuck::zeroed_box())
    }
}

/// A key's slot, and its fingerprint, which is never 0.
#[inline]
fn place(hash: Hash) -> (usize, u32) {
    let mixed = hash.mixed();
    ((mixed >> 32) as usize % SLOTS, mixed as u32 | 1)
}

impl RecentMisses {
    /// Its bytes on the heap.
    pub const OVERHEAD: usize = size_of::<[u32; SLOTS]>();

    #[inline]
    pub fn insert(&mut self, hash: Hash) {
        let (slot, fingerprint) = place(hash);
        self.0[slot] = fingerprint;
    }

    #[inline]
    pub fn contains(&self, hash: Hash) -> bool {
        let (slot, fingerprint) = place(hash);
        self.0[slot] == fingerprint
    }

    #[inline]
    pub fn remove(&mut self, hash: Hash) {
        if self.contains(hash) {
            self.0[place(hash).0] = 0;
        }
    }
}
