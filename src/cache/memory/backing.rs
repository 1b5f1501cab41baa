//! A memfd or a file on tmpfs as the arena's memory, so that the pages outlive the program.
//!
//! Touching a page of a file that has no room for it is SIGBUS. So the file is mapped an extent at a time, each only
//! once its room has been allocated. The rest of the arena stays anonymous memory, and so does an extent that the file
//! system has no room for.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use memmap2::{MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc::{self, c_int};

use super::units::{EXTENT, PAGE, huge_page_advice};

/// The file, and which of the arena's extents are in it. Nothing else may write to that part of it, or cut it short.
pub(super) struct Backing {
    pub file: Arc<File>,
    /// Where in it the arena's first page is.
    pub start: u64,
    is_mapped: Vec<bool>,
    has_warned: bool,
}

impl Backing {
    pub fn new(file: Arc<File>, start: u64) -> Self {
        Self { file, start, is_mapped: Vec::new(), has_warned: false }
    }

    pub fn has(&self, extent: usize) -> bool {
        self.is_mapped.get(extent) == Some(&true)
    }

    /// Puts extents of the file at `address`, as far as the file system has room for them.
    ///
    /// # Safety
    ///
    /// `address` is the first of those extents in the arena, and no reference points into them.
    pub unsafe fn map(&mut self, extents: Range<usize>, address: *mut u8) {
        let (offset, len) = (self.start + (extents.start * EXTENT) as u64, extents.len() * EXTENT);
        let file = self.file.as_raw_fd();
        // SAFETY: the caller gives up what is there.
        let mapped = allocate(&self.file, offset, len)
            .and_then(|()| unsafe { replace(address, len, libc::MAP_SHARED, file, offset) });
        if mapped.is_err() && extents.len() > 1 {
            for (at, extent) in extents.enumerate() {
                // SAFETY: it is one of the caller's.
                unsafe { self.map(extent..extent + 1, address.wrapping_add(at * EXTENT)) };
            }
            return;
        }
        self.is_mapped.resize(self.is_mapped.len().max(extents.end), false);
        self.is_mapped[extents].fill(mapped.is_ok());
        if let Err(error) = mapped
            && !std::mem::replace(&mut self.has_warned, true)
        {
            tracing::warn!(
                "the file that the cache lives in can't grow, so further items are in ordinary memory, which an upgrade can't take along, and a restart may lose some: {error}"
            );
        }
    }

    /// Puts anonymous memory back, and gives the file's to the system.
    ///
    /// # Safety
    ///
    /// As for [`Backing::map`].
    pub unsafe fn unmap(&mut self, extent: usize, address: *mut u8) {
        // SAFETY: the caller gives up what is there.
        if unsafe { replace(address, EXTENT, ANONYMOUS, -1, 0) }.is_ok() {
            self.is_mapped[extent] = false;
            self.punch(extent * EXTENT / PAGE..(extent + 1) * EXTENT / PAGE);
        }
    }

    pub fn punch(&self, pages: Range<usize>) {
        punch_hole(
            &self.file,
            self.start + (pages.start * PAGE) as u64..self.start + (pages.end * PAGE) as u64,
        );
    }
}

/// Gives a part of a file back to the system, where that can be done. It then reads as zeros.
pub fn punch_hole(file: &File, bytes: Range<u64>) {
    let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let _ = fallocate(file, mode, bytes.start as libc::off_t, (bytes.end - bytes.start) as libc::off_t);
}

fn allocate(file: &File, offset: u64, len: usize) -> io::Result<()> {
    loop {
        match fallocate(file, FallocateFlags::empty(), offset as libc::off_t, len as libc::off_t) {
            Err(Errno::EINTR) => {}
            result => return Ok(result?),
        }
    }
}

/// Makes the extent at `offset` one huge page, if it can. While that is nearly all a hole, there is nothing to copy, so
/// this takes a fraction of the time that allocating small pages and collapsing those would.
pub(super) fn allocate_huge(file: &File, offset: u64) {
    // Only a range that has a page, and ends within the file, can be collapsed.
    if allocate(file, offset + EXTENT as u64 - 1, 1).is_ok()
        && let Ok(space) = MmapOptions::new().len(2 * EXTENT).no_reserve_swap().map_anon().map(MmapRaw::from)
    {
        let address = space.as_mut_ptr().wrapping_add(space.as_ptr().align_offset(EXTENT));
        // SAFETY: the extent is within `space`, which nothing refers to, and which unmaps it again.
        if unsafe { replace(address, EXTENT, libc::MAP_SHARED, file.as_raw_fd(), offset) }.is_ok() {
            collapse(address);
        }
    }
}

/// Makes a mapped extent one huge page, which shared memory seldom becomes by itself. That takes up to a millisecond, or
/// microseconds if it is one already and has only to be mapped as such.
pub(super) fn collapse(address: *mut u8) {
    /// From Linux 6.1 on. Without it the cache is only slower.
    const MADV_COLLAPSE: c_int = 25;
    // SAFETY: the advice changes no contents, wherever the address points.
    unsafe { libc::madvise(address.cast(), EXTENT, MADV_COLLAPSE) };
}

const ANONYMOUS: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// Maps something over extents. After an error they are as they were.
///
/// # Safety
///
/// The extents are the caller's, and no reference points into them.
unsafe fn replace(address: *mut u8, len: usize, flags: c_int, file: c_int, offset: u64) -> io::Result<()> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // Elsewhere first, since `MAP_FIXED` may remove the old mapping before it finds that the new one is refused.
    // SAFETY: the system picks an address that is free.
    let fresh = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, file, offset as libc::off_t) };
    if fresh == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    let how = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: the advice changes no contents, and the move replaces only the caller's extents.
    let has_moved = unsafe {
        libc::madvise(fresh, len, huge_page_advice() as c_int);
        libc::mremap(fresh, len, len, how, address) != libc::MAP_FAILED
    };
    if has_moved {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    // SAFETY: nothing refers to the fresh mapping. The advice changes no contents, and fails where nothing is mapped.
    let is_mapped = unsafe {
        libc::munmap(fresh, len);
        libc::madvise(address.cast(), len, libc::MADV_NORMAL) == 0
    };
    assert!(is_mapped, "the arena has lost an extent: {error}");
    Err(error)
}
