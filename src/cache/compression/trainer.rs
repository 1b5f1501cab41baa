//! The background work of compression: sampling, training, and retiring dictionaries.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Compression;
use super::codec::KindTraffic;
use super::counts::TrainerStats;
use super::dictionaries::{CompressionBudget, Dictionaries, Dictionary, MAX_ACTIVE, SavedDictionary};
use super::kind::ValueKind;
use super::recoding::RecodingPass;
use super::sample::TrainingSample;
use super::schedule::Schedule;
use super::zstd::{self, Contexts, Encoder};
use crate::cache::Now;
use crate::cache::memory::{Chain, PAGE};
use crate::cache::table::DictionaryId;
use crate::cache::table::usage::DictionaryUsage;

/// How soon the next step comes, while values are being offered and while none are.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const IDLE_PAUSE: Duration = Duration::from_millis(250);

/// A new dictionary must leave at most this share of what the best old one does.
const REQUIRED_GAIN: f32 = 0.95;

/// A sample that is a sixteenth full is used after so many seconds, and any other is given up when so many
/// times its size has been offered. Its kind of value may have stopped coming.
const SAMPLING_SECS: u32 = 2;
const SAMPLING_TRAFFIC: usize = 64;

/// Unless a kind's values have changed, it is trained for again only after so many samples' worth of them,
/// and such trainings are so many seconds apart.
const ROUTINE_TRAFFIC: usize = 32;
const ROUTINE_SECS: u32 = 10;

/// A dictionary that no value has used for so many seconds may be retired. Passes over the items that keep
/// a retired one alive are as far apart.
const DISUSE_SECS: u32 = 60;

/// A sample that the workers are filling.
struct Sampling {
    /// Without one, it takes every kind.
    kind: Option<ValueKind>,
    sample: Arc<Mutex<TrainingSample>>,
    began: u32,
    /// The bytes of all kinds that have been offered since.
    offered: usize,
}

/// The state of the trainer's thread. It alone adopts, retires and drops dictionaries.
#[derive(Default)]
pub struct Trainer {
    library: Dictionaries,
    schedule: Schedule,
    sampling: Option<Sampling>,
    /// When the last training and the last pass began, in Unix seconds.
    trained_at: Option<u32>,
    passed_at: u32,
    pass: Option<RecodingPass>,
    /// A pass that is under way has gone by some items already, so any new reason for one waits here.
    next_pass: Option<RecodingPass>,
    /// The flush generation that the sample and the active dictionaries come from.
    generation: u32,
    /// Unused pages, which make the heap memory of the sample and the dictionaries count against the memory limit.
    held: Option<Chain>,
}

impl Compression {
    /// Takes one step of the trainer. Says how long to wait for the next.
    pub fn train(&self, now: Now) -> Duration {
        self.trainer.lock().step(self, now)
    }

    /// Whether [`Compression::train`] can ever have anything to do.
    pub fn needs_trainer(&self) -> bool {
        self.shards.context.options.compresses || !self.trainer.lock().library.dictionaries.is_empty()
    }

    /// The last id that was given out, and the dictionaries that anything names. Nothing else may be using
    /// the cache.
    pub fn dictionaries(&self, now: Now) -> (DictionaryId, Vec<SavedDictionary>) {
        let trainer = self.trainer.lock();
        let usage = self.dictionary_usage(now);
        let is_flushed = trainer.generation != self.shards.context.flushes.generation(now);
        let saved = trainer.library.dictionaries.iter().filter(|one| !usage.of(one.id()).is_unused());
        let saved = saved.map(|dictionary| SavedDictionary {
            id: dictionary.id(),
            is_active: dictionary.encoder.is_some() && !is_flushed,
            last_on_flash: usage.of(dictionary.id()).last_on_flash,
            bytes: dictionary.decoder.bytes.clone(),
        });
        (trainer.library.last_id, saved.collect())
    }

    /// Adds a dictionary from a restart file. One that is damaged is left out, so its items will be misses.
    pub fn import_dictionary(&self, saved: SavedDictionary, now: Now) {
        /// More than any allowance has room for.
        const MOST: usize = 256;
        let trainer = &mut *self.trainer.lock();
        let library = &mut trainer.library;
        let is_active = saved.is_active
            && self.shards.context.options.compresses
            && library.active().count() < MAX_ACTIVE;
        let is_new = saved.id > library.last_id && library.dictionaries.len() < MOST;
        if is_new && let Some(dictionary) = Dictionary::new(saved.id, saved.bytes, is_active, now.secs) {
            library.last_id = saved.id;
            library.dictionaries.push(dictionary);
            if let Some(at) = saved.last_on_flash {
                self.shards.lock(0, now).table.usage_mut().note_on_flash(saved.id, at);
            }
            trainer.publish(self);
            trainer.hold_pages(self, 0, now);
        }
    }

    /// Sees to it that new dictionaries are numbered after this one. Those of the restart file come first.
    pub fn import_last_dictionary_id(&self, id: DictionaryId) {
        let library = &mut self.trainer.lock().library;
        library.last_id = library.last_id.max(id);
    }

    /// What names each dictionary.
    fn dictionary_usage(&self, now: Now) -> DictionaryUsage {
        // A shard has dropped every record below this by the time that it is counted.
        let floor = self.shards.context.flash.as_ref().map_or(u64::MAX, |log| log.floor());
        let mut usage = DictionaryUsage::default();
        let _still = self.shards.moving_keys.read();
        self.shards.visit_old_tables(now, |table| usage.add(table.usage()));
        for mut shard in self.shards.each_shard(now) {
            shard.table.usage_mut().forget_below(floor);
            usage.add(shard.table.usage());
        }
        usage
    }
}

impl Trainer {
    fn step(&mut self, compression: &Compression, now: Now) -> Duration {
        let budget =
            CompressionBudget::of(compression.shards.context.budget, compression.shards.memory_limit());
        let generation = compression.shards.context.flushes.generation(now);
        if std::mem::replace(&mut self.generation, generation) != generation {
            // Both hold fragments of values that have been flushed.
            self.end_sampling(compression);
            (self.schedule, self.trained_at) = Default::default();
            self.retire(compression, |_| true);
        }
        let offered = self.collect_traffic(compression, now);
        self.prune(compression, budget, now);
        let compresses = compression.shards.context.options.compresses;
        if compresses {
            self.advance_sampling(compression, budget, now);
            self.pass = self.pass.take().or_else(|| self.next_pass.take());
            self.pass.take_if(|pass| !pass.step(compression, now));
        }
        self.hold_pages(compression, 0, now);
        match offered {
            _ if compresses && self.has_pass() => Duration::ZERO,
            0 => IDLE_PAUSE,
            _ => BUSY_PAUSE,
        }
    }

    fn has_pass(&self) -> bool {
        self.pass.is_some() || self.next_pass.is_some()
    }

    /// Returns the bytes that the workers have been offered since the last step.
    fn collect_traffic(&mut self, compression: &Compression, now: Now) -> usize {
        let mut offered = 0;
        for codec in compression.workers() {
            let traffic = std::mem::replace(&mut codec.lock().traffic, [KindTraffic::default(); _]);
            let bytes: usize = traffic.iter().map(|kind| kind.plain).sum();
            for dictionary in &mut self.library.dictionaries {
                dictionary.bytes_since_use += bytes;
                if traffic.iter().any(|kind| kind.dictionary == dictionary.id()) {
                    dictionary.used_at = now.secs;
                    dictionary.bytes_since_use = 0;
                }
            }
            self.schedule.add(&traffic);
            offered += bytes;
        }
        if let Some(sampling) = &mut self.sampling {
            sampling.offered += offered;
        }
        offered
    }

    /// Retires the dictionaries that have fallen out of use, and drops those that nothing names.
    fn prune(&mut self, compression: &Compression, budget: CompressionBudget, now: Now) {
        if self.library.dictionaries.is_empty() {
            return;
        }
        let settled = self.library.settled();
        let usage = compression.dictionary_usage(now);
        let dropped = self.library.drop_unused(&settled, &usage);
        if dropped > 0 {
            self.publish(compression);
            compression.trainers_codec().counts.dictionaries_dropped += dropped as u64;
        }

        let limit = compression.shards.memory_limit();
        self.retire(compression, |dictionary| {
            let refs = usage.of(dictionary.id());
            let has_only_stragglers =
                dictionary.bytes_since_use > limit / 4 && refs.stored_bytes < limit as u64 / 64;
            now.secs >= dictionary.used_at + DISUSE_SECS && (refs.is_unused() || has_only_stragglers)
        });
        // The memory limit has been lowered.
        if self.library.active().map(Dictionary::memory).sum::<usize>() > budget.library {
            let oldest = self.library.active().map(Dictionary::id).min();
            self.retire(compression, |dictionary| Some(dictionary.id()) == oldest);
        }

        // Items come back from flash, and a pass can miss one that is stored meanwhile.
        let is_kept_by_ram =
            |&id: &DictionaryId| usage.of(id).items > 0 && usage.of(id).last_on_flash.is_none();
        if !self.has_pass() && now.secs >= self.passed_at + DISUSE_SECS && settled.iter().any(is_kept_by_ram)
        {
            self.next_pass = Some(RecodingPass::default());
            self.passed_at = now.secs;
        }
    }

    fn retire(&mut self, compression: &Compression, is_chosen: impl Fn(&Dictionary) -> bool) {
        if self.library.retire(is_chosen) {
            self.publish(compression);
            self.next_pass.get_or_insert_default();
        }
    }

    fn publish(&self, compression: &Compression) {
        // Every codec must be able to decompress a value before any can store it.
        let all = &self.library.dictionaries;
        for codec in &compression.codecs {
            codec.lock().decoders = all.iter().map(|one| one.decoder.clone()).collect();
        }
        for codec in &compression.codecs {
            codec.lock().set_encoders(all.iter().filter_map(|one| one.encoder.clone()).collect());
        }
    }

    fn advance_sampling(&mut self, compression: &Compression, budget: CompressionBudget, now: Now) {
        let Some(Sampling { kind, sample, began, offered }) = &self.sampling else {
            return self.begin_sampling(compression, budget, now);
        };
        let kind = *kind;
        let is_full = sample.lock().is_full();
        let len = sample.lock().byte_len();
        let is_enough = len >= budget.sample_len / 16;
        if is_full
            || is_enough && now.secs >= began + SAMPLING_SECS
            || *offered > SAMPLING_TRAFFIC * budget.sample_len
        {
            // It is counted while it is trained on, and isn't used if the memory can't be had.
            let is_usable = is_enough && self.hold_pages(compression, 0, now);
            let sample = self.end_sampling(compression).filter(|_| is_usable);
            let ratio =
                sample.and_then(|sample| self.try_dictionary(compression, &sample, kind, budget, now));
            if let Some(kind) = kind {
                self.schedule.note_training(kind, ratio);
            }
            self.trained_at = Some(now.secs);
        }
    }

    fn begin_sampling(&mut self, compression: &Compression, budget: CompressionBudget, now: Now) {
        if budget.per_dictionary() > budget.library || self.library.is_waiting_for_room(budget) {
            return;
        }
        // The first dictionary is for all kinds together, and goes on serving those too rare for their own.
        let kind = match self.trained_at {
            None => None,
            Some(trained_at) => {
                let routine = self.schedule.longest_untrained(ROUTINE_TRAFFIC * budget.sample_len);
                let routine = routine.filter(|_| now.secs >= trained_at + ROUTINE_SECS);
                let Some(kind) = self.schedule.most_wasteful(budget.sample_len / 4).or(routine) else {
                    return;
                };
                Some(kind)
            }
        };
        let sample = Arc::new(Mutex::new(TrainingSample::new(budget.sample_len)));
        for codec in compression.workers() {
            codec.lock().sample = Some((kind, sample.clone()));
        }
        self.sampling = Some(Sampling { kind, sample, began: now.secs, offered: 0 });
    }

    fn end_sampling(&mut self, compression: &Compression) -> Option<TrainingSample> {
        for codec in compression.workers() {
            codec.lock().sample = None;
        }
        self.sampling.take().map(|sampling| std::mem::take(&mut *sampling.sample.lock()))
    }

    /// Trains a dictionary, and adopts it if it does better than the others on values that it hasn't seen.
    /// Returns the ratio that such values will have.
    fn try_dictionary(
        &mut self,
        compression: &Compression,
        sample: &TrainingSample,
        kind: Option<ValueKind>,
        budget: CompressionBudget,
        now: Now,
    ) -> Option<f32> {
        let started = Instant::now();
        let mut contexts = Contexts::default();
        let (values, lens) = sample.for_training();
        let plain: usize = sample.for_judging().map(<[u8]>::len).sum();
        let mut ratio_with = |encoder: Option<&Encoder>| {
            sample.for_judging().map(|value| contexts.measure(value, encoder)).sum::<usize>() as f32
                / plain as f32
        };
        let options = self.library.active().map(|dictionary| dictionary.encoder.as_deref()).chain([None]);
        let old_ratio = options.map(&mut ratio_with).fold(1.0, f32::min);
        let id = self.library.last_id.checked_add(1)?;
        let trained = zstd::train(values, lens, budget.dictionary_len.min(values.len() / 4));
        let candidate = trained.and_then(|bytes| Dictionary::new(id, bytes, true, now.secs));
        let ratio = candidate.as_ref().map_or(1.0, |candidate| ratio_with(candidate.encoder.as_deref()));
        let candidate = candidate.filter(|_| ratio < (old_ratio * REQUIRED_GAIN).min(7.0 / 8.0));
        let spent = started.elapsed();

        let is_adopted =
            candidate.is_some_and(|candidate| self.adopt(compression, candidate, kind, budget, now));
        let counts = &mut compression.trainers_codec().counts;
        counts.trainings += 1;
        counts.dictionaries_adopted += u64::from(is_adopted);
        counts.train_ns += spent.as_nanos() as u64;
        // If only room was lacking, expecting the better ratio makes the kind look wasteful. It is then trained for
        // again once there is room.
        Some(if is_adopted || self.library.is_waiting_for_room(budget) { ratio } else { old_ratio })
    }

    /// Says whether there was a place for it.
    fn adopt(
        &mut self,
        compression: &Compression,
        new: Dictionary,
        kind: Option<ValueKind>,
        budget: CompressionBudget,
        now: Now,
    ) -> bool {
        if !self.library.has_vacancy(&new, budget) {
            // The margin keeps kinds that are about as common from taking one place in turns.
            let demands = self.library.active().map(|old| (old.id(), self.schedule.demand(old.id(), kind)));
            let least = demands.min_by(|a, b| a.1.total_cmp(&b.1));
            let Some((old, _)) = least.filter(|&(_, demand)| demand < self.schedule.recent(kind) / 2.0)
            else {
                return false;
            };
            self.retire(compression, |dictionary| dictionary.id() == old);
        }
        if self.library.memory() + new.memory() > budget.library
            || !self.hold_pages(compression, new.memory(), now)
        {
            return false;
        }
        self.library.last_id = new.id();
        self.library.dictionaries.push(new);
        self.publish(compression);
        self.next_pass.get_or_insert_default().includes_plain = true;
        true
    }

    /// Sets pages aside for what it holds and `more` bytes, and gives back any others. Says whether there
    /// were enough.
    fn hold_pages(&mut self, compression: &Compression, more: usize, now: Now) -> bool {
        let pool = &compression.shards.context.pool;
        let dictionary_bytes = self.library.memory();
        let sample_bytes = self.sampling.as_ref().map_or(0, |sampling| sampling.sample.lock().memory());
        let wanted = (dictionary_bytes + sample_bytes + more).div_ceil(PAGE);
        let held = self.held.get_or_insert_with(|| Chain::new(pool.clone()));
        held.truncate(wanted.min(held.pages().len()));
        for page in held.pages_mut().iter_mut() {
            pool.lower(page);
        }
        let has_enough = compression.shards.grow_chain(held, wanted, now);
        let pages = held.pages().len();
        let active_dictionaries = self.library.active().count();
        let retired_dictionaries = self.library.dictionaries.len() - active_dictionaries;
        compression.shards.context.compression_pages.store(pages, Relaxed);
        *compression.trainer_stats.lock() =
            TrainerStats { active_dictionaries, retired_dictionaries, dictionary_bytes, sample_bytes, pages };
        has_enough
    }
}
