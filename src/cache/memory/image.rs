//! How the bookkeeping of an image is written and read: a list of numbers, beside a list of pages.
//!
//! Each part of a table has a `save` and a `restore` that name the same fields in the same order, and
//! `docs/formats.md` lists them. What can be worked out again from a few others is left out.

use super::arena::{Arena, Page};
use super::chain::Chain;

/// Takes down the bookkeeping, and the numbers of the pages that it mentions.
pub struct ImageWriter<'a> {
    pub bytes: Vec<u8>,
    pub pages: Vec<u32>,
    arena: &'a Arena,
}

impl<'a> ImageWriter<'a> {
    pub fn new(arena: &'a Arena) -> Self {
        Self { bytes: Vec::new(), pages: Vec::new(), arena }
    }

    /// As a varint.
    pub fn number(&mut self, number: impl TryInto<u64>) {
        let mut rest = number.try_into().unwrap_or(u64::MAX);
        while rest >= 0x80 {
            self.bytes.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.bytes.push(rest as u8);
    }

    pub fn numbers(&mut self, numbers: impl IntoIterator<Item: TryInto<u64>>) {
        numbers.into_iter().for_each(|number| self.number(number));
    }

    pub fn text(&mut self, bytes: &[u8]) {
        self.number(bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    /// How many there are, and then each. An `Option` is a list too.
    pub fn list<T>(&mut self, all: impl IntoIterator<Item = T>, mut save: impl FnMut(&mut Self, T)) {
        let all: Vec<_> = all.into_iter().collect();
        self.number(all.len());
        all.into_iter().for_each(|one| save(self, one));
    }

    pub fn page(&mut self, page: &Page) {
        self.pages.push(self.arena.number(page) as u32);
    }
}

/// Gives back what an [`ImageWriter`] was given, or nothing if that has run out.
pub struct ImageReader<'a> {
    bytes: &'a [u8],
    /// The next comes last.
    pages: Option<Chain>,
}

impl<'a> ImageReader<'a> {
    pub fn new(bytes: &'a [u8], mut pages: Option<Chain>) -> Self {
        pages.iter_mut().for_each(|pages| pages.pages_mut().reverse());
        Self { bytes, pages }
    }

    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let len = self.bytes.iter().take(10).position(|&byte| byte < 0x80)? + 1;
        let bytes = self.bytes.split_off(..len)?;
        bytes.iter().rev().fold(0, |number, &byte| number << 7 | u64::from(byte & 0x7f)).try_into().ok()
    }

    pub fn numbers<T: TryFrom<u64> + Copy + Default, const N: usize>(&mut self) -> Option<[T; N]> {
        let mut numbers = [T::default(); N];
        for number in &mut numbers {
            *number = self.number()?;
        }
        Some(numbers)
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.number().map(|number: u8| number == 1)
    }

    pub fn text(&mut self) -> Option<&'a [u8]> {
        let len = self.number()?;
        self.bytes.split_off(..len)
    }

    pub fn list<T, C: FromIterator<T>>(
        &mut self,
        mut restore: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<C> {
        (0..self.number::<u32>()?).map(|_| restore(self)).collect()
    }

    pub fn page(&mut self) -> Option<Page> {
        self.pages.as_mut()?.pop()
    }

    pub fn is_at_end(&self) -> bool {
        self.bytes.is_empty() && self.pages.as_ref().is_none_or(|pages| pages.pages().is_empty())
    }
}
