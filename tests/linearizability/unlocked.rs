//! Gets that take no lock, racing one writer on the engine itself. Over sockets, a race of nanoseconds would hardly come up.
//!
//! The writer numbers the changes of each key. A get must give the whole value of a change that had begun when the get ended,
//! and that no finished change had replaced when the get began.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use embercache::internals::cache::*;
use fastrand::Rng;

use crate::support::env_or;

const MIB: usize = 1 << 20;

/// Keys of different groups differ only in what becomes their prefix.
const GROUPS: [&str; 8] = ["ash", "birch", "cedar", "elm", "fir", "hazel", "larch", "oak"];
const KEYS: usize = 24 * GROUPS.len();

fn name(key: usize) -> String {
    format!("{}:checked:{}", GROUPS[key % GROUPS.len()], key / GROUPS.len())
}

/// No two keys or changes have a word in common.
fn value(key: usize, change: u32, len: usize) -> Vec<u8> {
    let mut value = (u64::from(change) << 32 | (len * KEYS + key) as u64).to_le_bytes().repeat(len / 8 + 1);
    value.truncate(len);
    value
}

struct Race {
    cache: Cache,
    millis: AtomicU64,
    /// For each key, the number of its last change to begin and to finish.
    begun: [AtomicU32; KEYS],
    finished: [AtomicU32; KEYS],
    /// How many stores the writer has made.
    steps: AtomicU64,
    is_over: AtomicBool,
}

impl Race {
    fn new(cache: Cache) -> Self {
        let [begun, finished] = [(); 2].map(|()| [const { AtomicU32::new(0) }; KEYS]);
        Self {
            cache,
            millis: AtomicU64::new(1_800_000_000_000),
            begun,
            finished,
            steps: AtomicU64::new(0),
            is_over: AtomicBool::new(false),
        }
    }

    fn now(&self) -> Now {
        Now::from_millis(self.millis.load(SeqCst))
    }

    /// Reads until the race is over, and returns how many gets succeeded. Half of them start from a prefetch.
    fn read(&self, mut rng: Rng) -> u64 {
        let (mut reader, mut hits) = (Reader::new(&self.cache, 0), 0);
        let names: Vec<_> = (0..KEYS).map(name).collect();
        while !self.is_over.load(SeqCst) {
            let numbers = [(); 12].map(|()| rng.usize(..KEYS));
            let keys = numbers.map(|number| self.cache.key(names[number].as_bytes()));
            reader.prefetch(&keys.map(|key| key.hash)[..6], Warming::with_loads(rng.bool()));
            for (number, key) in numbers.into_iter().zip(keys) {
                let earliest = self.finished[number].load(SeqCst);
                let Some(read) = reader.begin(key, &Fetch::GET, self.now()) else { continue };
                let (Hit { meta, len, .. }, mut rest) = (read.hit, vec![0; read.copied_len()]);
                if rng.u16(..500) == 0 {
                    self.wait_for_a_step();
                }
                let Some(FinishedRead { pin, .. }) = read.finish(&mut rest) else { continue };
                let latest = self.begun[number].load(SeqCst);
                assert!(
                    (earliest..=latest).contains(&meta.flags),
                    "{}: {} after {earliest}",
                    names[number],
                    meta.flags
                );
                let got = Value { chain: pin.as_ref(), rest: &rest }.parts().collect::<Vec<_>>().concat();
                assert!(got == value(number, meta.flags, len), "{} is torn, or another's", names[number]);
                hits += 1;
            }
        }
        hits
    }

    /// Stands for a reader that loses its core in the middle of a get.
    fn wait_for_a_step(&self) {
        let steps = self.steps.load(SeqCst);
        while self.steps.load(SeqCst) < steps + 8 && !self.is_over.load(SeqCst) {
            thread::yield_now();
        }
    }

    /// Runs `step` beside a reader until it says that it has done enough, and the time is up.
    fn run(&self, rng: &mut Rng, shortest: Duration, mut step: impl FnMut(&Self, &mut Rng) -> bool) -> u64 {
        /// Ends the reader even if the writer panics.
        struct Finish<'a>(&'a AtomicBool);
        impl Drop for Finish<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        thread::scope(|scope| {
            let (finish, start, reader_rng) = (Finish(&self.is_over), Instant::now(), rng.fork());
            let reader = scope.spawn(|| self.read(reader_rng));
            while !(reader.is_finished() || step(self, rng) && start.elapsed() >= shortest) {
                assert!(start.elapsed() < shortest + crate::OVERTIME, "it never did what it is for");
            }
            drop(finish);
            reader.join().expect("a get was wrong")
        })
    }

    fn change(&self, keys: impl Iterator<Item = usize> + Clone, apply: impl FnOnce()) {
        keys.clone().for_each(|key| _ = self.begun[key].fetch_add(1, SeqCst));
        apply();
        keys.for_each(|key| _ = self.finished[key].fetch_add(1, SeqCst));
    }

    fn store(&self, name: &str, store: &Store, value: &[u8]) {
        let outcome = self.cache.store(self.cache.key(name.as_bytes()), store, value.into(), self.now());
        assert_eq!(outcome.expect("nothing waits").status, Status::Done);
        self.steps.fetch_add(1, SeqCst);
    }

    fn set(&self, key: usize, len: usize) {
        let flags = self.begun[key].load(SeqCst) + 1;
        let value = value(key, flags, len);
        self.change(key..key + 1, || self.store(&name(key), &Store { flags, ..Store::SET }, &value));
    }

    /// Changes a few keys, to values of every form.
    fn churn(&self, rng: &mut Rng) {
        for _ in 0..8 {
            let (key, longest) = (rng.usize(..KEYS), rng.choice([100, 100, 2000, 16_000, 40_000]).unwrap());
            self.set(key, rng.usize(8..longest));
        }
        let key = rng.usize(..KEYS);
        let name = name(key);
        self.change(key..key + 1, || {
            _ = self.cache.delete(self.cache.key(name.as_bytes()), &Delete::default(), self.now())
        });
    }

    fn fill(&self, group: &str, count: usize, len: usize, rng: &mut Rng) {
        let value = vec![0xff; len];
        (0..count).for_each(|_| {
            self.store(&format!("{group}:checked:{:x}", rng.u64(1 << 20..)), &Store::SET, &value)
        });
    }

    fn delete_prefix(&self, prefix: &str) {
        self.change((0..KEYS).filter(|&key| name(key).starts_with(prefix)), || {
            let deletion = self.cache.deletions.begin_deleting(&PrefixSet::from_iter([prefix]));
            while self.cache.deletions.continue_deleting(deletion, self.now()) {}
        });
    }

    fn stats(&self) -> CacheStats {
        self.cache.stats(self.now())
    }
}

fn options(memory: usize) -> CacheOptions {
    CacheOptions {
        memory,
        memory_ceiling: 64 * MIB,
        shards: Some(2),
        buckets_per_step: 1,
        ..CacheOptions::default()
    }
}

/// The kinds of change share the time that a run over sockets takes.
fn time() -> Duration {
    Duration::from_secs(env_or("LINEARIZABILITY_SECONDS", 3)) / 8
}

/// A new race is begun until the reader has had its share of the CPU in one.
fn check(memory: usize, mut step: impl FnMut(&Race, &mut Rng) -> bool) {
    let mut rng = Rng::with_seed(env_or("SEED", 1));
    let mut run =
        |_| Race::new(Cache::new(options(memory), None).unwrap()).run(&mut rng, time(), &mut step) > 1000;
    assert!((0..20).any(&mut run), "hardly any get did without the lock");
}

#[test]
fn overwrites_in_place() {
    check(4 * MIB, |race, rng| {
        race.set(rng.usize(..KEYS), 1000);
        true
    });
}

#[test]
fn eviction_and_compaction() {
    check(2 * MIB, |race, rng| {
        race.churn(rng);
        race.fill("filler", 20, rng.choice([50, 90, 700, 3000, 11_000]).unwrap(), rng);
        let CacheStats { events, .. } = race.stats();
        events.slab_reassign_rescues > 100 && events.slab_reassign_chunk_rescues > 10
    });
}

#[test]
fn an_index_that_grows_and_shrinks() {
    let mut shrinks = 0;
    check(16 * MIB, |race, rng| {
        race.churn(rng);
        race.fill("filler", 500, 1, rng);
        let before = race.stats().index;
        if before > 16 * PAGE as u64 {
            race.delete_prefix("filler");
            while race.cache.maintainer.step(race.now()) {}
            shrinks += u32::from(race.stats().index < before);
        }
        shrinks > 1
    });
}

#[test]
fn flushes() {
    check(2 * MIB, |race, rng| {
        (0..8).for_each(|_| race.churn(rng));
        // A reader on the same core would otherwise run only when there is nothing to find.
        thread::yield_now();
        race.change(0..KEYS, || race.cache.flush(Expiry::PAST, race.now()));
        // Until a shard is next locked, its table is still the flushed one.
        thread::yield_now();
        true
    });
}

#[test]
fn prefixes_that_are_retired_and_reused() {
    let (mut era, mut retired) = (0, 0);
    check(4 * MIB, |race, rng| {
        let prefixes = || -> Vec<_> {
            let families = race.cache.policy.family_stats(race.now());
            families.into_iter().filter_map(|family| Some(family.pattern?.prefix)).collect()
        };
        let (group, old) = (GROUPS[era % 8], GROUPS[(era + 7) % 8]);
        let before = prefixes();
        race.delete_prefix(old);
        for _ in 0..8 {
            race.fill(group, 300, 10, rng);
            (era % 8..KEYS).step_by(8).for_each(|key| race.set(key, 50));
            race.millis.fetch_add(5000, SeqCst);
            race.cache.policy.learn(race.now());
        }
        era += 1;
        // A family may outlast its items by more than one era.
        let after = prefixes();
        retired += before.iter().filter(|prefix| !after.contains(prefix)).count();
        retired > 3
    });
}

#[test]
fn a_limit_that_is_lowered_and_raised() {
    let mut rounds = 0;
    check(16 * MIB, |race, rng| {
        race.fill("filler", 1200, 10_000, rng);
        (0..40).for_each(|_| race.churn(rng));
        for (limit, shards) in [(4 * MIB, 1), (16 * MIB, 2)] {
            race.cache.limit.set(limit, race.now()).unwrap();
            while race.cache.maintainer.step(race.now()) {
                race.churn(rng);
            }
            assert_eq!(race.cache.shards.count(), shards);
        }
        rounds += 1;
        rounds > 2
    });
}

#[test]
fn a_conversion() {
    let (mut rng, start, mut hits) = (Rng::with_seed(env_or("SEED", 1)), Instant::now(), 0);
    while hits < 1000 || start.elapsed() < time() {
        let old = Race::new(Cache::new(options(16 * MIB), None).unwrap());
        (0..40).for_each(|_| old.churn(&mut rng));
        old.fill("filler", 5000, 100, &mut rng);
        let (images, now) = (&old.cache.images, old.now());
        let layout = Layout::restore(&images.layout()).unwrap();
        let other = CacheOptions { shards: Some(4), min_chunk_room: 50, ..options(16 * MIB) };
        let cache = Cache::with_pool(old.cache.pool().clone(), other, None);
        let open = |shard| {
            let saved = images.save_shard(shard, now);
            let pages = images.take_pages(&saved, now).unwrap();
            cache
                .images
                .open_foreign(&layout, ShardImage { shard, bookkeeping: saved.bookkeeping, pages })
                .unwrap()
        };
        let conversion = Conversion { keeps_flash: false, shelved_at: None, limit: None };
        cache.images.convert(&layout, vec![open(0), open(1)], conversion, now);
        hits += Race { cache, ..old }.run(&mut rng, Duration::ZERO, |race, rng| {
            race.churn(rng);
            !race.cache.shards.migrate(now)
        });
        assert!(start.elapsed() < time() + crate::OVERTIME, "hardly any get did without the lock");
    }
}
