//! What it costs two threads to share one cache, by how the keys are spread.

use std::thread;
use std::time::{Duration, Instant};

use embercache::internals::cache::{BATCH, Cache, CacheOptions, Now};

use crate::{Client, ITEMS, START_MILLIS, filled};

const ROUNDS: usize = 15;
const SLICE: Duration = Duration::from_millis(100);

struct Workload {
    name: &'static str,
    set_percent: u8,
    /// The key at a quantile of the requests.
    number_at: fn(f64) -> f64,
}

const WORKLOADS: [Workload; 4] = [
    Workload { name: "uniform, 10% sets", set_percent: 10, number_at: |quantile| quantile * ITEMS as f64 },
    // The inverse of the distribution whose density is 1/rank.
    Workload {
        name: "Zipf (exponent 1), 10% sets",
        set_percent: 10,
        number_at: |quantile| (ITEMS as f64).powf(quantile) - 1.0,
    },
    Workload { name: "one key, read", set_percent: 0, number_at: |_| 0.0 },
    Workload { name: "only sets", set_percent: 100, number_at: |quantile| quantile * ITEMS as f64 },
];

/// Runs a thread on each cache for one slice, and returns millions of keys a second.
fn throughput(caches: &[&Cache], requests: &[u64], set_percent: u8, epoch: Instant) -> f64 {
    let work = |cache: &Cache| {
        let (mut client, mut rng, start) = (Client::new(cache), fastrand::Rng::new(), Instant::now());
        let batches = requests.as_chunks::<BATCH>().0;
        let mut keys = 0;
        for batch in batches.iter().cycle().skip(rng.usize(..batches.len())) {
            let instant = Instant::now();
            if instant > start + SLICE {
                break;
            }
            let now = Now::from_millis(START_MILLIS + (instant - epoch).as_millis() as u64);
            client.run_batch(batch, std::array::from_fn(|_| rng.u8(..100) < set_percent), now);
            keys += BATCH;
        }
        keys as f64 / start.elapsed().as_secs_f64() / 1e6
    };
    thread::scope(|scope| {
        let threads: Vec<_> = caches.iter().map(|cache| scope.spawn(|| work(cache))).collect();
        threads.into_iter().map(|thread| thread.join().expect("no request fails")).sum()
    })
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

pub fn run() {
    println!("\nMillions of keys a second, in batches, among a million 100-byte values.\n");
    println!(
        "| keys | one thread | two threads | two caches | two threads / two caches |\n|---|--:|--:|--:|--:|"
    );
    let caches =
        [(); 4].map(|()| filled(CacheOptions { memory: 1 << 30, threads: 2, ..CacheOptions::default() }));
    let [alone, shared, left, right] = &caches;
    let setups: [&[&Cache]; 3] = [&[alone], &[shared, shared], &[left, right]];
    let (mut rng, epoch) = (fastrand::Rng::with_seed(1), Instant::now());
    for Workload { name, set_percent, number_at } in WORKLOADS {
        let requests: Vec<_> = (0..8 << 20).map(|_| number_at(rng.f64()) as u64).collect();
        let rounds =
            [(); ROUNDS].map(|()| setups.map(|caches| throughput(caches, &requests, set_percent, epoch)));
        let [one, two, apart] = [0, 1, 2].map(|setup| median(rounds.iter().map(|round| round[setup])));
        let share = median(rounds.iter().map(|[_, two, apart]| two / apart));
        println!("| {name} | {one:.1} | {two:.1} | {apart:.1} | {share:.2} |");
    }
}
