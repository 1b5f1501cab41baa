//! An entry in a table's list of chains.

use super::handle::Handle;
use crate::cache::memory::StoredChain;

/// A chain, with what a census needs to know of it without reading it.
pub(super) struct OwnedChain {
    pub stored: StoredChain,
    pub owner: Handle,
    pub pages: u32,
}
