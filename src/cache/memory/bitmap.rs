//! Which of the arena's pages have an owner.

use super::units::EXTENT_PAGES;

const EXTENT_WORDS: usize = EXTENT_PAGES / 64;

/// A bit for each page. It grows with use, as the arena's resident part does.
#[derive(Default)]
pub(super) struct PageBitmap {
    words: Vec<u64>,
    /// A bit for each full word, so that a search covers a terabyte in microseconds.
    full: Vec<u64>,
    /// For each extent, whether it has been used since it was last given to the system. The last one has.
    touched: Vec<bool>,
}

impl PageBitmap {
    pub fn lowest_free(&self) -> usize {
        let first_clear = |words: &[u64], at: usize| words.get(at).map_or(0, |w| w.trailing_ones() as usize);
        let group = self.full.iter().position(|&bits| bits != !0).unwrap_or(self.full.len());
        let word = group * 64 + first_clear(&self.full, group);
        word * 64 + first_clear(&self.words, word)
    }

    pub fn contains(&self, page: usize) -> bool {
        self.words.get(page / 64).is_some_and(|word| word >> (page % 64) & 1 == 1)
    }

    /// Its extent must have been touched.
    pub fn flip(&mut self, page: usize) {
        let word = page / 64;
        self.words[word] ^= 1 << (page % 64);
        self.full[word / 64] &= !(1 << (word % 64));
        self.full[word / 64] |= u64::from(self.words[word] == !0) << (word % 64);
    }

    pub fn is_touched(&self, extent: usize) -> bool {
        self.touched.get(extent) == Some(&true)
    }

    /// Says whether it was untouched.
    pub fn touch(&mut self, extent: usize) -> bool {
        if extent >= self.touched.len() {
            self.resize(extent + 1);
        }
        !std::mem::replace(&mut self.touched[extent], true)
    }

    /// Finds the highest extent from `first` on that is touched and empty, and makes it untouched.
    pub fn release_extent(&mut self, first: usize) -> Option<usize> {
        let is_empty =
            |extent: usize| self.words[extent * EXTENT_WORDS..][..EXTENT_WORDS] == [0; EXTENT_WORDS];
        let extent = (first..self.touched.len()).rfind(|&extent| self.touched[extent] && is_empty(extent))?;
        self.touched[extent] = false;
        self.resize(self.touched.iter().rposition(|&is_touched| is_touched).map_or(0, |last| last + 1));
        Some(extent)
    }

    fn resize(&mut self, extents: usize) {
        self.touched.resize(extents, false);
        self.words.resize(extents * EXTENT_WORDS, 0);
        self.full.resize(self.words.len().div_ceil(64), 0);
    }

    /// One more than the highest extent that is touched.
    pub fn end(&self) -> usize {
        self.touched.len()
    }

    pub fn touched(&self) -> impl Iterator<Item = usize> {
        (0..self.end()).filter(|&extent| self.touched[extent])
    }
}
