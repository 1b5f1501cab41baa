//! What can be told about a value at a glance: whether to try compressing it, and which others it is like.

use crate::cache::table::{Value, number_in};

/// Under this, the header and key outweigh what could be saved.
pub const MIN_LEN: usize = 64;

/// Whether compressing a value may pay. It reads a few words, and takes some nanoseconds.
#[inline]
pub fn is_promising(value: Value) -> bool {
    match value.chain.map(|chain| chain.pages()) {
        // A number stays plain, so arithmetic never has to decompress one.
        None => value.rest.len() >= MIN_LEN && !looks_random(value.rest) && number_in(value.rest).is_none(),
        Some(pages) => [0, pages.len() / 2, pages.len() - 1].iter().any(|&at| !looks_random(&pages[at][..])),
    }
}

/// Among 64 random bytes, 57 are distinct on average, and under 49 once in two thousand times. Base64 has 41.
#[inline]
fn looks_random(bytes: &[u8]) -> bool {
    /// 64 bytes from across the value tell noise from text, and cost little beside a store.
    const WORDS: usize = 8;
    // The first quarter is left out if it can be, since even an encrypted value may start with a header.
    let mut seen = [0u8; 256];
    let stride = (bytes.len() * 3 / 4 / WORDS).max(8);
    for word in 0..WORDS {
        for &byte in &bytes[bytes.len() - 8 - word * stride..][..8] {
            seen[usize::from(byte)] = 1;
        }
    }
    seen.iter().fold(0, |distinct: u8, &bit| distinct.wrapping_add(bit)) >= 49
}

/// Values that are probably alike: they have the same client flags, first word of the key, first byte and
/// rough size. Kinds are hashed into a few numbers, so two may share one, and then share a dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ValueKind(u8);

impl ValueKind {
    /// Kinds are hashed to this many, since every codec keeps a little for each.
    pub const COUNT: usize = 64;

    pub fn of(key: &[u8], flags: u32, value: Value) -> Self {
        // Letters that run on into digits are likelier to start a hash than to name anything.
        let word = match key.iter().position(|byte| !byte.is_ascii_alphabetic()) {
            Some(end) if !key[end].is_ascii_digit() => &key[..end],
            _ => &[],
        };
        let first = value.parts().next().and_then(<[u8]>::first).copied().unwrap_or(0);
        let mut sum = crc32fast::Hasher::new_with_initial(flags);
        sum.update(word);
        sum.update(&[first, u8::from(value.byte_len() >= 4 << 10)]);
        Self((sum.finalize() as usize % Self::COUNT) as u8)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}
