//! The longest hold of a shard's lock during each kind of long work.
//!
//! Every item is in one shard, and each whole call is timed. So these are upper bounds: a server has
//! 16 or more shards at this size, and a call may take the lock several times.

use std::hint::black_box;

use embercache::internals::cache::{Cache, CacheOptions, ClassIds, Expiry, Now, PrefixSet, Scan, Store};
use hdrhistogram::Histogram;

use crate::{START_MILLIS, name_of, thread_cpu_time};

/// Times each step in CPU time, until one says that there is no more to do.
fn row(cache: &Cache, work: &str, mut step: impl FnMut() -> bool) {
    let (mut times, mut more) = (Histogram::<u64>::new(2).expect("two digits are allowed"), true);
    while more {
        // As a session does before its turn, with no lock held.
        cache.prefault();
        let before = thread_cpu_time();
        more = step();
        times += (thread_cpu_time() - before).as_nanos() as u64;
    }
    let [median, rare, longest] = [0.5, 0.999, 1.0].map(|share| times.value_at_quantile(share) as f64 / 1e3);
    let over = times.len() - times.count_between(0, 1_000_000);
    println!("| {work} | {} | {median:.1} | {rare:.1} | {longest:.0} | {over} |", times.len());
}

pub fn run(items: u64) {
    println!("\nCPU µs per step, with {items} items of 32 bytes in one shard.\n");
    println!("| work | steps | median | p99.9 | longest | over 1 ms |\n|---|--:|--:|--:|--:|--:|");
    let memory = items as usize * 92;
    let cache =
        Cache::new(CacheOptions { memory, shards: Some(1), ..CacheOptions::default() }, None).unwrap();
    let after = |secs: u64| Now::from_millis(START_MILLIS + secs * 1000);
    let mut numbers = 0..;
    let mut fill = |work: &str, count: u64, value: &[u8], exptime: i64, now: Now| {
        let (store, mut left) = (Store { expiry: Expiry::from_exptime(exptime, now), ..Store::SET }, count);
        row(&cache, work, || {
            let name = name_of(numbers.next().unwrap());
            cache.store(cache.key(&name), &store, value.into(), now).unwrap();
            left -= 1;
            left > 0
        });
    };

    fill("sets that grow the index, in new memory", items, &[0; 32], 1000, after(0));
    assert_eq!(cache.stats(after(0)).sum(|class| class.item_count()), items);
    row(&cache, "`stats`", || black_box(cache.stats(after(0))).in_use == 0);
    let mut scan = Scan::default();
    row(&cache, "dump", || cache.shards.scan(&mut scan, after(0), |item| _ = black_box(item.meta())));
    let mut is_asked = false;
    row(&cache, "`lru_crawler crawl all`", || {
        if !std::mem::replace(&mut is_asked, true) {
            cache.maintainer.request_crawl(ClassIds::ALL, None, after(0));
            return true;
        }
        cache.maintainer.crawl(after(0))
    });
    fill("sets that take pages from another class", items / 100, &[0; 1000], 1000, after(10));
    row(&cache, "mass expiry", || cache.maintainer.crawl(after(2000)));
    row(&cache, "shrinking the index", || cache.maintainer.step(after(2000)));

    fill("sets that grow the index, in used memory", items, &[0; 32], 0, after(2000));
    let deletion = cache.deletions.begin_deleting(&PrefixSet::from_iter([&name_of(items + items / 2)[..9]]));
    row(&cache, "`delete_prefix`", || cache.deletions.continue_deleting(deletion, after(2000)));
    cache.flush(Expiry::PAST, after(2000));
    // The first step swaps the table. The maintainer frees the old one only some seconds later.
    let mut is_swapped = false;
    row(&cache, "`flush_all`", || {
        if !std::mem::replace(&mut is_swapped, true) {
            cache.maintainer.step(after(2000));
            return true;
        }
        cache.maintainer.step(after(2010))
    });
}
