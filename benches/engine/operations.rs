//! CPU per operation, beside the simplest thing that could stand in for the engine.

use std::collections::HashMap;
use std::sync::Mutex;

use embercache::internals::cache::{BATCH, CacheOptions, Now};

use crate::{Client, ITEMS, START_MILLIS, VALUE, filled, name_of, thread_cpu_time};

/// The best of three rounds, in nanoseconds per key.
fn cost(keys: u64, mut run_batch: impl FnMut(&[u64; BATCH], Now)) -> f64 {
    const BATCHES: u64 = 50_000;
    let mut rng = fastrand::Rng::with_seed(1);
    let rounds = (0..3).map(|round| {
        let start = thread_cpu_time();
        for batch in round * BATCHES..(round + 1) * BATCHES {
            run_batch(
                &std::array::from_fn(|_| rng.u64(..keys)),
                Now::from_millis(START_MILLIS + batch / 100),
            );
        }
        thread_cpu_time() - start
    });
    rounds.min().unwrap_or_default().as_nanos() as f64 / (BATCHES * BATCH as u64) as f64
}

fn ours(megabytes: usize, keys: u64, is_set: bool) -> [f64; 2] {
    let cache = filled(CacheOptions { memory: megabytes << 20, threads: 1, ..CacheOptions::default() });
    let mut client = Client::new(&cache);
    [
        cost(keys, |numbers, now| client.run_batch(numbers, [is_set; BATCH], now)),
        cost(keys, |numbers, now| {
            numbers.iter().for_each(|&number| client.run(cache.key(&name_of(number)), is_set, now))
        }),
    ]
}

type Map = HashMap<Box<[u8]>, Box<[u8]>, ahash::RandomState>;

fn peer(operation: impl Fn(&mut Map, &[u8])) -> f64 {
    let map = Mutex::new((0..ITEMS).map(|number| (name_of(number).into(), VALUE.into())).collect());
    cost(ITEMS, |numbers, _| {
        numbers.iter().for_each(|&number| operation(&mut map.lock().unwrap(), &name_of(number)))
    })
}

pub fn run() {
    println!("\nCPU ns per key, among a million 100-byte values.\n");
    println!("| operation | in batches of {BATCH} | one at a time | `Mutex<HashMap>` |\n|---|--:|--:|--:|");
    let row = |name: &str, [batched, single]: [f64; 2], peer: Option<f64>| {
        let peer = peer.map_or("-".into(), |peer| format!("{peer:.0}"));
        println!("| {name} | {batched:.0} | {single:.0} | {peer} |");
    };
    row("get", ours(1024, ITEMS, false), Some(peer(|map, key| assert!(*map[key] == *VALUE))));
    row(
        "overwrite",
        ours(1024, ITEMS, true),
        Some(peer(|map, key| _ = map.insert(key.into(), VALUE.into()))),
    );
    row("evicting set", ours(128, 100 * ITEMS, true), None);
}
