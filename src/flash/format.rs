//! The bytes of a flash file, as `docs/formats.md` describes them. Numbers are little-endian.

use arrayvec::ArrayVec;
use bytes::{Buf, BufMut};

use super::device::{AlignedBuffer, BLOCK};
use crate::cache::{AccessTime, CompressedHeader, Expiry, ItemRecord, Metadata, Now, RECORD_ALIGN};
use crate::checksum::checksum;

pub const MAGIC: &[u8; 8] = b"EMBERSSD";
const VERSION: u32 = 3;

/// Random, and shared by a restart file and the flash files that were closed with it.
pub type StopId = [u8; 16];

/// A file's first block. While a server uses the file, its stop id is zero.
pub fn file_header(ordinal: usize, stop_id: StopId) -> AlignedBuffer {
    let mut block = AlignedBuffer::aligned(BLOCK);
    let mut rest = &mut block[..];
    rest.put_slice(MAGIC);
    rest.put_u32_le(VERSION);
    rest.put_u32_le(ordinal as u32);
    rest.put_slice(&stop_id);
    block
}

/// The first block of a file, which ties it to its place in `ext_path` and to a restart file.
pub struct FileHeader {
    /// Its place among the files, unless a newer version wrote it.
    pub ordinal: Option<usize>,
    pub stop_id: StopId,
}

/// Gives nothing for a file that has been claimed and never used.
pub fn decode_file_header(block: &[u8]) -> Option<FileHeader> {
    let mut fields = block.strip_prefix(MAGIC)?;
    let version = fields.try_get_u32_le().ok()?;
    let ordinal = fields.try_get_u32_le().ok()?;
    let stop_id = *fields.first_chunk()?;
    (version != 0).then(|| FileHeader { ordinal: (version <= VERSION).then_some(ordinal as usize), stop_id })
}

const FIXED_FIELDS: usize = 42;

pub fn record_len(key: &[u8], value_len: usize) -> usize {
    (FIXED_FIELDS + key.len() + value_len).next_multiple_of(RECORD_ALIGN as usize)
}

/// A record without its value. It has a checksum of its own, so a dump needn't read values, and a record
/// can be moved without summing its value again.
#[derive(Clone, Copy)]
pub struct RecordHeader<'a> {
    pub key: &'a [u8],
    pub meta: Metadata,
    pub value_len: usize,
    value_sum: u32,
}

impl<'a> RecordHeader<'a> {
    pub fn new<'b>(key: &'a [u8], meta: Metadata, value: impl Iterator<Item = &'b [u8]>, salt: u32) -> Self {
        let (value_len, value_sum) =
            value.fold((0, salt), |(len, sum), part| (len + part.len(), checksum(sum, part)));
        Self { key, meta, value_len, value_sum }
    }

    /// The header for another form of the same value.
    pub fn with_value(self, value: &[u8], is_compressed: bool, salt: u32) -> Self {
        let meta = Metadata { is_compressed, ..self.meta };
        Self { meta, value_len: value.len(), value_sum: checksum(salt, value), ..self }
    }

    pub fn is_checksum_of(&self, value: &[u8], salt: u32) -> bool {
        checksum(salt, value) == self.value_sum
    }

    /// What its value starts with if that is compressed, out of bytes that start with the record.
    pub fn compressed_header_in(&self, record: &[u8]) -> Option<CompressedHeader> {
        record
            .get(FIXED_FIELDS + self.key.len()..)
            .filter(|_| self.meta.is_compressed)
            .and_then(CompressedHeader::of)
    }

    pub fn record_len(&self) -> usize {
        record_len(self.key, self.value_len)
    }

    /// Its value, out of bytes that start with the record.
    pub fn value_in<'b>(&self, record: &'b [u8]) -> Option<&'b [u8]> {
        record.get(FIXED_FIELDS + self.key.len()..)?.get(..self.value_len)
    }

    pub fn encode(&self, position: u64, salt: u32, now: Now) -> ArrayVec<u8, MAX_RECORD_HEADER> {
        let Self { key, meta, value_len, value_sum } = self;
        let mut header = ArrayVec::from([0; MAX_RECORD_HEADER]);
        header.truncate(FIXED_FIELDS + key.len());
        let mut rest = &mut header[4..];
        rest.put_u32_le(*value_sum);
        rest.put_u64_le(position);
        rest.put_u64_le(meta.cas);
        for word in [meta.flags, meta.expiry.0, meta.accessed.to_sixteenths(now), *value_len as u32] {
            rest.put_u32_le(word);
        }
        rest.put_slice(&[meta.marks_byte(), key.len() as u8]);
        rest.put_slice(key);
        let sum = checksum(salt, &header[4..]);
        header[..4].copy_from_slice(&sum.to_le_bytes());
        header
    }
}

/// The most bytes that [`decode_header`] and [`RecordHeader::compressed_header_in`] look at.
pub const MAX_RECORD_HEADER: usize = FIXED_FIELDS + u8::MAX as usize + CompressedHeader::MAX_LEN;

/// Reads the start of the record that was written at `position`, if that is what `bytes` hold.
pub fn decode_header(bytes: &[u8], position: u64, salt: u32) -> Option<RecordHeader<'_>> {
    let mut fields = bytes.get(..FIXED_FIELDS)?;
    let head_sum = fields.get_u32_le();
    let value_sum = fields.get_u32_le();
    if fields.get_u64_le() != position {
        return None;
    }
    let cas = fields.get_u64_le();
    let flags = fields.get_u32_le();
    let expiry = Expiry(fields.get_u32_le());
    let accessed = AccessTime::from_sixteenths(fields.get_u32_le());
    let value_len = fields.get_u32_le() as usize;
    let marks = fields.get_u8();
    let key_len = usize::from(fields.get_u8());
    let header = bytes.get(..FIXED_FIELDS + key_len)?;
    let is_sound =
        (1..=crate::cache::MAX_KEY_LEN).contains(&key_len) && checksum(salt, &header[4..]) == head_sum;
    is_sound.then(|| RecordHeader {
        key: &header[FIXED_FIELDS..],
        meta: Metadata::from_stored(flags, cas, expiry, accessed, marks),
        value_len,
        value_sum,
    })
}

pub fn decode(bytes: &[u8], position: u64, salt: u32) -> Option<ItemRecord<'_>> {
    let header = decode_header(bytes, position, salt)?;
    let value = header.value_in(bytes).filter(|value| header.is_checksum_of(value, salt))?;
    Some(ItemRecord { key: header.key, meta: header.meta, value: value.into() })
}
