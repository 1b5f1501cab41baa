//! A value that outlives its shard's lock.

use std::sync::Arc;

use super::item::Item;
use super::value::Value;
use crate::cache::memory::{Chain, OverLimitPermit, PAGE};

/// A value's whole pages, shared with its item if it has one, and a copy of the rest.
pub struct OwnedValue {
    pub(in crate::cache) chain: Option<Arc<Chain>>,
    pub(in crate::cache) rest: Vec<u8>,
    /// It is a copy of a compressed item's.
    pub(in crate::cache) is_compressed: bool,
    pub(in crate::cache) permit: Option<OverLimitPermit>,
}

impl OwnedValue {
    pub(in crate::cache) fn compressed(bytes: Vec<u8>) -> Self {
        Self { chain: None, rest: bytes, is_compressed: true, permit: None }
    }

    /// Shares an item's chain and copies the rest.
    pub(in crate::cache) fn of(item: &Item) -> Self {
        let mut rest = Vec::with_capacity(item.value_len() % PAGE);
        for part in item.rest() {
            rest.extend_from_slice(part);
        }
        Self { chain: item.chain().cloned(), rest, is_compressed: item.is_compressed(), permit: None }
    }

    /// Compares the bytes, since a client may have chosen the CAS. Holding the chain keeps its
    /// address from being reused.
    pub(in crate::cache) fn is_value_of(&self, item: &Item) -> bool {
        self.is_compressed == item.is_compressed()
            && self.chain.as_ref().map(Arc::as_ptr) == item.chain().map(Arc::as_ptr)
            && item.rest().flatten().eq(&self.rest)
    }

    pub fn as_value(&self) -> Value<'_> {
        Value { chain: self.chain.as_ref(), rest: &self.rest }
    }

    pub fn has_permit(&self) -> bool {
        self.permit.is_some()
    }
}
