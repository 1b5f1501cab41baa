//! Storing values compressed, with dictionaries that are learned from the values themselves.
//!
//! ```text
//! stores --> each thread's codec --> the shards      reads --> the codec, once the shard is unlocked
//!              |           ^             ^
//!       sample, traffic  dictionaries    | items of a retired dictionary, and plain ones
//!              v           |             v
//!             the trainer's thread ---- recoding
//! ```
//!
//! A shard only counts which dictionaries its items and flash records name. A dictionary is *active* while
//! new values may use it, then *retired*, and goes when nothing names it any more.
//!
//! Decompressing works even without `-o compress`, since a restart file may bring compressed items.

mod choice;
mod codec;
mod counts;
mod dictionaries;
mod kind;
mod prefilter;
mod recoding;
mod sample;
mod schedule;
#[cfg(test)]
pub mod tests;
mod trainer;
mod zstd;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use self::counts::{CompressionCounts, TrainerStats};
use self::kind::is_promising;
use self::trainer::Trainer;
use super::shard_set::ShardSet;
use super::{Hash, Key, Mode, Store, Value};

pub use self::codec::{Codec, CompressJob, CompressStatus, CorruptValue, DecompressJob, NextPart};
pub use self::dictionaries::{MAX_DICTIONARY_LEN, SavedDictionary};
pub use self::prefilter::Prefilter;

/// While a clone of it lives, new values are stored plain for the keys of one hash bucket. An append has to
/// decompress the old value first, and would never finish if other clients kept storing compressed ones.
#[derive(Clone, Default)]
pub struct PlainGuard(Arc<()>);

/// The codecs and the trainer of one cache.
pub struct Compression {
    shards: Arc<ShardSet>,
    /// One for each worker, then the compactor's and the trainer's.
    codecs: Box<[Mutex<Codec>]>,
    trainer: Mutex<Trainer>,
    /// A copy, since statistics mustn't wait for training to end.
    trainer_stats: Mutex<TrainerStats>,
    /// One for each hash bucket.
    plain_guards: [PlainGuard; 256],
}

impl Compression {
    pub(super) fn new(shards: Arc<ShardSet>) -> Self {
        let workers = shards.context.options.threads;
        let codecs = (0..workers + 2).map(|_| Mutex::default()).collect();
        Self {
            shards,
            codecs,
            trainer: Mutex::default(),
            trainer_stats: Mutex::default(),
            plain_guards: std::array::from_fn(|_| PlainGuard::default()),
        }
    }

    pub fn codec(&self, worker: usize) -> MutexGuard<'_, Codec> {
        self.codecs[worker].lock()
    }

    fn workers(&self) -> &[Mutex<Codec>] {
        &self.codecs[..self.codecs.len() - 2]
    }

    fn compactors_codec(&self) -> MutexGuard<'_, Codec> {
        self.codec(self.codecs.len() - 2)
    }

    fn trainers_codec(&self) -> MutexGuard<'_, Codec> {
        self.codec(self.codecs.len() - 1)
    }

    /// Whether to offer a store's value to a [`Codec`]. A value that is too large must be refused as it is.
    #[inline]
    pub fn may_compress(&self, key: Key, store: &Store, value: Value) -> bool {
        self.shards.context.options.compresses
            && is_promising(value)
            && !matches!(store.mode, Mode::Append | Mode::Prepend)
            && self.shards.context.admits(key.bytes, store.flags, value.byte_len())
            && !self.is_kept_plain(key.hash)
    }

    pub fn keep_plain(&self, hash: Hash) -> PlainGuard {
        self.plain_guards[usize::from(hash.bucket())].clone()
    }

    #[inline]
    fn is_kept_plain(&self, hash: Hash) -> bool {
        Arc::strong_count(&self.plain_guards[usize::from(hash.bucket())].0) > 1
    }

    pub fn counts(&self) -> CompressionCounts {
        self.codecs.iter().map(|codec| codec.lock().counts).sum()
    }

    pub fn reset_counts(&self) {
        for codec in &self.codecs {
            codec.lock().counts = CompressionCounts::default();
        }
    }

    pub fn trainer_stats(&self) -> TrainerStats {
        *self.trainer_stats.lock()
    }

    /// The threads' working memory, which lies outside the memory limit.
    pub fn context_bytes(&self) -> usize {
        self.codecs.iter().map(|codec| codec.lock().memory()).sum()
    }
}
