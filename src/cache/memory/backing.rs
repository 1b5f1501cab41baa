//! A file on tmpfs as the arena's memory, so that the pages outlive the process.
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

    /// Puts an extent of the file at `address`, if the file system has room for it.
    ///
    /// # Safety
    ///
    /// `address` is that extent of the arena, and no reference points into it.
    pub unsafe fn map(&mut self, extent: usize, address: *mut u8) {
        let offset = (self.start + (extent * EXTENT) as u64) as libc::off_t;
        let allocated = std::iter::repeat_with(|| {
            fallocate(&*self.file, FallocateFlags::empty(), offset, EXTENT as libc::off_t)
        })
        .find(|result| *result != Err(Errno::EINTR));
        let mapped = match allocated {
            Some(Err(error)) => Err(error.into()),
            // SAFETY: the caller gives up what is there.
            _ => unsafe { replace(address, libc::MAP_SHARED, self.file.as_raw_fd(), offset) },
        };
        self.is_mapped.resize(self.is_mapped.len().max(extent + 1), false);
        self.is_mapped[extent] = mapped.is_ok();
        if let Err(error) = mapped
            && !std::mem::replace(&mut self.has_warned, true)
        {
            tracing::warn!(
                "the restart file can't grow, so further items are in ordinary memory, and a restart may lose some: {error}"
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
        if unsafe { replace(address, ANONYMOUS, -1, 0) }.is_ok() {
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

const ANONYMOUS: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// Maps something over an extent. After an error it is as it was.
///
/// # Safety
///
/// The extent is the caller's, and no reference points into it.
unsafe fn replace(address: *mut u8, flags: c_int, file: c_int, offset: libc::off_t) -> io::Result<()> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // Elsewhere first, since `MAP_FIXED` may remove the old mapping before it finds that the new one is refused.
    // SAFETY: the system picks an address that is free.
    let fresh = unsafe { libc::mmap(std::ptr::null_mut(), EXTENT, access, flags, file, offset) };
    if fresh == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    let how = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: the advice changes no contents, and the move replaces only the caller's extent.
    let has_moved = unsafe {
        libc::madvise(fresh, EXTENT, huge_page_advice() as c_int);
        libc::mremap(fresh, EXTENT, EXTENT, how, address) != libc::MAP_FAILED
    };
    if has_moved {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    // SAFETY: nothing refers to the fresh mapping. The advice changes no contents, and fails where nothing is mapped.
    let is_mapped = unsafe {
        libc::munmap(fresh, EXTENT);
        libc::madvise(address.cast(), EXTENT, libc::MADV_NORMAL) == 0
    };
    assert!(is_mapped, "the arena has lost an extent: {error}");
    Err(error)
}
