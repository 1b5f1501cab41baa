//! Keys and their hashes. A key is hashed once, and the shard, the index and the flash index each
//! take their own bits of the result.

use std::ops::Range;

use bytemuck::Pod;
use siphasher::sip::SipHasher13;

/// The protocol's limit. An item's header keeps the length in one byte.
pub const MAX_KEY_LEN: usize = 250;

/// A key of 1 to [`MAX_KEY_LEN`] bytes with its hash, which is computed once per request.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: Hash,
}

/// How many [positions](Hash::position) there are.
pub const POSITIONS: u64 = 1 << 32;

/// Each structure takes its own bits, so that one's choice says nothing about another's.
///
/// ```text
/// 63                   32 31    26 25     16 15    8 7      0
/// +----------------------+--------+---------+-------+--------+
/// | position             |        | shard   | tag   | bucket |
/// +----------------------+--------+---------+-------+--------+
/// '------------ digest, kept for flash -----'
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hash(pub u64);

impl Hash {
    /// Most of the hash's bits are taken, and multiplying makes new ones out of all of them.
    #[inline]
    pub fn mixed(self) -> u64 {
        (self.0 ^ self.0 >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// Picks an index page.
    pub fn position(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// A hash that is at this position and, where there are enough shards, in this one.
    pub fn at(shard: usize, position: u32) -> Self {
        Self(u64::from(position) << 32 | (shard as u64) << 16)
    }

    /// Its shard among a power of two of them.
    #[inline]
    pub fn group(self, groups: usize) -> usize {
        (self.0 >> 16) as usize & (groups - 1)
    }

    /// Never 0, which marks an empty slot.
    pub fn tag(self) -> u8 {
        ((self.0 >> 8) as u8).max(1)
    }

    pub fn bucket(self) -> u8 {
        self.0 as u8
    }

    pub fn digest(self) -> u64 {
        self.0 >> 16
    }

    /// As much of a hash as a digest holds, which is enough to find its shard and flash entry.
    pub fn from_digest(digest: u64) -> Self {
        Self(digest << 16)
    }
}

/// The hash's secret key, which is random, and kept through a warm restart.
pub type Seed = [u8; 16];

/// A keyed hash, so that clients can't aim keys at one bucket.
#[derive(Clone)]
pub enum Hasher {
    /// Its output may differ between builds and CPUs.
    Fast(ahash::RandomState),
    /// Flash digests outlive the process, so they need a hash with a fixed specification.
    Stable(SipHasher13),
}

impl Hasher {
    pub fn new(seed: Seed, stable: bool) -> Self {
        if stable {
            return Self::Stable(SipHasher13::new_with_key(&seed));
        }
        let [a, b]: [u64; 2] = bytemuck::cast(seed);
        Self::Fast(ahash::RandomState::with_seeds(a, b, !b, !a))
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        use std::hash::{BuildHasher, Hasher};
        Hash(match self {
            Self::Fast(state) => {
                let mut hasher = state.build_hasher();
                hasher.write(key);
                hasher.finish()
            }
            Self::Stable(sip) => stable_hash(sip, key),
        })
    }
}

#[inline(never)]
fn stable_hash(sip: &SipHasher13, key: &[u8]) -> u64 {
    sip.hash(key)
}

/// The same as `==`, without a call for the short slices that most keys and their parts are.
#[inline(always)]
pub fn is_equal(a: &[u8], b: &[u8]) -> bool {
    #[inline(always)]
    fn ends_match<T: Pod + Eq>(a: &[u8], b: &[u8]) -> bool {
        let word =
            |bytes: &[u8], at: usize| bytemuck::pod_read_unaligned::<T>(&bytes[at..at + size_of::<T>()]);
        let last = a.len() - size_of::<T>();
        word(a, 0) == word(b, 0) && word(a, last) == word(b, last)
    }
    a.len() == b.len()
        && match a.len() {
            8..=16 => ends_match::<u64>(a, b),
            0 => true,
            1..4 => a[0] == b[0] && a[a.len() / 2] == b[a.len() / 2] && a[a.len() - 1] == b[a.len() - 1],
            4..8 => ends_match::<u32>(a, b),
            17..=32 => ends_match::<u128>(a, b),
            _ => a == b,
        }
}

#[inline(always)]
pub fn starts_with(key: &[u8], prefix: &[u8]) -> bool {
    key.get(..prefix.len()).is_some_and(
        #[inline(always)]
        |start| is_equal(start, prefix),
    )
}

/// The eight bytes from `at` on as a little-endian word, with zeros beyond the end.
#[inline(always)]
pub fn word_at(bytes: &[u8], at: usize) -> u64 {
    match (bytes[at..].first_chunk(), bytes.last_chunk()) {
        (Some(&word), _) => u64::from_le_bytes(word),
        (None, Some(&last)) => u64::from_le_bytes(last) >> (8 * (at + 8 - bytes.len())),
        (None, None) => bytes[at..].iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// Whether a part of a key equals bytes that can be read only a word at a time. `other` gives the word at an offset.
#[inline(always)]
pub fn has_words(key: &[u8], part: Range<usize>, other: impl Fn(usize) -> u64) -> bool {
    let mut at = part.start;
    while at < part.end {
        let beyond = (at + 8).saturating_sub(part.end);
        if (word_at(key, at) ^ other(at - part.start)) << (8 * beyond) != 0 {
            return false;
        }
        at += 8;
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_is_compared_in_all_of_its_bytes_and_no_others() {
        for len in 1..28 {
            let key: Vec<_> = (1..=len as u8).collect();
            for part in (0..=len).flat_map(|start| (start..=len).map(move |end| start..end)) {
                for changed in 0..part.len() + 8 {
                    let mut other = [&key[part.clone()], &[0; 8]].concat();
                    other[changed] ^= 0x80;
                    let is_equal = has_words(&key, part.clone(), |at| word_at(&other, at));
                    assert_eq!(is_equal, changed >= part.len(), "{part:?} of {len}");
                }
            }
        }
    }

    #[test]
    fn slices_that_differ_in_any_one_byte_are_unequal() {
        for len in 0..40 {
            let zeros = vec![0; len];
            assert!(is_equal(&zeros, &zeros));
            assert!(!is_equal(&zeros, &vec![0; len + 1]));
            for at in 0..len {
                let mut other = zeros.clone();
                other[at] = 1;
                assert!(!is_equal(&zeros, &other), "{at} of {len}");
            }
        }
    }
}
