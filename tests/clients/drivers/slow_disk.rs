//! A library for `LD_PRELOAD` that makes a disk slow. `SLOW` is `reads` or `writes`.

use std::io::{IoSlice, IoSliceMut};
use std::time::Duration;

extern "C" {
    fn preadv64(file: i32, parts: *const IoSliceMut, count: i32, offset: i64) -> isize;
    fn pwritev64(file: i32, parts: *const IoSlice, count: i32, offset: i64) -> isize;
}

fn delay(calls: &str, milliseconds: u64) {
    if std::env::var("SLOW").as_deref() == Ok(calls) {
        std::thread::sleep(Duration::from_millis(milliseconds));
    }
}

#[no_mangle]
unsafe extern "C" fn pread64(file: i32, start: *mut u8, len: usize, offset: i64) -> isize {
    delay("reads", 600);
    // SAFETY: the caller gives a buffer of `len` bytes, and an `IoSliceMut` is an `iovec`.
    unsafe { preadv64(file, &IoSliceMut::new(std::slice::from_raw_parts_mut(start, len)), 1, offset) }
}

#[no_mangle]
unsafe extern "C" fn pwrite64(file: i32, start: *const u8, len: usize, offset: i64) -> isize {
    delay("writes", 1000);
    // SAFETY: the caller gives a buffer of `len` bytes, and an `IoSlice` is an `iovec`.
    unsafe { pwritev64(file, &IoSlice::new(std::slice::from_raw_parts(start, len)), 1, offset) }
}
