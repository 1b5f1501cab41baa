//! The words and numbers of a command line, read in place from the input.

use crate::cpu;

/// As `memchr`, which costs more to call than searching a key or a command line does.
#[inline]
pub fn find(byte: u8, bytes: &[u8]) -> Option<usize> {
    /// One vector comparison. Four of them cover nearly every key and command line.
    const BLOCK: usize = 16;
    const INLINE: usize = 4 * BLOCK;
    let Some(last) = bytes.len().checked_sub(BLOCK) else {
        return bytes.iter().position(|&other| other == byte);
    };
    for start in (0..INLINE).step_by(BLOCK) {
        // The last block overlaps the one before it.
        let at = start.min(last);
        match cpu::matching_bytes(*bytes[at..].first_chunk()?, byte) {
            0 if at == last => return None,
            0 => {}
            found => return Some(at + found.trailing_zeros() as usize),
        }
    }
    memchr::memchr(byte, &bytes[INLINE..]).map(|at| INLINE + at)
}

/// Splits at spaces, and only at spaces: every other byte may be in a key.
#[derive(Clone, Copy)]
pub struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    #[inline]
    pub fn new(line: &'a [u8]) -> Self {
        Self(line)
    }

    #[inline]
    pub fn untrimmed(self) -> &'a [u8] {
        self.0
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
    #[inline]
    pub fn key(&mut self) -> Option<&'a [u8]> {
        self.take(|bytes| find(b' ', bytes))
    }

    #[inline(always)]
    fn take(&mut self, find_space: impl Fn(&[u8]) -> Option<usize>) -> Option<&'a [u8]> {
        while !self.0.is_empty() {
            let Some(space) = find_space(self.0) else { return self.0.split_off(0..) };
            let word = &self.0[..space];
            self.0 = &self.0[space + 1..];
            if space > 0 {
                return Some(word);
            }
        }
        None
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.take(|bytes| bytes.iter().position(|&byte| byte == b' '))
    }
}

/// A decimal number that fits `T`.
#[inline(always)]
pub fn number<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    let digit = |byte: u8| Some(u64::from(byte.wrapping_sub(b'0'))).filter(|&digit| digit < 10);
    let number = match word.strip_prefix(b"+").unwrap_or(word) {
        [] => None,
        &[only] => digit(only),
        // These are too few to overflow.
        digits if digits.len() < 20 => {
            digits.iter().try_fold(0, |number, &byte| Some(number * 10 + digit(byte)?))
        }
        digits => {
            digits.iter().try_fold(0u64, |number, &byte| number.checked_mul(10)?.checked_add(digit(byte)?))
        }
    };
    number?.try_into().ok()
}

#[inline]
pub fn signed(word: &[u8]) -> Option<i64> {
    match word {
        [b'-', digits @ ..] if !digits.starts_with(b"+") => number(digits).map(|number: i64| -number),
        _ => number(word),
    }
}

pub fn fraction(word: &[u8]) -> Option<f64> {
    str::from_utf8(word).ok()?.parse().ok().filter(|number: &f64| number.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_is_found_at_every_place_in_every_length() {
        for len in 0..100 {
            for first in 0..=len {
                let bytes: Vec<_> = (0..len).map(|at| u8::from(at >= first)).collect();
                assert_eq!(find(1, &bytes), (first < len).then_some(first));
            }
        }
    }

    #[test]
    fn numbers_end_where_their_type_does() {
        let words = ["9999999999999999999", "+18446744073709551615", "18446744073709551616", "", "+", "1x"];
        let expected = [Some(9_999_999_999_999_999_999), Some(u64::MAX), None, None, None, None];
        assert_eq!(words.map(|word| number::<u64>(word.as_bytes())), expected);
    }
}
