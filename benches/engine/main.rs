//! The engine alone, with no sockets or protocol, on synthetic keys. Results are printed as Markdown.
//!
//!     cargo bench --bench engine -- [operations] [threads] [pauses] [--items N]

mod operations;
mod pauses;
mod threads;

use std::time::Duration;

use clap::{Parser, ValueEnum};
use embercache::internals::cache::{
    BATCH, Cache, CacheOptions, Fetch, Hash, Item, Key, Now, Reader, Store, Warming,
};
use nix::time::{ClockId, clock_gettime};

#[derive(Parser)]
struct Arguments {
    #[arg(value_name = "SCENARIO", default_values = ["operations", "threads"])]
    scenarios: Vec<Scenario>,
    /// How many items `pauses` stores; each takes about 100 bytes
    #[arg(long, default_value_t = 50_000_000)]
    items: u64,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Scenario {
    /// CPU per operation, beside the standard library's map behind a lock
    Operations,
    /// Two threads on one cache, beside two caches that share nothing
    Threads,
    /// The longest hold of a shard's lock during each kind of long work
    Pauses,
}

fn main() {
    let arguments = Arguments::parse();
    for scenario in arguments.scenarios {
        match scenario {
            Scenario::Operations => operations::run(),
            Scenario::Threads => threads::run(),
            Scenario::Pauses => pauses::run(arguments.items),
        }
    }
}

const ITEMS: u64 = 1_000_000;
const VALUE: &[u8] = &[b'v'; 100];
const START_MILLIS: u64 = 1_800_000_000_000;

fn name_of(number: u64) -> [u8; 20] {
    let mut name = *b"key:________________";
    name[4..12].copy_from_slice(&number.to_be_bytes());
    name
}

fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).expect("every thread has a CPU clock").into()
}

fn filled(options: CacheOptions) -> Cache {
    let (cache, now) =
        (Cache::new(options, None).expect("there is address space"), Now::from_millis(START_MILLIS));
    let mut client = Client::new(&cache);
    (0..ITEMS).for_each(|number| client.set(cache.key(&name_of(number)), now));
    cache
}

/// One thread's requests, made as a session makes them.
struct Client<'a> {
    cache: &'a Cache,
    reader: Reader,
}

impl<'a> Client<'a> {
    fn new(cache: &'a Cache) -> Self {
        Self { cache, reader: Reader::new(cache, 1) }
    }

    fn set(&mut self, key: Key, now: Now) {
        self.cache.store(key, &Store::SET, VALUE.into(), now).expect("nothing waits without flash");
    }

    /// Copies the value, as a reply would.
    fn get(&mut self, key: Key, now: Now) {
        let mut copy = [0; VALUE.len()];
        if self.reader.begin(key, &Fetch::GET, now).and_then(|read| read.finish(&mut copy)).is_none() {
            let keep = |_, item: Item| copy.copy_from_slice(item.short_value().unwrap());
            self.cache.fetch(key, &Fetch::GET, now, keep).expect("nothing waits without flash");
        }
        assert!(copy == VALUE);
    }

    /// Prefetches a batch of keys, and then sets or gets each.
    fn run_batch(&mut self, numbers: &[u64; BATCH], is_set: [bool; BATCH], now: Now) {
        let names = numbers.map(name_of);
        let hashes: [Hash; BATCH] = names.each_ref().map(|name| self.cache.key(name).hash);
        self.reader.prefetch(&hashes, Warming::Hints);
        for (at, (bytes, hash)) in names.iter().zip(hashes).enumerate() {
            if is_set.get(at + 1) == Some(&true) {
                self.reader.prepare_store(hashes[at + 1]);
            }
            self.run(Key { bytes, hash }, is_set[at], now);
        }
    }

    fn run(&mut self, key: Key, is_set: bool, now: Now) {
        if is_set { self.set(key, now) } else { self.get(key, now) }
    }
}
