//! Changing how a value is stored, and nothing that a client can see.
//!
//! The old form is copied under the shard's lock, the new one is made unlocked, and it takes the old one's
//! place only if that is still there.

use super::Compression;
use super::codec::{Codec, CompressJob, CorruptValue, DecompressJob, MAX_RECODED};
use super::kind::{MIN_LEN, is_promising};
use crate::cache::shard::Blocked;
use crate::cache::table::compressed::NO_DICTIONARY;
use crate::cache::table::{CompressedHeader, OwnedValue};
use crate::cache::upload::{self, NoMemory};
use crate::cache::{Item, Key, Now, Scan, Value};

/// The plain bytes that one step of a pass takes on, which is about two milliseconds' work.
const STEP_BYTES: usize = 256 << 10;

/// A walk over the items in RAM, which recodes those that name a retired dictionary.
#[derive(Default)]
pub struct RecodingPass {
    scan: Scan,
    /// Whether it also takes those that have no dictionary, for which there is now a new one.
    pub includes_plain: bool,
    /// The keys of the index page that it has reached.
    keys: Vec<Vec<u8>>,
}

/// A value's new form.
pub struct Recoded {
    pub bytes: Vec<u8>,
    /// Without one, the bytes are plain.
    job: Option<CompressJob>,
}

impl Recoded {
    pub fn is_compressed(&self) -> bool {
        self.job.is_some()
    }
}

impl Codec {
    fn encode(&mut self, key: &[u8], flags: u32, plain: Vec<u8>) -> Recoded {
        let value = Value::from(&plain[..]);
        let mut bytes = Vec::new();
        let job = is_promising(value).then(|| self.compress(key, flags, value, &mut bytes)).flatten();
        Recoded { bytes: if job.is_some() { bytes } else { plain }, job }
    }
}

impl RecodingPass {
    /// Says whether there is more to do.
    pub fn step(&mut self, compression: &Compression, now: Now) -> bool {
        if self.keys.is_empty() && !self.list_keys(compression, now) {
            return false;
        }
        let mut bytes = 0;
        while bytes < STEP_BYTES
            && let Some(key) = self.keys.pop()
        {
            bytes += compression.recode(compression.shards.key(&key), now).max(MIN_LEN);
        }
        true
    }

    /// Says whether there were any more items to look at.
    fn list_keys(&mut self, compression: &Compression, now: Now) -> bool {
        let active = compression.trainers_codec().active_ids();
        let is_due = |item: &Item| match item.compressed_header().map_or(NO_DICTIONARY, |it| it.dictionary) {
            NO_DICTIONARY => self.includes_plain && (MIN_LEN..=MAX_RECODED).contains(&item.plain_len()),
            dictionary => !active.contains(&dictionary),
        };
        let has_more = compression.shards.scan(&mut self.scan, now, |item| {
            // Recoding a clean item would have it written to flash again. The compactor sees to its record.
            if is_due(&item) && !item.is_on_flash() {
                self.keys.push(item.key()[..].into());
            }
        });
        has_more || !self.keys.is_empty()
    }
}

impl Compression {
    /// Stores an item's value with whichever dictionary now suits it. Returns the plain bytes that it looked
    /// at.
    fn recode(&self, key: Key, now: Now) -> usize {
        let copy = |item: Item| (OwnedValue::of(&item), item.meta().flags, item.plain_len());
        let Some((old, flags, len)) = self.shards.lock_key(key, now).item(key, now).map(copy) else {
            return 0;
        };
        let stays_plain = || !is_promising(old.as_value()) || self.is_kept_plain(key.hash);
        if len > MAX_RECODED || !old.is_compressed && stays_plain() {
            return 0;
        }
        let mut codec = self.trainers_codec();
        let (plain, old, must_change) = if old.is_compressed {
            let mut job = codec.begin_decompressing_copy(old);
            (codec.decompress(&mut job), job.stored, codec.is_retired(job.dictionary))
        } else {
            (Ok(old.as_value().parts().collect::<Vec<_>>().concat()), old, false)
        };
        let new = plain.map(|plain| codec.encode(key.bytes, flags, plain));
        drop(codec);
        match new {
            Err(CorruptValue) => self.shards.lock_key(key, now).discard(key, &old, now),
            Ok(new) if must_change || new.bytes.len() < old.as_value().byte_len() / 16 * 15 => {
                let replaced = self.replace_form(key, &old, new.bytes[..].into(), new.is_compressed(), now);
                if matches!(replaced, Ok(true)) {
                    self.trainers_codec().counts.items_recoded += 1;
                }
            }
            Ok(_) => {}
        }
        len
    }

    /// Says whether the item still had the old form.
    fn replace_form(
        &self,
        key: Key,
        old: &OwnedValue,
        new: Value,
        is_compressed: bool,
        now: Now,
    ) -> Result<bool, NoMemory> {
        let paged = upload::in_pages(&self.shards, new, now)?;
        let new = paged.as_ref().map_or(new, OwnedValue::as_value);
        let replaced =
            self.shards.with_room(key, now, |shard| shard.replace_form(key, old, new, is_compressed, now));
        replaced.map_err(|_: Blocked| NoMemory)
    }

    /// Starts on what [`crate::cache::Wait::Compressed`] asks for, unless the item has changed since.
    pub fn begin_decompressing(&self, worker: usize, key: Key, now: Now) -> Option<DecompressJob> {
        let shard = self.shards.lock_key(key, now);
        let item = shard.item(key, now).filter(Item::is_compressed)?;
        Some(self.codec(worker).begin_decompressing(&item))
    }

    /// Finishes it. Says whether the item still had the value that was decompressed.
    pub fn store_decompressed(
        &self,
        key: Key,
        job: &DecompressJob,
        plain: Value,
        now: Now,
    ) -> Result<bool, NoMemory> {
        self.replace_form(key, &job.stored, plain, false, now)
    }

    /// Removes the item whose value turned out to be [`CorruptValue`].
    pub fn discard(&self, key: Key, job: &DecompressJob, now: Now) {
        self.shards.lock_key(key, now).discard(key, &job.stored, now);
    }

    /// Whether a flash record that is about to be moved should first go through [`Compression::recode_record`].
    pub fn is_worth_recoding(&self, compressed: CompressedHeader) -> bool {
        self.shards.context.options.compresses
            && compressed.plain_len <= MAX_RECODED
            && self.compactors_codec().is_retired(compressed.dictionary)
    }

    pub fn recode_record(&self, key: &[u8], flags: u32, stored: &[u8]) -> Option<Recoded> {
        let mut codec = self.compactors_codec();
        let mut job = codec.begin_decompressing_copy(OwnedValue::compressed(stored.into()));
        let plain = codec.decompress(&mut job).ok()?;
        Some(codec.encode(key, flags, plain))
    }
}
