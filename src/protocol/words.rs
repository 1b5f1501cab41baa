//! The words and numbers of a command line.

/// Splits at spaces, and only at spaces: every other byte may be in a key.
#[derive(Clone, Copy)]
pub struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    #[inline]
    pub fn new(line: &'a [u8]) -> Self {
        Self(line)
    }

    /// What hasn't been taken, without spaces at either end.
    #[inline]
    pub fn rest(mut self) -> &'a [u8] {
        while let [b' ', rest @ ..] | [rest @ .., b' '] = self.0 {
            self.0 = rest;
        }
        self.0
    }

    /// The next word, where it is likely to be long.
    #[inline(always)]
    pub fn key(&mut self) -> Option<&'a [u8]> {
        self.take(|bytes| memchr::memchr(b' ', bytes))
    }

    #[inline(always)]
    fn take(&mut self, find_space: impl Fn(&[u8]) -> Option<usize>) -> Option<&'a [u8]> {
        while let [b' ', rest @ ..] = self.0 {
            self.0 = rest;
        }
        let (word, rest) = self.0.split_at(find_space(self.0).unwrap_or(self.0.len()));
        self.0 = rest;
        (!word.is_empty()).then_some(word)
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.take(|bytes| bytes.iter().position(|&byte| byte == b' '))
    }
}

/// A decimal number that fits `T`.
#[inline(always)]
pub fn number<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    let digits = word.strip_prefix(b"+").unwrap_or(word);
    let push = |number: u64, &byte: &u8| match byte {
        b'0'..=b'9' => number.checked_mul(10)?.checked_add(u64::from(byte - b'0')),
        _ => None,
    };
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())?.try_into().ok()
}

#[inline(always)]
pub fn signed(word: &[u8]) -> Option<i64> {
    match word {
        [b'-', digits @ ..] if !digits.starts_with(b"+") => number(digits).map(|number: i64| -number),
        _ => number(word),
    }
}

pub fn fraction(word: &[u8]) -> Option<f64> {
    str::from_utf8(word).ok()?.parse().ok().filter(|number: &f64| number.is_finite())
}
