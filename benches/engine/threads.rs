//! What a second thread adds, by how the keys are spread.

use std::thread;
use std::time::Instant;

use embercache::internals::cache::{BATCH, Cache, CacheOptions, Now};

use crate::{ITEMS, START_MILLIS, filled, get, in_batch, set};

const KEYS_PER_THREAD: usize = 8 << 20;

/// The best of five rounds, in millions of keys a second.
fn throughput(cache: &Cache, requests: &[Vec<u64>], set_percent: u8) -> f64 {
    let rounds = (0..5).map(|_| {
        let start = Instant::now();
        let work = |numbers: &[u64]| {
            let mut rng = fastrand::Rng::with_seed(numbers[0]);
            for batch in numbers.as_chunks::<BATCH>().0 {
                let now = Now::from_millis(START_MILLIS + start.elapsed().as_millis() as u64);
                in_batch(cache, batch, |key| {
                    if rng.u8(..100) < set_percent { set(cache, key, now) } else { get(cache, key, now) }
                });
            }
        };
        thread::scope(|scope| requests.iter().for_each(|numbers| _ = scope.spawn(|| work(numbers))));
        start.elapsed()
    });
    (requests.len() * KEYS_PER_THREAD) as f64 / rounds.min().unwrap_or_default().as_secs_f64() / 1e6
}

pub fn run() {
    println!("\nMillions of keys a second, in batches, among a million 100-byte values.\n");
    println!("| keys | one thread | two threads | ratio |\n|---|--:|--:|--:|");
    let cache = filled(CacheOptions { memory: 1 << 30, threads: 2, ..CacheOptions::default() });
    let mut rng = fastrand::Rng::with_seed(1);
    let mut row = |name: &str, set_percent, number_at: fn(f64) -> f64| {
        let requests: [Vec<_>; 2] =
            std::array::from_fn(|_| (0..KEYS_PER_THREAD).map(|_| number_at(rng.f64()) as u64).collect());
        let [one, two] = [1, 2].map(|threads| throughput(&cache, &requests[..threads], set_percent));
        println!("| {name} | {one:.1} | {two:.1} | {:.2} |", two / one);
    };
    row("uniform, 10% sets", 10, |quantile| quantile * ITEMS as f64);
    // The inverse of the distribution whose density is 1/rank.
    row("Zipf (exponent 1), 10% sets", 10, |quantile| (ITEMS as f64).powf(quantile) - 1.0);
    row("one key, read", 0, |_| 0.0);
}
