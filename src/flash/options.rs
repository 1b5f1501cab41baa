//! The flash tier's settings, which the `ext_*` options fill in.

use std::path::PathBuf;

use super::compaction::CompactionOptions;
use super::geometry::Geometry;
use super::{log, read};

/// The most bytes that reads may hold at once: this much for small ones, and as much again for large
/// ones, so that a crowd of the large can't hold up the small. An item that is larger still is read alone.
pub(super) const READS_IN_FLIGHT: usize = 8 << 20;

/// How workers read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadMethod {
    Ring,
    Threads,
}

impl ReadMethod {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ring => "io_uring",
            Self::Threads => "threads",
        }
    }
}

/// Where the tier's files are, and how they are written and read. Sizes are in bytes.
#[derive(Clone, Debug)]
pub struct FlashOptions {
    pub files: Vec<(PathBuf, u64)>,
    /// Files and devices that hold something else may be overwritten.
    pub claims: bool,
    pub segment_len: u64,
    pub region_len: Option<u64>,
    pub min_item_size: usize,
    /// Without one, it is a ring if the kernel allows that.
    pub read_method: Option<ReadMethod>,
    pub read_threads: usize,
    /// Bytes a day.
    pub write_budget: Option<u64>,
    pub compaction: CompactionOptions,
}

impl Default for FlashOptions {
    fn default() -> Self {
        Self {
            files: Vec::new(),
            claims: false,
            segment_len: 4 << 20,
            region_len: None,
            min_item_size: 0,
            read_method: None,
            read_threads: 16,
            write_budget: None,
            compaction: CompactionOptions::default(),
        }
    }
}

impl FlashOptions {
    /// The most that the tier's buffers take while no item is larger than one of them.
    pub fn buffer_limit(&self) -> u64 {
        log::WRITE_BUFFERS as u64 * self.segment_len + 2 * READS_IN_FLIGHT as u64 + read::WINDOW
    }

    pub fn geometry(&self) -> anyhow::Result<Geometry> {
        let sizes: Vec<_> = self.files.iter().map(|&(_, size)| size).collect();
        Geometry::new(&sizes, self.segment_len, self.region_len)
    }
}
