//! The flash tier: a log of the items that RAM has evicted. This module owns the files and the I/O.
//! The index, which says whether a record is still the current one, is part of each of the cache's
//! shards.
//!
//! ```text
//! evictions --> write buffers --> writer thread --> regions in the files' places
//!                    ^                                  |            |
//!                    '------------ compactor <----------'            '--> workers' rings, or reader threads
//! ```
//!
//! Start with [`log`], which appends, and [`tier`], which is what a worker reads through.
//! [`format`](mod@format) is the bytes on the disk, [`compaction`] and [`sweep`] reclaim space,
//! [`census`] finds out whose items it has, and [`checkpoint`] lets a restart go on with the same log.

mod budget;
mod census;
mod checkpoint;
mod compaction;
mod counts;
mod device;
mod extstore;
#[cfg(any(test, feature = "internals"))]
pub mod fake;
mod files;
mod format;
mod geometry;
mod log;
mod options;
mod read;
mod reader;
mod regions;
mod ring;
mod sweep;
#[cfg(test)]
mod tests;
mod throttle;
mod tier;
mod write_buffer;

pub use self::budget::WriteHistory;
pub use self::census::FlashCensus;
pub use self::checkpoint::{Checkpoint, ResumeError};
pub use self::compaction::Compactor;
pub use self::device::AlignedBuffer;
pub use self::files::FlashFiles;
pub use self::geometry::{Geometry, Run};
pub use self::options::{FlashOptions, ReadMethod};
pub use self::reader::Reader;
pub use self::regions::RegionInfo;
pub use self::tier::{Flash, ReadResults};
#[cfg(test)]
pub use self::{compaction::CompactionOptions, log::Log, ring::ReadRing};
