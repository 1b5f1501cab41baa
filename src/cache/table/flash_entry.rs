//! One entry of the flash index, packed into 16 bytes.
//!
//! ```text
//! 127      80 79 78 77              40 39      32 31       0
//! +----------+-----+------------------+----------+----------+
//! | digest   |flags| log position/32  | length   | expiry   |
//! +----------+-----+------------------+----------+----------+
//! ```

use crate::cache::class_id::ClassId;
use crate::cache::time::Expiry;

/// Records start at multiples of this.
pub const RECORD_ALIGN: u64 = 32;
const POSITION_BITS: u32 = 38;

/// The log's head may be this far from its floor: 6 TiB. Positions wrap at 8, so a dead entry would look
/// alive again once the floor had passed it by 2 TiB, and is tidied away long before.
pub const MAX_LOG_SPAN: u64 = (RECORD_ALIGN << POSITION_BITS) / 4 * 3;

/// Where a record is in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogLocation {
    /// Bytes written to the log before it. Never the same for two records.
    pub position: u64,
    /// At least the record's length, and at most a fourteenth more.
    pub len: u32,
}

impl LogLocation {
    /// The class of an item that only flash has. It goes by the length that an entry keeps.
    pub fn class(self) -> ClassId {
        ClassId::of_size(coded_length(length_code(self.len)) as usize)
    }
}

/// What RAM knows of an item on flash, unpacked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlashEntry {
    pub digest: u64,
    pub location: LogLocation,
    /// It overrides the record's, so that a touch needs no write.
    pub expiry: Expiry,
    /// The item has been read since its record was written.
    pub was_read: bool,
    /// RAM has a clean copy of the item.
    pub in_ram: bool,
}

/// The lengths that an entry can name, in units of [`RECORD_ALIGN`]. They reach past the largest item.
const LENGTHS: [u32; 256] = {
    let mut lengths = [1; 256];
    let mut code = 1;
    while code < lengths.len() {
        let step = lengths[code - 1] / 14;
        lengths[code] = lengths[code - 1] + if step > 0 { step } else { 1 };
        code += 1;
    }
    lengths
};

const _: () = assert!(LENGTHS[255] as u64 * RECORD_ALIGN > 1 << 30);

fn length_code(len: u32) -> u8 {
    let units = len.div_ceil(RECORD_ALIGN as u32);
    LENGTHS.partition_point(|&length| length < units).min(255) as u8
}

fn coded_length(code: u8) -> u32 {
    LENGTHS[usize::from(code)].saturating_mul(RECORD_ALIGN as u32)
}

impl FlashEntry {
    pub(super) fn pack(self) -> u128 {
        let position = self.location.position / RECORD_ALIGN % (1 << POSITION_BITS);
        u128::from(self.digest) << 80
            | u128::from(self.was_read) << 79
            | u128::from(self.in_ram) << 78
            | u128::from(position) << 40
            | u128::from(length_code(self.location.len)) << 32
            | u128::from(self.expiry.0)
    }

    /// Gives nothing for an empty slot, or for an entry below the log's `floor`.
    pub(super) fn unpack(slot: u128, floor: u64) -> Option<Self> {
        let above_floor =
            ((slot >> 40) as u64).wrapping_sub(floor / RECORD_ALIGN) % (1 << POSITION_BITS) * RECORD_ALIGN;
        (slot != 0 && above_floor <= MAX_LOG_SPAN).then(|| Self {
            digest: digest_in(slot),
            location: LogLocation { position: floor + above_floor, len: coded_length((slot >> 32) as u8) },
            expiry: Expiry(slot as u32),
            was_read: slot >> 79 & 1 == 1,
            in_ram: slot >> 78 & 1 == 1,
        })
    }
}

pub(super) fn digest_in(slot: u128) -> u64 {
    (slot >> 80) as u64
}

/// Some entries, added up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlashTotals {
    pub items: u64,
    pub bytes: u64,
    /// Those of the items that have been read, and those that RAM has too.
    pub read: u64,
    pub in_ram: u64,
}

impl FlashTotals {
    pub(super) fn of(entry: FlashEntry) -> Self {
        Self {
            items: 1,
            bytes: entry.location.len.into(),
            read: entry.was_read.into(),
            in_ram: entry.in_ram.into(),
        }
    }

    pub fn add(&mut self, other: Self) {
        self.combine(other, u64::saturating_add);
    }

    pub(super) fn combine(&mut self, other: Self, operation: fn(u64, u64) -> u64) {
        self.items = operation(self.items, other.items);
        self.bytes = operation(self.bytes, other.bytes);
        self.read = operation(self.read, other.read);
        self.in_ram = operation(self.in_ram, other.in_ram);
    }

    /// The items that would be lost with these entries.
    pub fn only_on_flash(self) -> u64 {
        self.items - self.in_ram
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_round_up_by_a_fourteenth_at_most() {
        for len in (32..1 << 20).step_by(32).chain((1 << 20..(1 << 30) + 1024).step_by(32 * 1001)) {
            let coded = coded_length(length_code(len));
            assert!(len <= coded && coded <= len + len / 14, "{len} became {coded}");
            assert_eq!(length_code(coded), length_code(len));
        }
    }

    #[test]
    fn positions_survive_their_wrap() {
        let floor = (RECORD_ALIGN << POSITION_BITS) * 3 - 4096;
        let location = LogLocation { position: floor + 8192, len: 64 };
        let entry =
            FlashEntry { digest: (1 << 48) - 1, location, expiry: Expiry(9), was_read: true, in_ram: false };
        assert_eq!(FlashEntry::unpack(entry.pack(), floor), Some(entry));
        assert_eq!(FlashEntry::unpack(entry.pack(), floor + 8192 + 32), None);
    }
}
