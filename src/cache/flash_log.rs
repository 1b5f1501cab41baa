//! What the cache needs from a flash tier. [`crate::flash`] provides it, so the cache itself opens no file.

use super::table::flash_entry::LogLocation;
use super::table::{CompressedHeader, Item};
use super::time::Now;

/// An item that is leaving RAM.
pub struct Spill<'a> {
    pub item: Item<'a>,
    /// The misses that writing it should save, per byte.
    pub worth: f32,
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

/// An endless log of which only some pages are kept. Its methods are called under a shard's
/// lock, so none may wait for the disk.
pub trait FlashLog: Send + Sync {
    /// Takes a copy of an item that is leaving RAM, unless it doesn't qualify or can't be afforded.
    fn append(&self, spill: Spill, now: Now) -> Option<LogLocation>;

    /// The position of the oldest page that is kept. It never falls.
    fn floor(&self) -> u64;

    /// A position after every record so far, and not after any to come.
    fn head(&self) -> u64;

    fn page_len(&self) -> u64;

    /// Drops the page at `floor` for a full index, unless it has gone already or is still being written.
    fn drop_page(&self, floor: u64);
}
