//! A value, borrowed from wherever it lies: a read buffer, an upload or a copy.

use std::ops::Range;
use std::sync::Arc;

use crate::cache::memory::{Chain, PAGE};

/// A value on its way in: whole pages, then the rest.
#[derive(Clone, Copy, Default)]
pub struct Value<'a> {
    pub chain: Option<&'a Arc<Chain>>,
    pub rest: &'a [u8],
}

impl<'a> Value<'a> {
    #[inline]
    pub fn byte_len(&self) -> usize {
        self.chain.map_or(0, |chain| chain.byte_len()) + self.rest.len()
    }

    pub fn parts(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.chain.into_iter().flat_map(|chain| chain.parts()).chain([self.rest])
    }

    /// The pieces of as much of a range as it has.
    pub fn range(&self, range: Range<usize>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let pages = self.chain.map_or(&[][..], |chain| chain.pages());
        let first = (range.start / PAGE).min(pages.len());
        let mut skipped = range.start - first * PAGE;
        let mut missing = range.len();
        pages[first..].iter().map(|page| &page[..]).chain([self.rest]).map_while(move |part| {
            let part = part.get(std::mem::take(&mut skipped)..).filter(|_| missing > 0)?;
            let piece = &part[..part.len().min(missing)];
            missing -= piece.len();
            Some(piece)
        })
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    #[inline]
    fn from(rest: &'a [u8]) -> Self {
        Self { chain: None, rest }
    }
}

/// Reads a value's first word as a number. Other servers pad numbers with spaces, and C programs end them with a NUL.
#[inline]
pub fn number_in(value: &[u8]) -> Option<u64> {
    let value = value.trim_ascii_start();
    value.first().filter(|&&first| first.is_ascii_digit() || first == b'+')?;
    str::from_utf8(value.split(|&byte| byte.is_ascii_whitespace() || byte == 0).next()?).ok()?.parse().ok()
}
