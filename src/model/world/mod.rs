//! Takes each step on both the cache and the map, and compares them.

mod flash;
mod operations;

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use crate::cache::*;
use crate::flash::fake::FakeDevice;
use crate::flash::{AlignedBuffer, Compactor, Log, ReadMethod};
use crate::model::expected::Expected;
use crate::model::steps::{Condition, KEYS, Step};
use crate::snapshot::{self, Clocks, RestartReader, testbed};
use crate::stats::counters;

#[derive(Clone, Copy)]
pub struct Setup {
    pub memory: usize,
    pub flash: usize,
    pub fault_rate: f64,
    pub read_method: ReadMethod,
    pub evicts: bool,
    pub may_forget: bool,
}

counters! {
    /// What a run went through, so that a test can tell that it tested something.
    Coverage {
        hits,
        interrupted_hits,
        refusals,
        evictions,
        page_moves,
        index_growths,
        flash_hits,
        flash_faults,
        records_moved,
        restarts,
    }
}

pub struct World {
    setup: Setup,
    cache: Cache,
    flash: Option<(FakeDevice, Arc<Log>)>,
    compactor: Compactor,
    expected: Expected,
    millis: u64,
    rng: fastrand::Rng,
    fillers: u32,
    pins: VecDeque<(Arc<Chain>, Vec<u8>)>,
    reads: VecDeque<(FlashEntry, Option<Option<AlignedBuffer>>)>,
    coverage: Coverage,
}

/// Short and long keys, in groups of four that share their first two bytes.
fn name(key: u8) -> Vec<u8> {
    let mut name = vec![b'k', key / 4, key];
    name.resize(if key.is_multiple_of(5) { MAX_KEY_LEN } else { 3 + usize::from(key) }, b'.');
    name
}

fn options(setup: Setup, shards: usize, percent: usize, seed: u128) -> CacheOptions {
    CacheOptions {
        memory: setup.memory / 100 * percent,
        memory_ceiling: setup.memory * 2,
        shards: Some(shards),
        max_item_size: 200_000,
        buckets_per_step: 1,
        flash_index_limit: Some(setup.memory / 16),
        // Half of the runs have some, which a restart may take away. Nothing is forgotten for them either.
        reserves: [&b"k"[..], b"k\x01"]
            .into_iter()
            .filter(|_| seed % 2 == 1)
            .map(|prefix| Reserve { prefix: prefix.into(), bytes: setup.memory / 16 })
            .collect(),
        seed: seed.to_le_bytes(),
        tuning: Tuning { evicts: setup.evicts, temporary_ttl: Some(2), ..Tuning::default() },
        ..CacheOptions::default()
    }
}

fn new_cache(options: CacheOptions, flash: &Option<(FakeDevice, Arc<Log>)>) -> Cache {
    Cache::new(options, flash.as_ref().map(|(_, log)| log.clone() as Arc<dyn FlashLog>)).unwrap()
}

impl World {
    pub fn new(setup: Setup, seed: u64) -> Self {
        let device = (setup.flash > 0).then(|| FakeDevice::new(setup.flash, seed));
        let flash = device.map(|device| (device.clone(), device.open_log(None).unwrap().0));
        if let Some((device, _)) = &flash {
            device.state().fault_rate = setup.fault_rate;
        }
        Self {
            cache: new_cache(options(setup, 2, 100, seed.into()), &flash),
            setup,
            flash,
            compactor: Compactor::default(),
            expected: Expected::default(),
            millis: 1_800_000_000_000,
            rng: fastrand::Rng::with_seed(seed),
            fillers: 0,
            pins: VecDeque::new(),
            reads: VecDeque::new(),
            coverage: Coverage::default(),
        }
    }

    fn now(&self) -> Now {
        Now::from_millis(self.millis)
    }

    /// Two gets without the lock begin before the step, and end after it.
    pub fn take(&mut self, step: &Step) {
        if matches!(step, Step::Restart { .. }) {
            return self.apply(step);
        }
        let names = [step.key().unwrap_or(0), self.rng.u8(..KEYS)].map(name);
        let mut readers = [0, 1].map(|seed| Reader::new(&self.cache, seed));
        let reads: Vec<_> = (readers.iter_mut().zip(&names))
            .map(|(reader, name)| reader.begin(self.cache.key(name), &Fetch::GET, self.now()))
            .collect();
        self.apply(step);
        for (read, name) in reads.into_iter().zip(&names) {
            if let Some((hit, value, _)) = read.and_then(operations::finish) {
                self.check_interrupted(name, hit, &value);
            }
        }
    }

    fn apply(&mut self, step: &Step) {
        let now = self.now();
        let index_before = self.cache.stats(self.now()).index;
        let expiry = |exptime| Expiry::from_exptime(exptime, now);
        match *step {
            Step::Fetch { key, touch, leases } => {
                self.fetch(&name(key), touch.map(expiry), leases);
            }
            Step::Store { key, mode, len, exptime, condition } => {
                let value = self.random_bytes(len);
                let flags = self.rng.u32(..3);
                let store = Store {
                    mode,
                    flags,
                    expiry: expiry(exptime),
                    if_cas: self.cas_for(key, condition),
                    ..Store::SET
                };
                self.store(&name(key), &store, &value);
            }
            Step::StoreNumber { key, number } => {
                self.store(&name(key), &Store::SET, number.to_string().as_bytes())
            }
            Step::Delete { key, invalidates, condition } => {
                self.delete(
                    &name(key),
                    &Delete { invalidates, if_cas: self.cas_for(key, condition), ..Delete::default() },
                );
            }
            Step::Increment { key, delta } => self.increment(&name(key), delta),
            Step::Fill { bytes, len, exptime } => self.fill(bytes, len, expiry(exptime)),
            Step::Flush { delay } => {
                self.expected.flush_at = if delay == 0 { Expiry::PAST } else { expiry(delay) };
                self.cache.flush(self.expected.flush_at, now);
            }
            Step::DeletePrefix { key } => {
                let prefix = &name(key)[..2];
                let deletion = self.cache.deletions.begin_deleting(&PrefixSet::from_iter([prefix]));
                while self.cache.deletions.continue_deleting(deletion, now) {
                    self.fill(20_000, 500, Expiry::NEVER);
                }
                self.expected.entries.retain(|key, _| !key.starts_with(prefix));
            }
            Step::Pass { millis } => self.millis += millis,
            Step::Maintain => {
                self.cache.policy.learn(now);
                self.cache.maintainer.step(now);
            }
            Step::Crawl => {
                self.cache.maintainer.crawl(now);
            }
            Step::ScanAll => self.scan_all(),
            Step::SetLimit { percent } => {
                self.cache.limit.set(self.setup.memory / 100 * percent, now).unwrap_or(())
            }
            Step::Pin { key } => {
                let pinned = self.fetch(&name(key), None, false);
                self.pins.extend(pinned);
            }
            Step::Unpin => self.unpin(),
            Step::AbandonUpload { len } => {
                _ = Upload::begin(&self.cache.shards, len).extend(
                    &self.cache.shards,
                    &mut &vec![0; len - 1][..],
                    now,
                )
            }
            Step::BeginRead { key, reads_now } => {
                let entry = self.cache.on_flash.flash_entry(self.cache.key(&name(key)).hash, now);
                let read = entry.map(|entry| (entry, reads_now.then(|| self.read(entry))));
                self.reads.extend(read);
            }
            Step::FinishRead => {
                if let Some((entry, read)) = self.reads.pop_front() {
                    self.restore(entry, read.unwrap_or_else(|| self.read(entry)));
                }
            }
            Step::DiskCatchesUp => self.write_segments(),
            Step::Compact { steps } => self.compact(steps),
            Step::Supersede => self.supersede(),
            Step::Restart { shards, percent, truncates } => {
                self.restart(shards, percent, truncates && self.setup.may_forget)
            }
        }
        if self.cache.stats(self.now()).index > index_before.max(4 * PAGE as u64) {
            self.coverage.index_growths += 1;
        }
        self.expected.catch_up(self.now());
        self.cache.check_invariants(self.now());
    }

    pub fn finish(mut self) -> Coverage {
        for key in 0..KEYS {
            self.fetch(&name(key), None, false);
        }
        self.wind_down();
        assert_eq!(self.cache.stats(self.now()).in_flight, 0);
        self.cache.check_invariants(self.now());
        self.coverage
    }

    /// Lets go of what belongs to this cache, and adds its counts to the coverage.
    fn wind_down(&mut self) {
        for _ in 0..self.pins.len() {
            self.unpin();
        }
        self.reads.clear();
        let cache_stats = self.cache.stats(self.now());
        self.coverage.evictions += cache_stats.sum(|class| class.events.evicted);
        self.coverage.page_moves +=
            cache_stats.events.slab_reassign_rescues + cache_stats.events.slab_reassign_chunk_rescues;
        self.coverage.flash_hits += cache_stats.flash_events.recache_from_extstore;
        let faults = self.flash.as_ref().map(|(_, log)| log.counts.read()).unwrap_or_default();
        self.coverage.flash_faults += faults.badcrc_from_extstore + faults.extstore_io_errors;
        self.coverage.records_moved += faults.extstore_compact_rescues;
        self.compactor = Compactor::default();
    }

    fn random_bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill(&mut bytes);
        // It must never pass for a number.
        if let Some(first) = bytes.first_mut() {
            *first = b'#';
        }
        bytes
    }

    fn cas_for(&self, key: u8, condition: Condition) -> Option<u64> {
        match condition {
            Condition::None => None,
            Condition::Current => self.expected.entries.get(&name(key)).map_or(Some(1), |entry| entry.cas),
            Condition::Wrong => Some(u64::MAX),
        }
    }

    /// Runs an operation to its end, as a session would.
    fn complete<T>(&mut self, mut operation: impl FnMut(&Cache, Now) -> Result<T, Wait>) -> T {
        const MOST_READS: usize = 4;
        let mut reads = 0;
        for _ in 0..self.pins.len() + MOST_READS + 8 {
            match operation(&self.cache, self.now()) {
                Ok(result) => return result,
                // Pins may leave no room for both the old value and the new.
                Err(Wait::Flash(entry)) if reads == MOST_READS => {
                    self.cache.on_flash.forget(entry, self.now())
                }
                Err(Wait::Flash(entry)) => {
                    reads += 1;
                    self.restore(entry, self.read(entry));
                }
                Err(Wait::Memory(_)) => self.unpin(),
                Err(Wait::Compressed) => unreachable!("nothing is compressed"),
            }
        }
        panic!("an operation never ends");
    }

    fn unpin(&mut self) {
        if let Some((pin, value)) = self.pins.pop_front() {
            assert!(pin.parts().eq(value.chunks_exact(PAGE)), "a pinned value changed");
        }
    }

    fn fill(&mut self, bytes: usize, len: usize, expiry: Expiry) {
        let value = vec![b'f'; len];
        let disk_keeps_up = self.rng.u8(..4) > 0;
        for _ in 0..bytes / (len + 100) {
            self.fillers += 1;
            let key = format!("filler:{}", self.fillers);
            let store = Store { expiry, ..Store::SET };
            let outcome =
                self.cache.store(self.cache.key(key.as_bytes()), &store, value[..].into(), self.now());
            if outcome.unwrap().status != Status::Done {
                return self.refused(key.as_bytes(), true);
            } else if disk_keeps_up {
                self.write_segments();
            }
            if self.fillers.is_multiple_of(64) && len > 1000 {
                self.compact(2);
            }
        }
    }

    /// No item is listed twice or missed, though the index is reshaped between steps.
    fn scan_all(&mut self) {
        let mut scan = Scan::default();
        let mut seen = HashSet::new();
        let now = self.now();
        while self.cache.shards.scan(&mut scan, now, |item| {
            let is_new = seen.insert(item.key().to_vec());
            assert!(is_new, "an item was listed twice")
        }) {
            self.fill(50_000, 0, Expiry::NEVER);
            self.cache.maintainer.step(now);
        }
        assert!(seen.iter().all(|key| key[0] != b'k' || self.expected.entries.contains_key(key)));
        assert!(self.setup.may_forget || self.expected.entries.keys().all(|key| seen.contains(key)));
    }

    fn restart(&mut self, shards: usize, percent: usize, truncates: bool) {
        self.wind_down();
        let clocks = |world: &Self| Clocks::agreeing(world.now());
        if let Some((_, log)) = &self.flash {
            log.close();
        }
        self.write_segments();
        let checkpoint =
            self.flash.as_ref().and_then(|(_, log)| log.checkpoint(self.rng.u128(1..).to_le_bytes()).ok());
        let file = testbed::file_for(&self.cache);
        snapshot::save(&file, &self.cache, checkpoint, clocks(self)).unwrap();
        if truncates {
            let len = file.metadata().unwrap().len();
            // A packed file has little but a hole before its pages.
            file.set_len(len - self.rng.u64(..len) / self.rng.u64(1..20)).unwrap();
        }
        self.millis += self.rng.u64(..3000);

        let mut saved = testbed::open(&file, clocks(self)).ok();
        let mut options = options(self.setup, shards, percent, self.rng.u128(..));
        options.min_chunk_room += 8 * usize::from(self.rng.u8(..4) == 0);
        let log = self.flash.as_mut().map(|(device, log)| {
            let checkpoint = saved.as_ref().and_then(RestartReader::checkpoint);
            let resumes;
            (*log, resumes) =
                std::iter::repeat_with(|| device.open_log(checkpoint)).find_map(Result::ok).unwrap();
            (log.clone() as Arc<dyn FlashLog>, resumes)
        });
        let backing_file = self.rng.bool().then_some(&file);
        self.cache = testbed::cache_for(saved.as_mut(), options, backing_file, log, self.now());
        match saved {
            Some(saved) => {
                let _ = saved.load(&self.cache, self.now());
            }
            None => self.expected = Expected::default(),
        }
        self.coverage.restarts += 1;
    }
}
