//! Reading pages that another thread may be writing.
#![allow(unsafe_code)]

use std::marker::PhantomData;

use bytemuck::Pod;

use crate::cpu;

/// A view of every page, whoever owns it. What it gives may be any mixture of old and new bytes, and any offset is safe to ask
/// for. It lends no reference, so nothing can count on two reads being the same.
#[derive(Clone, Copy)]
pub struct RacyView<'a> {
    start: *const u8,
    len: usize,
    pages: PhantomData<&'a ()>,
}

impl RacyView<'_> {
    /// # Safety
    ///
    /// So many bytes, and one word after them, stay mapped for as long as the view lives.
    #[inline]
    pub(super) unsafe fn new(start: *const u8, len: usize) -> Self {
        Self { start, len, pages: PhantomData }
    }

    #[inline(always)]
    pub fn word(self, offset: usize) -> u64 {
        // SAFETY: the word starts at the end of the pages at the latest.
        unsafe { cpu::load_racy(self.start.wrapping_add(offset.min(self.len))) }
    }

    /// Plain data of up to four words.
    #[inline(always)]
    pub fn read<T: Pod>(self, offset: usize) -> T {
        let word = |at: usize| if at < size_of::<T>() { self.word(offset + at) } else { 0 };
        let words = [word(0), word(8), word(16), word(24)];
        bytemuck::pod_read_unaligned(&bytemuck::bytes_of(&words)[..size_of::<T>()])
    }

    /// Fills `to` from `offset`, which is clamped to the arena. It panics if `to` is longer than that.
    #[inline(always)]
    pub fn copy(self, offset: usize, to: &mut [u8]) {
        let last = self.len.checked_sub(to.len()).expect("the arena has several pages");
        // SAFETY: the range ends within the pages.
        unsafe { cpu::copy_racy(self.start.wrapping_add(offset.min(last)), to) }
    }

    #[inline]
    pub fn prefetch(self, offset: usize) {
        cpu::prefetch(self.start.wrapping_add(offset));
    }

    #[inline]
    pub fn prefetch_for_write(self, offset: usize) {
        cpu::prefetch_for_write(self.start.wrapping_add(offset));
    }
}
