//! The pages of the program and its libraries.
//!
//! A start runs much code once: the loader's, that of the options, and that which looks up a user. The kernel maps its
//! neighbours along with it, and all of that would count as resident for good.
#![allow(unsafe_code)]

use nix::libc::{self, c_int, c_void, dl_phdr_info};
use nix::unistd::{SysconfVar, sysconf};

/// Unmaps them. Those that are used again come back from the page cache, without reading the disk.
pub fn release_unused_code() {
    // SAFETY: the callback has the type that it asks for, and doesn't use its data.
    unsafe { libc::dl_iterate_phdr(Some(release_object), std::ptr::null_mut()) };
}

unsafe extern "C" fn release_object(object: *mut dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
    let Ok(Some(unit)) = sysconf(SysconfVar::PAGE_SIZE).map(|size| size.map(|size| size as usize)) else {
        return 1;
    };
    // SAFETY: the loader describes one object, with so many segments, for the length of the call.
    let (base, segments) = unsafe {
        let object = &*object;
        (object.dlpi_addr as usize, std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()))
    };
    for segment in
        segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD && segment.p_flags & libc::PF_W == 0)
    {
        let start = base + segment.p_vaddr as usize;
        let whole_pages = start.next_multiple_of(unit)..(start + segment.p_filesz as usize) / unit * unit;
        // SAFETY: a segment that isn't writable has the same bytes as its file, so nothing is lost.
        unsafe { libc::madvise(whole_pages.start as *mut c_void, whole_pages.len(), libc::MADV_DONTNEED) };
    }
    0
}
