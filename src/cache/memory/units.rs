//! The sizes that memory is handled in.

use memmap2::Advice;
use nix::unistd::{SysconfVar, sysconf};

/// The unit in which memory moves between classes, shards and indexes. It is small, so that a page
/// can be emptied within one hold of a lock, and so that little is stranded in each class.
pub const PAGE: usize = 16 << 10;

/// A huge page. The kernel refills smaller holes, so memory goes back in these.
pub const EXTENT: usize = 2 << 20;
pub const EXTENT_PAGES: usize = EXTENT / PAGE;

pub(super) fn system_page() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(EXTENT, |size| size as usize)
}

/// Where the system's pages are larger, its huge pages are up to 512 MiB, and the last would reach far beyond the limit.
pub(super) fn huge_page_advice() -> Advice {
    if system_page() == 4096 { Advice::HugePage } else { Advice::NoHugePage }
}
