//! An item on its way from the source to the target.

use std::time::Instant;

/// Items that were asked for together, and when that was.
pub struct Batch {
    pub items: Vec<CopiedItem>,
    pub asked_at: Instant,
}

/// All that the protocols can tell of an item.
pub struct CopiedItem {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub flags: u32,
    /// The seconds that it had left when it was asked for, if it expires.
    pub ttl: Option<u32>,
    pub cas: u64,
}

impl CopiedItem {
    pub fn cap_ttl(&mut self, longest: Option<u32>) {
        self.ttl = self.ttl.into_iter().chain(longest).min();
    }
}
