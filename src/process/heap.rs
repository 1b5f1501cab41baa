//! The C library's heap, which keeps what is freed in its middle unless it is asked.

/// Gives the heap's free pages back to the system.
pub fn trim() {
    #[cfg(all(target_env = "gnu", not(asan)))]
    #[allow(unsafe_code)]
    // SAFETY: it touches only memory that is free, under the allocator's own locks.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
