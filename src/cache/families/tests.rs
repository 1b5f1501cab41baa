//! What a whole cache reports of its families.

use crate::cache::*;

static FILLER: [u8; 300_000] = [b'x'; _];

struct Bench {
    cache: Cache,
    millis: u64,
}

impl Bench {
    fn new(megabytes: usize) -> Self {
        let options = CacheOptions { memory: megabytes << 20, ..CacheOptions::default() };
        Self { cache: Cache::new(options, None).unwrap(), millis: 1_800_000_000_000 }
    }

    fn now(&self) -> Now {
        Now::from_millis(self.millis)
    }

    /// Returns the item's size.
    fn set(&self, key: &str, len: usize) -> u64 {
        let key = self.cache.key(key.as_bytes());
        self.cache.store(key, &Store::SET, FILLER[..len].into(), self.now()).unwrap();
        self.cache.measure(key.bytes, 0, len).1 as u64
    }

    fn get(&self, key: &str) {
        self.cache.fetch(self.cache.key(key.as_bytes()), &Fetch::GET, self.now(), |_, _| {}).unwrap();
    }

    /// As of a second later.
    fn families(&mut self) -> Vec<FamilyStats> {
        self.millis += 1000;
        self.cache.policy.learn(self.now());
        self.cache.policy.family_stats(self.now())
    }

    fn family(&mut self, prefix: &str) -> FamilyStats {
        let has_prefix = |pattern: &KeyPattern| *pattern.prefix == *prefix.as_bytes();
        let mut families = self.families().into_iter();
        families.find(|family| family.pattern.as_ref().is_some_and(has_prefix)).expect(prefix)
    }
}

#[track_caller]
fn assert_near(estimate: u64, truth: u64) {
    assert!(estimate.abs_diff(truth) <= truth / 10, "{estimate} for {truth}");
}

#[test]
fn what_a_twentieth_of_the_cache_holds_is_known_within_a_tenth_whatever_the_sizes() {
    let mut bench = Bench::new(256);
    let mut rng = fastrand::Rng::with_seed(1);
    let kinds = [
        ("tiny:", 300_000, 1..40),
        ("few:", 20_000, 1..40),
        ("row:", 60_000, 500..1500),
        ("mixed:", 7000, 500..1500),
        ("page:", 700, 2000..20_000),
        ("chunk:", 40, 50_000..300_000),
    ];
    // One after another, so that no page is typical.
    let truths = kinds.map(|(prefix, items, sizes)| {
        let size = |number| bench.set(&format!("{prefix}{number}"), rng.usize(sizes.clone()));
        (prefix, items, (0..items).map(size).sum::<u64>())
    });
    for (prefix, items, bytes) in truths {
        let family = bench.family(prefix);
        assert_near(family.items, items);
        assert_near(family.bytes, bytes);
    }
    assert!(bench.families().is_sorted_by(|a, b| a.bytes >= b.bytes));
    bench.cache.flush(Expiry::PAST, bench.now());
    assert_eq!(bench.family("row:").items, 0);
}

#[test]
fn requests_and_evictions_are_counted_by_family_until_a_reset() {
    let mut bench = Bench::new(8);
    for round in 0..2 {
        bench.cache.reset_counts(bench.now());
        for number in round * 40_000..(round + 1) * 40_000 {
            bench.set(&format!("log:{number}"), 1000);
            bench.set(&format!("row:{}", number % 100), 10);
            bench.get(&format!("row:{}", number % 100));
            bench.get(&format!("search:{number}"));
            bench.millis += 1;
        }
        bench.families();
    }
    let [log, row, search] = ["log:", "row:", "search:"].map(|prefix| bench.family(prefix));
    for count in [log.counts.sets, log.counts.evictions, row.counts.gets, search.counts.misses] {
        assert_near(count, 40_000);
    }
    assert_eq!([log.counts.gets, row.counts.misses, row.counts.evictions, search.items], [0; 4]);
    assert_near(log.eviction_age_millis.unwrap() as u64, log.items);

    bench.cache.reset_counts(bench.now());
    let log = bench.family("log:");
    assert_eq!((log.counts.sets, log.eviction_age_millis), (0, None));
}

#[test]
fn a_hot_key_is_no_family() {
    let mut bench = Bench::new(8);
    bench.set("session:secret", 10);
    for _ in 0..10_000 {
        bench.get("session:secret");
    }
    assert!(matches!(bench.families()[..], [FamilyStats { pattern: None, .. }]));
}

#[test]
fn a_fetch_that_creates_its_item_is_counted_once_whether_or_not_it_finds_room() {
    const FETCHES: u64 = 5000;
    let lease = Lease { create: Some(Expiry::NEVER), ..Lease::default() };
    let fetch = Fetch { lease: Some(lease), ..Fetch::GET };
    for evicts in [true, false] {
        let mut bench = Bench::new(64);
        for number in 0..7000 {
            bench.set(&format!("page:{number}"), 10_000);
        }
        bench.cache.tune(bench.now(), |tuning| tuning.evicts = evicts);
        bench.cache.reset_counts(bench.now());
        // So slowly that each one is sampled.
        for number in 0..FETCHES {
            bench.millis += 1000;
            let key = format!("{number:0200}");
            bench.cache.fetch(bench.cache.key(key.as_bytes()), &fetch, bench.now(), |_, _| {}).unwrap();
        }
        let gets: u64 = bench.families().iter().map(|family| family.counts.gets).sum();
        assert_eq!(gets, FETCHES);
    }
}
