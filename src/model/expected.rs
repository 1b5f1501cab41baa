//! The map: what the cache must hold, if it holds anything.

use std::collections::HashMap;

use crate::cache::{Expiry, Now};

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub value: Vec<u8>,
    pub flags: u32,
    pub expiry: Expiry,
    /// Unknown after an invalidation, until it is next seen.
    pub cas: Option<u64>,
    pub stale: bool,
    pub won: bool,
}

pub struct Expected {
    pub entries: HashMap<Vec<u8>, Entry>,
    pub flush_at: Expiry,
    /// The last CAS that each key was seen with.
    last_cas: HashMap<Vec<u8>, u64>,
}

impl Default for Expected {
    fn default() -> Self {
        Self { entries: HashMap::new(), flush_at: Expiry::NEVER, last_cas: HashMap::new() }
    }
}

impl Expected {
    pub fn catch_up(&mut self, now: Now) {
        if self.flush_at.has_passed(now) {
            self.entries.clear();
            self.flush_at = Expiry::NEVER;
        }
        self.entries.retain(|_, entry| !entry.expiry.has_passed(now));
    }

    /// Checks that a key has never had this CAS before.
    pub fn new_cas(&mut self, key: &[u8], cas: u64) -> Option<u64> {
        assert!(self.last_cas.insert(key.into(), cas).unwrap_or(0) < cas, "a CAS went back");
        Some(cas)
    }
}
