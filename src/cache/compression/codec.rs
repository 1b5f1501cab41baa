//! Compressing and decompressing values, a part at a time. No shard is locked meanwhile.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::choice::DictionaryChoice;
use super::counts::CompressionCounts;
use super::kind::ValueKind;
use super::sample::TrainingSample;
use super::zstd::{Contexts, Decoder, Encoder};
use crate::cache::memory::PinCost;
use crate::cache::table::compressed::{NO_DICTIONARY, PART};
use crate::cache::table::{CompressedHeader, DictionaryId, Item, OwnedValue, Value};

/// Recoding holds a whole value on the heap. A longer one uses no dictionary, so it never has to be recoded.
pub const MAX_RECODED: usize = 4 << 20;

/// So much of a value is enough to tell which dictionary suits it.
const TRIAL_LEN: usize = 4 << 10;

/// The values of one kind that have been offered since the trainer last looked.
#[derive(Clone, Copy, Default)]
pub struct KindTraffic {
    pub plain: usize,
    pub stored: usize,
    /// The one that the last of them used.
    pub dictionary: DictionaryId,
}

/// One thread's means of compressing and decompressing.
pub struct Codec {
    /// The active dictionaries, and those with the retired ones.
    encoders: Vec<Arc<Encoder>>,
    pub(super) decoders: Vec<Arc<Decoder>>,
    contexts: Contexts,
    choices: [DictionaryChoice; ValueKind::COUNT],
    pub(super) traffic: [KindTraffic; ValueKind::COUNT],
    /// The sample that is being filled, and the kind that it takes if it doesn't take all.
    pub(super) sample: Option<(Option<ValueKind>, Arc<Mutex<TrainingSample>>)>,
    pub counts: CompressionCounts,
    /// A part that lay in several pages, in one piece.
    gathered: Vec<u8>,
}

/// A value that is being compressed. While it lives, its dictionary stays.
pub struct CompressJob {
    encoder: Option<Arc<Encoder>>,
    kind: ValueKind,
    /// The plain bytes that have been taken, and the bytes made of them.
    taken: usize,
    made: usize,
}

/// Where a value stands after one more part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CompressStatus {
    More,
    Done,
    /// It wouldn't shrink enough, and what has been made of it is to be thrown away.
    NotWorthIt,
}

/// A copy of a compressed value, which is being decompressed.
pub struct DecompressJob {
    pub(in crate::cache) stored: OwnedValue,
    pub(super) dictionary: DictionaryId,
    decoder: Option<Arc<Decoder>>,
    next: NextPart,
    /// Whether it has reached its end, even if it has been rewound since.
    is_counted: bool,
}

/// How far a [`DecompressJob`] has come.
#[derive(Clone, Copy)]
pub struct NextPart {
    /// Where the part starts, and the plain bytes that are still to come.
    at: usize,
    missing: usize,
}

/// A stored value can't be decompressed. Only a file with forged checksums should bring that about.
#[derive(Debug)]
pub struct CorruptValue;

impl DecompressJob {
    pub fn missing(&self) -> usize {
        self.next.missing
    }

    pub fn next_part(&self) -> NextPart {
        self.next
    }

    /// Goes back to where it has been.
    pub fn rewind(&mut self, to: NextPart) {
        self.next = to;
    }

    /// What it keeps on the heap, and of the memory limit once its item has gone.
    pub fn held_bytes(&self) -> (usize, usize) {
        (self.stored.rest.len(), self.stored.chain.as_ref().map_or(0, |chain| PinCost::of(chain).bytes()))
    }
}

impl Default for Codec {
    fn default() -> Self {
        Self {
            encoders: Vec::new(),
            decoders: Vec::new(),
            contexts: Contexts::default(),
            choices: [DictionaryChoice::default(); ValueKind::COUNT],
            traffic: [KindTraffic::default(); ValueKind::COUNT],
            sample: None,
            counts: CompressionCounts::default(),
            gathered: Vec::new(),
        }
    }
}

/// The bytes of a value from `start`, up to `most` of them, in one piece.
fn contiguous<'a>(value: Value<'a>, start: usize, most: usize, gathered: &'a mut Vec<u8>) -> &'a [u8] {
    let range = start..value.byte_len().min(start + most);
    if value.chain.is_none() {
        return &value.rest[range];
    }
    gathered.clear();
    for piece in value.range(range) {
        gathered.extend_from_slice(piece);
    }
    gathered
}

impl Codec {
    pub(super) fn set_encoders(&mut self, encoders: Vec<Arc<Encoder>>) {
        self.encoders = encoders;
        self.choices.fill(DictionaryChoice::default());
    }

    /// Whether a stored value names a dictionary that has been retired.
    pub(super) fn is_retired(&self, dictionary: DictionaryId) -> bool {
        dictionary != NO_DICTIONARY && self.encoders.iter().all(|encoder| encoder.id != dictionary)
    }

    pub(super) fn active_ids(&self) -> Vec<DictionaryId> {
        self.encoders.iter().map(|encoder| encoder.id).collect()
    }

    pub(super) fn memory(&self) -> usize {
        self.contexts.memory() + self.gathered.capacity()
    }

    /// Starts on a value that the cache [may compress](super::Compression::may_compress), unless its kind
    /// has lately not shrunk.
    pub fn begin_compressing(&mut self, key: &[u8], flags: u32, value: Value) -> Option<CompressJob> {
        let kind = ValueKind::of(key, flags, value);
        let len = value.byte_len();
        self.offer_to_sample(kind, value);
        let choice = &mut self.choices[kind.index()];
        let encoders = &self.encoders;
        if choice.skips() {
            self.note_plain(kind, len);
            return None;
        }
        if !encoders.is_empty() && choice.is_trial_due() {
            let started = Instant::now();
            let start = contiguous(value, 0, TRIAL_LEN, &mut self.gathered);
            let options = (0..encoders.len() + 1).map(|option| encoders.get(option).map(Arc::as_ref));
            choice.note_trial(options.map(|encoder| self.contexts.measure(start, encoder)));
            self.counts.compress_ns += started.elapsed().as_nanos() as u64;
        }
        let encoder = encoders.get(choice.best).filter(|_| len <= MAX_RECODED).cloned();
        Some(CompressJob { encoder, kind, taken: 0, made: 0 })
    }

    fn offer_to_sample(&mut self, kind: ValueKind, value: Value) {
        let Some((wanted, sample)) = &self.sample else { return };
        if wanted.is_none_or(|wanted| wanted == kind) && !sample.lock().add(value) {
            self.sample = None;
        }
    }

    fn note_plain(&mut self, kind: ValueKind, len: usize) {
        let traffic = &mut self.traffic[kind.index()];
        traffic.plain += len;
        traffic.stored += len;
        self.counts.values_not_shrunk += 1;
    }

    /// Appends the next part of a value's stored form to `out`.
    pub fn compress_part(
        &mut self,
        job: &mut CompressJob,
        value: Value,
        out: &mut Vec<u8>,
    ) -> CompressStatus {
        let started = Instant::now();
        let before = out.len();
        let len = value.byte_len();
        let dictionary = job.encoder.as_ref().map_or(NO_DICTIONARY, |encoder| encoder.id);
        if job.taken == 0 {
            CompressedHeader { dictionary, plain_len: len }.encode(out);
        }
        let plain = contiguous(value, job.taken, PART, &mut self.gathered);
        let part = self.contexts.compress(plain, job.encoder.as_deref()).unwrap_or(plain);
        job.taken += plain.len();
        if job.taken < len {
            out.extend_from_slice(&(part.len() as u16).to_le_bytes());
        }
        out.extend_from_slice(part);
        job.made += out.len() - before;
        self.counts.compress_ns += started.elapsed().as_nanos() as u64;

        // An eighth is more than the step between two sizes of chunk, so the value takes less room too.
        if job.made > len - len / 8 {
            self.choices[job.kind.index()].note_outcome(false);
            self.note_plain(job.kind, len);
            return CompressStatus::NotWorthIt;
        } else if job.taken < len {
            return CompressStatus::More;
        }
        self.choices[job.kind.index()].note_outcome(true);
        let traffic = &mut self.traffic[job.kind.index()];
        *traffic = KindTraffic { plain: traffic.plain + len, stored: traffic.stored + job.made, dictionary };
        self.counts.values_compressed += 1;
        self.counts.bytes_before += len as u64;
        self.counts.bytes_after += job.made as u64;
        CompressStatus::Done
    }

    /// Puts all of a value's stored form in `out`, if it is worth compressing. Keep the result until that
    /// has been stored.
    pub fn compress(
        &mut self,
        key: &[u8],
        flags: u32,
        value: Value,
        out: &mut Vec<u8>,
    ) -> Option<CompressJob> {
        let mut job = self.begin_compressing(key, flags, value)?;
        out.clear();
        loop {
            match self.compress_part(&mut job, value, out) {
                CompressStatus::More => {}
                CompressStatus::Done => return Some(job),
                CompressStatus::NotWorthIt => return None,
            }
        }
    }

    /// Copies what it takes to decompress an item's value, after its shard has been unlocked.
    pub fn begin_decompressing(&self, item: &Item) -> DecompressJob {
        self.begin_decompressing_copy(OwnedValue::of(item))
    }

    pub(in crate::cache) fn begin_decompressing_copy(&self, stored: OwnedValue) -> DecompressJob {
        let start = stored.as_value().parts().next().unwrap_or_default();
        let mut rest = start;
        let CompressedHeader { dictionary, plain_len } =
            CompressedHeader::take(&mut rest).unwrap_or_default();
        let decoder = self.decoders.iter().find(|decoder| decoder.id == dictionary).cloned();
        let next = NextPart { at: start.len() - rest.len(), missing: plain_len };
        DecompressJob { dictionary, decoder, next, is_counted: false, stored }
    }

    /// The next plain bytes of a value that has some missing.
    pub fn decompress_part(&mut self, job: &mut DecompressJob) -> Result<&[u8], CorruptValue> {
        let started = Instant::now();
        let value = job.stored.as_value();
        let NextPart { at, missing } = job.next;
        let len = missing.min(PART);
        let (start, end) = if missing > PART {
            let length = value.range(at..at + 2).flatten().enumerate();
            (at + 2, at + 2 + length.map(|(at, &byte)| usize::from(byte) << (8 * at)).sum::<usize>())
        } else {
            (at, value.byte_len())
        };
        let is_sound = (start + 1..=value.byte_len().min(start + len)).contains(&end)
            && job.decoder.is_some() == (job.dictionary != NO_DICTIONARY);
        let plain =
            is_sound.then(|| self.contexts.decompress(value.range(start..end), len, job.decoder.as_deref()));
        self.counts.expand_ns += started.elapsed().as_nanos() as u64;
        let Some(plain) = plain.flatten() else {
            self.counts.values_damaged += 1;
            return Err(CorruptValue);
        };
        job.next = NextPart { at: end, missing: missing - len };
        if missing == len && !std::mem::replace(&mut job.is_counted, true) {
            self.counts.values_expanded += 1;
        }
        Ok(plain)
    }

    /// All of a value's plain bytes. They take memory only as they turn out to exist.
    pub fn decompress(&mut self, job: &mut DecompressJob) -> Result<Vec<u8>, CorruptValue> {
        let mut plain = Vec::new();
        while job.missing() > 0 {
            plain.extend_from_slice(self.decompress_part(job)?);
        }
        Ok(plain)
    }
}
