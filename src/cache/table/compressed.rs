//! The stored form of a compressed value, in RAM and in both files.
//!
//! ```text
//! +------------+--------------+--------+------+-- ... --+-----------+
//! | dictionary | plain length | length | part |         | last part |
//! +------------+--------------+--------+------+-- ... --+-----------+
//!    varint        varint       u16
//! ```
//!
//! Each part stands for [`PART`] plain bytes, and is compressed by itself, so a large value is worked on in
//! bounded steps. A part that is as long as its plain bytes is those bytes. Any other is one zstd block.

/// Numbers a dictionary. No number is used twice, so a value can never meet the wrong one.
pub type DictionaryId = u32;

/// Stands for compression without a dictionary.
pub const NO_DICTIONARY: DictionaryId = 0;

/// About a tenth of a millisecond's work.
pub const PART: usize = 32 << 10;

/// What a compressed value starts with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CompressedHeader {
    pub dictionary: DictionaryId,
    pub plain_len: usize,
}

impl CompressedHeader {
    /// Two varints of 32 bits.
    pub const MAX_LEN: usize = 10;

    pub fn encode(self, out: &mut Vec<u8>) {
        for mut number in [self.dictionary, self.plain_len as u32] {
            while number >= 0x80 {
                out.push(number as u8 | 0x80);
                number >>= 7;
            }
            out.push(number as u8);
        }
    }

    /// Takes it off the front of `bytes`.
    pub fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some(Self { dictionary: take_varint(bytes)?, plain_len: take_varint(bytes)? as usize })
    }

    pub fn of(mut value: &[u8]) -> Option<Self> {
        Self::take(&mut value)
    }
}

fn take_varint(bytes: &mut &[u8]) -> Option<u32> {
    let len = bytes.iter().take(CompressedHeader::MAX_LEN / 2).position(|&byte| byte < 0x80)? + 1;
    let groups = bytes.split_off(..len)?.iter().rev();
    groups.fold(0, |number: u64, &byte| number << 7 | u64::from(byte & 0x7f)).try_into().ok()
}
