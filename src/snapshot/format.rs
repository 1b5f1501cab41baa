//! The records of a restart file, as `docs/formats.md` describes them. Numbers are little-endian.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use arrayvec::ArrayVec;

use super::Clocks;
use crate::cache::{
    AccessTime, ClassIds, DeletedPrefix, DictionaryId, Expiry, FlashEntry, LogLocation, MAX_DICTIONARY_LEN,
    MAX_KEY_LEN, Metadata, Now, RestartLimit, RestartLimits, SavedDictionary, Seed,
};
use crate::flash::{Checkpoint, Geometry, RegionInfo, Run, WriteHistory};

const END: u8 = 0;
const ITEM: u8 = 1;
const FLASH_ENTRY: u8 = 2;
const DELETED_PREFIX: u8 = 3;
/// A flash entry whose item has been read. Since version 2.
const READ_FLASH_ENTRY: u8 = 4;

/// Both since version 3.
const DICTIONARY: u8 = 5;
const LAST_DICTIONARY_ID: u8 = 6;

/// Since version 4, in place of items and flash entries.
const SHARD: u8 = 7;

/// Since version 5. Only an upgrade leaves a deletion unfinished.
const UNFINISHED_DELETION: u8 = 8;

/// A file's last CAS is below this, so that counting on from it can never overflow.
pub const CAS_LIMIT: u64 = 1 << 62;

/// What must be known before the cache can be built.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Preamble {
    /// When it was saved, by the server's clock and by the system's, which may have been stepped.
    pub server_secs: u32,
    pub wall_secs: u32,
    pub last_cas: u64,
    pub pending_flush: Expiry,
    /// The flash log, and the seed of its digests.
    pub flash: Option<(Checkpoint, Seed)>,
}

/// What follows the preamble in an image's catalog.
pub struct ImageHead {
    /// When it was saved.
    pub clocks: Clocks,
    /// Only an upgrade's image has none.
    pub has_checksums: bool,
    pub layout: Vec<u8>,
    /// Both since version 5. The first is whether clients had deleted or changed any item.
    pub had_changes: bool,
    pub limits: RestartLimits,
}

/// One shard of an image.
pub struct ShardRecord {
    pub shard: u32,
    pub flash_index_pages: u32,
    /// The number in the file of each page that the bookkeeping mentions, and its checksum if the image has any.
    pub pages: Vec<u32>,
    pub checksums: Vec<u32>,
    pub bookkeeping: Vec<u8>,
}

pub type KeyBuffer = ArrayVec<u8, MAX_KEY_LEN>;

/// One record after the preamble. An item's value follows it in the stream.
// An item is nearly every record, so boxing its key would only add an allocation to each.
#[allow(clippy::large_enum_variant)]
pub enum RestartRecord {
    /// Its value follows.
    Item {
        key: KeyBuffer,
        meta: Metadata,
        value_len: usize,
    },
    FlashEntry(FlashEntry),
    DeletedPrefix(DeletedPrefix),
    UnfinishedDeletion(Vec<u8>),
    Dictionary(SavedDictionary),
    LastDictionaryId(DictionaryId),
    Shard(ShardRecord),
    End,
}

/// The bit of class 0, in a flash region's classes. Without it they are the allocator's, and say nothing of ids.
const CLASSES_BY_SIZE: u64 = 1;

fn stored_classes(bits: u64) -> ClassIds {
    if bits & CLASSES_BY_SIZE == 0 { ClassIds::ALL } else { ClassIds(bits & !CLASSES_BY_SIZE) }
}

fn put(out: &mut impl Write, fields: &[&[u8]]) -> io::Result<()> {
    fields.iter().try_for_each(|field| out.write_all(field))
}

pub fn write_preamble(out: &mut impl Write, preamble: &Preamble) -> io::Result<()> {
    let Preamble { server_secs, wall_secs, last_cas, pending_flush, flash } = preamble;
    put(out, &[&server_secs.to_le_bytes(), &wall_secs.to_le_bytes()])?;
    put(out, &[&last_cas.to_le_bytes(), &pending_flush.0.to_le_bytes()])?;
    let Some((Checkpoint { stop_id, salt, floor, head, geometry, regions, writes }, seed)) = flash else {
        return out.write_all(&[0]);
    };
    put(out, &[&[geometry.segments.len() as u8], stop_id, seed, &salt.to_le_bytes()])?;
    let mut numbers =
        [floor, head, &geometry.segment_len, &geometry.region_len].into_iter().chain(&geometry.segments);
    numbers.try_for_each(|number| out.write_all(&number.to_le_bytes()))?;
    out.write_all(&(geometry.runs.len() as u32).to_le_bytes())?;
    for Run { file, first, count } in &geometry.runs {
        put(out, &[&[*file as u8], &first.to_le_bytes(), &count.to_le_bytes()])?;
    }
    let hours = writes.hours.map(u64::to_le_bytes);
    put(out, &[&writes.secs.to_le_bytes(), &writes.debt.to_le_bytes(), hours.as_flattened()])?;
    out.write_all(&(regions.iter().flatten().count() as u32).to_le_bytes())?;
    regions.iter().flatten().try_for_each(|(number, RegionInfo { place, first_record, classes })| {
        let classes = classes.0 | CLASSES_BY_SIZE;
        put(out, &[&number.to_le_bytes(), &place.to_le_bytes()])?;
        put(out, &[&first_record.to_le_bytes(), &classes.to_le_bytes()])
    })
}

fn write_bytes(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    put(out, &[&(bytes.len() as u32).to_le_bytes(), bytes])
}

fn write_key(out: &mut impl Write, key: &[u8]) -> io::Result<()> {
    put(out, &[&[key.len() as u8], key])
}

pub fn write_image_head(out: &mut impl Write, head: &ImageHead) -> io::Result<()> {
    let Clocks { now, wall } = head.clocks;
    put(out, &[&now.millis.to_le_bytes(), &wall.millis.to_le_bytes(), &[head.has_checksums.into()]])?;
    write_bytes(out, &head.layout)?;
    put(out, &[&[head.had_changes.into()], &(head.limits.0.len() as u32).to_le_bytes()])?;
    head.limits.0.iter().try_for_each(|RestartLimit { start, ttl, keeps, before }| {
        let count = keeps.iter().len() as u32;
        put(out, &[&start.to_le_bytes(), &ttl.to_le_bytes(), &before.to_le_bytes(), &count.to_le_bytes()])?;
        keeps.iter().try_for_each(|prefix| write_key(out, prefix))
    })
}

pub fn write_shard(out: &mut impl Write, record: &ShardRecord) -> io::Result<()> {
    put(out, &[&[SHARD], &record.shard.to_le_bytes(), &record.flash_index_pages.to_le_bytes()])?;
    for words in [&record.pages, &record.checksums] {
        write_bytes(out, words.iter().map(|word| word.to_le_bytes()).collect::<Vec<_>>().as_flattened())?;
    }
    write_bytes(out, &record.bookkeeping)
}

/// All of an item's record but its value.
pub fn write_item_head(
    out: &mut impl Write,
    key: &[u8],
    meta: &Metadata,
    value_len: usize,
    now: Now,
) -> io::Result<()> {
    let words =
        [meta.flags, meta.expiry.0, meta.accessed.to_sixteenths(now), value_len as u32].map(u32::to_le_bytes);
    put(out, &[&[ITEM, meta.marks_byte()], &meta.cas.to_le_bytes(), words.as_flattened()])?;
    write_key(out, key)
}

pub fn write_deleted_prefix(out: &mut impl Write, deleted: &DeletedPrefix) -> io::Result<()> {
    put(out, &[&[DELETED_PREFIX], &deleted.before.to_le_bytes()])?;
    write_key(out, &deleted.prefix)
}

pub fn write_unfinished_deletion(out: &mut impl Write, prefix: &[u8]) -> io::Result<()> {
    put(out, &[&[UNFINISHED_DELETION, prefix.len() as u8], prefix])
}

pub fn write_dictionaries(
    out: &mut impl Write,
    last_id: DictionaryId,
    all: &[SavedDictionary],
) -> io::Result<()> {
    for SavedDictionary { id, is_active, last_on_flash, bytes } in all {
        let position = last_on_flash.unwrap_or(u64::MAX);
        put(out, &[&[DICTIONARY, (*is_active).into()], &id.to_le_bytes(), &position.to_le_bytes()])?;
        write_bytes(out, bytes)?;
    }
    put(out, &[&[LAST_DICTIONARY_ID], &last_id.to_le_bytes()])
}

pub fn write_end(out: &mut impl Write) -> io::Result<()> {
    out.write_all(&[END])
}

trait ReadFields: Read + Sized {
    #[inline]
    fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    fn u8(&mut self) -> io::Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    fn u32(&mut self) -> io::Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> io::Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A length of four bytes, then that many.
    fn sized(&mut self) -> io::Result<Vec<u8>> {
        let len = self.u32()?;
        let mut bytes = Vec::new();
        let is_whole = self.take(len.into()).read_to_end(&mut bytes)? == len as usize;
        if is_whole { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    fn words(&mut self) -> io::Result<Vec<u32>> {
        Ok(self.sized()?.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect())
    }

    /// A length of one byte, then that many.
    fn key(&mut self) -> io::Result<KeyBuffer> {
        let len = usize::from(self.u8()?);
        let mut key = KeyBuffer::from([0; MAX_KEY_LEN]);
        self.read_exact(key.get_mut(..len).ok_or(io::ErrorKind::InvalidData)?)?;
        key.truncate(len);
        Ok(key)
    }
}

impl<R: Read> ReadFields for R {}

fn read_write_history(input: &mut impl Read) -> io::Result<WriteHistory> {
    /// No disk takes this much, and sums of such numbers can't overflow.
    const MOST: u64 = 1 << 56;
    let mut writes =
        WriteHistory { secs: input.u32()?, debt: input.u64()?.min(MOST), ..WriteHistory::default() };
    for hour in &mut writes.hours {
        *hour = input.u64()?.min(MOST);
    }
    Ok(writes)
}

fn read_runs(input: &mut impl Read) -> io::Result<Vec<Run>> {
    let count = input.u32()?;
    (0..count)
        .map(|_| Ok(Run { file: input.u8()?.into(), first: input.u64()?, count: input.u64()? }))
        .collect()
}

fn read_regions(input: &mut impl Read) -> io::Result<BTreeMap<u64, RegionInfo>> {
    let count = input.u32()?;
    let read_region = |_| {
        let (number, place, first_record) = (input.u64()?, input.u32()?, input.u64()?);
        Ok((number, RegionInfo { place, first_record, classes: stored_classes(input.u64()?) }))
    };
    (0..count).map(read_region).collect()
}

pub fn read_preamble(input: &mut impl Read, version: u32) -> io::Result<Preamble> {
    let server_secs = input.u32()?;
    let wall_secs = input.u32()?;
    let last_cas = input.u64()?;
    let pending_flush = Expiry(input.u32()?);
    let flash = match input.u8()? {
        0 => None,
        files => {
            let stop_id = input.array()?;
            let seed = input.array()?;
            let salt = input.u32()?;
            let floor = input.u64()?;
            let head = input.u64()?;
            let segment_len = input.u64()?;
            let region_len = input.u64()?;
            let segments = (0..files).map(|_| input.u64()).collect::<Result<_, _>>()?;
            let mut geometry = Geometry::in_order(segment_len, region_len, segments);
            if version > 4 {
                geometry.runs = read_runs(input)?;
            }
            let writes = if version > 1 { read_write_history(input)? } else { WriteHistory::default() };
            let regions = (version > 1).then(|| read_regions(input)).transpose()?;
            Some((Checkpoint { regions, writes, stop_id, salt, floor, head, geometry }, seed))
        }
    };
    if last_cas >= CAS_LIMIT {
        return Err(io::ErrorKind::InvalidData.into());
    }
    Ok(Preamble { server_secs, wall_secs, last_cas, pending_flush, flash })
}

fn read_limit(input: &mut impl Read) -> io::Result<RestartLimit> {
    let (start, ttl, before) = (input.u32()?, input.u32()?, input.u64()?);
    let keeps = (0..input.u32()?).map(|_| input.key()).collect::<Result<_, _>>()?;
    Ok(RestartLimit { start, ttl, keeps, before })
}

pub fn read_image_head(input: &mut impl Read, version: u32) -> io::Result<ImageHead> {
    let clocks = Clocks { now: Now::from_millis(input.u64()?), wall: Now::from_millis(input.u64()?) };
    let (has_checksums, layout) = (input.u8()? == 1, input.sized()?);
    let (had_changes, limits) = if version > 4 { (input.u8()? == 1, input.u32()?) } else { (false, 0) };
    let limits = RestartLimits((0..limits).map(|_| read_limit(input)).collect::<Result<_, _>>()?);
    Ok(ImageHead { clocks, has_checksums, layout, had_changes, limits })
}

pub fn read_record(input: &mut impl Read) -> io::Result<RestartRecord> {
    Ok(match input.u8()? {
        END => RestartRecord::End,
        ITEM => {
            let marks = input.u8()?;
            let cas = input.u64()?;
            let flags = input.u32()?;
            let expiry = Expiry(input.u32()?);
            let meta =
                Metadata::from_stored(flags, cas, expiry, AccessTime::from_sixteenths(input.u32()?), marks);
            let value_len = input.u32()? as usize;
            let key = input.key()?;
            if key.is_empty() {
                return Err(io::ErrorKind::InvalidData.into());
            }
            RestartRecord::Item { key, meta, value_len }
        }
        kind @ (FLASH_ENTRY | READ_FLASH_ENTRY) => {
            let digest =
                input.array::<6>()?.iter().rev().fold(0, |digest, &byte| digest << 8 | u64::from(byte));
            let location = LogLocation { position: input.u64()?, len: input.u32()? };
            let expiry = Expiry(input.u32()?);
            let was_read = kind == READ_FLASH_ENTRY;
            RestartRecord::FlashEntry(FlashEntry { digest, location, expiry, was_read, in_ram: false })
        }
        DICTIONARY => {
            let is_active = input.u8()? == 1;
            let id = input.u32()?;
            let last_on_flash = Some(input.u64()?).filter(|&position| position != u64::MAX);
            let len = input.u32()? as usize;
            if len > MAX_DICTIONARY_LEN {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let mut bytes = vec![0; len];
            input.read_exact(&mut bytes)?;
            RestartRecord::Dictionary(SavedDictionary { id, is_active, last_on_flash, bytes })
        }
        SHARD => RestartRecord::Shard(ShardRecord {
            shard: input.u32()?,
            flash_index_pages: input.u32()?,
            pages: input.words()?,
            checksums: input.words()?,
            bookkeeping: input.sized()?,
        }),
        UNFINISHED_DELETION => RestartRecord::UnfinishedDeletion(input.key()?.to_vec()),
        LAST_DICTIONARY_ID => RestartRecord::LastDictionaryId(input.u32()?),
        DELETED_PREFIX => RestartRecord::DeletedPrefix(DeletedPrefix {
            before: input.u64()?,
            prefix: input.key()?.to_vec(),
        }),
        _ => return Err(io::ErrorKind::InvalidData.into()),
    })
}
