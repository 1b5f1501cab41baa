//! The dictionaries, from their adoption until nothing names them.

use std::sync::{Arc, Weak};

use super::zstd::{Decoder, Encoder};
use crate::cache::PAGE;
use crate::cache::shard::budget::MemoryBudget;
use crate::cache::table::DictionaryId;
use crate::cache::table::usage::DictionaryUsage;

/// A larger one gains little on small values, and pushes more out of the CPU's caches.
pub const MAX_DICTIONARY_LEN: usize = 64 << 10;

/// Each active dictionary adds to the cost of a trial.
pub const MAX_ACTIVE: usize = 8;

/// How the share of the memory limit that compression may take is divided. Sizes are in bytes.
#[derive(Clone, Copy)]
pub struct CompressionBudget {
    pub dictionary_len: usize,
    pub sample_len: usize,
    /// For all dictionaries, in their prepared forms.
    pub library: usize,
}

impl CompressionBudget {
    pub fn of(memory: MemoryBudget, memory_limit: usize) -> Self {
        let total = memory.compression(memory_limit / PAGE) * PAGE;
        // zstd's tables for a shorter one are larger, not smaller.
        let dictionary_len = (total / 64).clamp(16 << 10, MAX_DICTIONARY_LEN);
        let sample_len = (total / 4).min(16 * dictionary_len);
        Self { dictionary_len, sample_len, library: total - sample_len / 8 * 9 }
    }

    /// The most that a dictionary takes: three copies of its bytes, and zstd's tables.
    pub fn per_dictionary(self) -> usize {
        3 * self.dictionary_len + (176 << 10)
    }
}

/// A dictionary as the restart file holds it.
#[derive(Debug, PartialEq, Eq)]
pub struct SavedDictionary {
    pub id: DictionaryId,
    pub is_active: bool,
    /// No flash record after this position names it.
    pub last_on_flash: Option<u64>,
    pub bytes: Vec<u8>,
}

/// One trained dictionary, in the forms that zstd works with.
pub struct Dictionary {
    pub decoder: Arc<Decoder>,
    /// None once it is retired.
    pub encoder: Option<Arc<Encoder>>,
    /// Alive as long as any thread may still store a value with it.
    writers: Weak<Encoder>,
    /// When a value last used it, in Unix seconds, and the bytes that have been offered since.
    pub used_at: u32,
    pub bytes_since_use: usize,
}

impl Dictionary {
    pub fn new(id: DictionaryId, bytes: Vec<u8>, is_active: bool, now_secs: u32) -> Option<Self> {
        let encoder = if is_active { Some(Arc::new(Encoder::new(id, &bytes)?)) } else { None };
        Some(Self {
            decoder: Arc::new(Decoder::new(id, bytes)?),
            writers: encoder.as_ref().map_or_else(Weak::new, Arc::downgrade),
            encoder,
            used_at: now_secs,
            bytes_since_use: 0,
        })
    }

    pub fn id(&self) -> DictionaryId {
        self.decoder.id
    }

    pub fn memory(&self) -> usize {
        self.decoder.memory() + self.encoder.as_ref().map_or(0, |encoder| encoder.memory())
    }
}

/// All that are active or retired. The trainer owns them, and the codecs get references.
#[derive(Default)]
pub struct Dictionaries {
    pub dictionaries: Vec<Dictionary>,
    pub last_id: DictionaryId,
}

impl Dictionaries {
    pub fn active(&self) -> impl Iterator<Item = &Dictionary> {
        self.dictionaries.iter().filter(|dictionary| dictionary.encoder.is_some())
    }

    pub fn memory(&self) -> usize {
        self.dictionaries.iter().map(Dictionary::memory).sum()
    }

    /// Whether one more can be active, and still leave room for a later one to take another's place.
    pub fn has_vacancy(&self, newcomer: &Dictionary, budget: CompressionBudget) -> bool {
        let active: usize = self.active().map(Dictionary::memory).sum();
        let count = self.active().count();
        count < 2 || count < MAX_ACTIVE && active + 2 * newcomer.memory() <= budget.library
    }

    /// Whether another has to wait until a retired one has gone.
    pub fn is_waiting_for_room(&self, budget: CompressionBudget) -> bool {
        self.active().count() < self.dictionaries.len()
            && self.memory() + budget.per_dictionary() > budget.library
    }

    /// Retires the chosen dictionaries, and says whether any of them was still active.
    pub fn retire(&mut self, is_chosen: impl Fn(&Dictionary) -> bool) -> bool {
        let chosen = self.dictionaries.iter_mut().filter(|dictionary| is_chosen(dictionary));
        chosen.filter_map(|dictionary| dictionary.encoder.take()).count() > 0
    }

    /// The retired dictionaries that no new value can name. Only a usage that is counted after this call can
    /// show that nothing does.
    pub fn settled(&self) -> Vec<DictionaryId> {
        let settled = self.dictionaries.iter().filter(|dictionary| dictionary.writers.strong_count() == 0);
        settled.map(Dictionary::id).collect()
    }

    /// Returns how many have gone.
    pub fn drop_unused(&mut self, settled: &[DictionaryId], usage: &DictionaryUsage) -> usize {
        let is_unused = |dictionary: &mut Dictionary| {
            settled.contains(&dictionary.id()) && usage.of(dictionary.id()).is_unused()
        };
        self.dictionaries.extract_if(.., is_unused).count()
    }
}
