//! Reading pages that another thread may be writing.
#![allow(unsafe_code)]

use std::marker::PhantomData;

use bytemuck::Pod;

use crate::cpu;

/// The most words that one [`RacyView::read`] takes.
const MOST_WORDS: usize = 4;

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
    /// So many bytes, and [`MOST_WORDS`] words after them, stay mapped for as long as the view lives.
    #[inline]
    pub(super) unsafe fn new(start: *const u8, len: usize) -> Self {
        Self { start, len, pages: PhantomData }
    }

    #[inline(always)]
    pub fn read<T: Pod>(self, offset: usize) -> T {
        const { assert!(size_of::<T>() <= MOST_WORDS * 8) };
        let start = self.start.wrapping_add(offset.min(self.len));
        let mut words = [0; MOST_WORDS];
        for (at, word) in words[..size_of::<T>().div_ceil(8)].iter_mut().enumerate() {
            // SAFETY: `start` is at most at the end of the pages, and that many words are mapped after them.
            *word = unsafe { cpu::load_racy(start.wrapping_add(at * 8)) };
        }
        bytemuck::pod_read_unaligned(&bytemuck::bytes_of(&words)[..size_of::<T>()])
    }

    /// The buffer is no longer than all the pages.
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
}
