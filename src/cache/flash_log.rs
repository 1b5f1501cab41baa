//! What the cache needs from a flash tier. [`crate::flash`] provides it, so the cache itself opens no file.

use super::table::flash_entry::LogLocation;
use super::table::{CompressedHeader, Item, Value};
use super::time::Now;

/// An item that is leaving RAM.
pub struct Spill<'a> {
    pub item: Item<'a>,
    /// The misses that writing it should save, per byte.
    pub worth: f32,
}

/// Where the log has put an item.
pub struct Appended {
    pub location: LogLocation,
    /// A large value is not in its place until this has been called with it, which must be soon, and with no
    /// shard locked.
    pub copy: Option<DeferredCopy>,
}

pub type DeferredCopy = Box<dyn FnOnce(Value) + Send>;

impl Appended {
    /// A smaller value is summed and copied in about ten microseconds.
    pub const COPIED_LATER_FROM: usize = 64 << 10;
}

/// What the compactor has done with a live record.
pub enum Relocation {
    /// `compressed` is the header of its value, if that is compressed.
    Moved {
        location: LogLocation,
        was_read: bool,
        compressed: Option<CompressedHeader>,
    },
    Dropped,
}

/// An endless log of which only some regions are kept. Its methods are called under a shard's
/// lock, so none may wait for the disk.
pub trait FlashLog: Send + Sync {
    /// Takes a copy of an item that is leaving RAM, unless it doesn't qualify or can't be afforded.
    fn append(&self, spill: Spill, now: Now) -> Option<Appended>;

    /// Whether the disk is behind, so that items which are evicted now may be dropped.
    fn is_backed_up(&self) -> bool;

    /// The position of the oldest region that is kept. It never falls.
    fn floor(&self) -> u64;

    /// A position after every record so far, and not after any to come.
    fn head(&self) -> u64;

    fn region_len(&self) -> u64;

    /// Drops the region at `floor` for a full index, unless it has gone already or is still being written.
    fn drop_region(&self, floor: u64);
}
