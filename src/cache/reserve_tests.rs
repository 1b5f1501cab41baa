//! What a reserve promises, and what it leaves to the others. The workloads are synthetic.

use super::policy::ReserveStats;
use super::*;

const MIB: usize = 1 << 20;

/// A cache with its background work, on a clock that moves with the requests.
struct Shared {
    cache: Cache,
    requests: u64,
}

impl Shared {
    fn new(reserves: &[(&str, usize)], change: impl FnOnce(&mut CacheOptions)) -> Self {
        let reserves = reserves
            .iter()
            .map(|&(prefix, bytes)| Reserve { prefix: prefix.as_bytes().into(), bytes })
            .collect();
        let mut options =
            CacheOptions { memory: 16 * MIB, shards: Some(4), reserves, ..CacheOptions::default() };
        change(&mut options);
        Self { cache: Cache::new(options, None).unwrap(), requests: 0 }
    }

    fn now(&self) -> Now {
        Now::from_millis(1_800_000_000_000 + self.requests / 10)
    }

    fn tick(&mut self) -> Now {
        self.requests += 1;
        if self.requests.is_multiple_of(500) {
            self.cache.policy.learn(self.now());
            self.cache.maintainer.step(self.now());
        }
        self.now()
    }

    fn set(&mut self, key: &str, len: usize) {
        let now = self.tick();
        let outcome =
            self.cache.store(self.cache.key(key.as_bytes()), &Store::SET, vec![0; len][..].into(), now);
        assert_eq!(outcome.unwrap().status, Status::Done);
    }

    fn get(&mut self, key: &str) -> bool {
        let now = self.tick();
        matches!(
            self.cache.fetch(self.cache.key(key.as_bytes()), &Fetch::GET, now, |_, _| {}),
            Ok(Found::Hit { .. })
        )
    }

    fn fill(&mut self, prefix: &str, count: usize, len: usize) {
        (0..count).for_each(|number| self.set(&format!("{prefix}{number}"), len));
    }

    /// Each item is read soon after it is stored, so eviction would prefer it to an idle one.
    fn flood(&mut self, prefix: &str, bytes: usize, len: usize) {
        for key in (0..bytes / len).map(|number| format!("{prefix}{number}")) {
            self.set(&key, len);
            self.get(&key);
        }
    }

    fn held(&self, prefix: &str, numbers: std::ops::Range<usize>) -> usize {
        self.cache.check_invariants(self.now());
        let peek =
            |number| self.cache.peek(self.cache.key(format!("{prefix}{number}").as_bytes()), self.now());
        numbers.filter(|&number| matches!(peek(number), Found::Hit { .. })).count()
    }

    fn reserve(&self, prefix: &str) -> ReserveStats {
        let is_it = |family: &FamilyStats| {
            family.pattern.as_ref().is_some_and(|one| *one.prefix == *prefix.as_bytes())
        };
        self.cache.policy.family_stats(self.now()).into_iter().find(is_it).unwrap().reserve.unwrap()
    }
}

#[test]
fn idle_items_within_their_reserve_outlast_any_flood_and_it_gets_the_rest() {
    let settings: [fn(&mut CacheOptions); 4] = [
        |_| {},
        |options| options.tuning.segmented = false,
        |options| options.tuning.automove = false,
        |options| options.hash_power = Some(14),
    ];
    for (change, (own, flood)) in settings.into_iter().cycle().zip([
        (1000, 1000),
        (200, 50_000),
        (40_000, 300),
        (500, 200),
        (300, 900_000),
    ]) {
        let mut shared = Shared::new(&[("sess:", 12 * MIB)], change);
        let count = 2 * MIB / own;
        shared.fill("sess:", count, own);
        shared.flood("page:", 40 * MIB, flood);
        assert_eq!((shared.held("sess:", 0..count), shared.reserve("sess:").yields), (count, 0));
        let others = shared.held("page:", 0..40 * MIB / flood) * flood;
        assert!(others > 10 * MIB, "{others} bytes of {flood} each");
    }
}

#[test]
fn above_its_size_a_reserve_loses_its_oldest_and_keeps_what_is_in_use() {
    let mut shared = Shared::new(&[("sess:", 4 * MIB)], |_| {});
    shared.fill("sess:hot:", 500, 1000);
    for number in 0..12_000 {
        shared.set(&format!("sess:{number}"), 1000);
        shared.get(&format!("sess:hot:{}", number % 500));
    }
    shared.flood("page:", 60 * MIB, 1000);
    let ReserveStats { size, used, yields } = shared.reserve("sess:");
    assert!(used.abs_diff(size) < 2000 && yields == 0, "{used}");
    assert_eq!([shared.held("sess:", 0..7000), shared.held("sess:", 10_000..12_000)], [0, 2000]);
    assert!(shared.held("sess:hot:", 0..500) == 500);
}

#[test]
fn above_its_size_it_competes_as_it_would_without_one() {
    // The miss ratio of a working set beside a scan.
    let misses = |reserves: &[(&str, usize)]| {
        let (mut shared, mut rng) = (Shared::new(reserves, |_| {}), fastrand::Rng::with_seed(1));
        let mut missed = 0;
        for step in 0..150_000 {
            let key = format!("hot:{}", rng.usize(..9000));
            if !shared.get(&key) {
                shared.set(&key, 1000);
                missed += usize::from(step >= 75_000);
            }
            shared.set(&format!("scan:{step}"), 1000);
        }
        missed as f64 / 75_000.0
    };
    let without = misses(&[]);
    for prefix in ["hot:", "scan:"] {
        let with = misses(&[(prefix, MIB)]);
        assert!(with < without + 0.02, "{with} with a reserve for {prefix}, and {without} without");
    }
}

#[test]
fn the_longest_prefix_has_a_key_and_one_reserve_cannot_take_from_another() {
    let mut shared = Shared::new(&[("a:", 6 * MIB), ("a:b:", 6 * MIB)], |_| {});
    shared.fill("a:b:", 5000, 1000);
    shared.flood("a:", 40 * MIB, 1000);
    assert_eq!(shared.held("a:b:", 0..5000), 5000);
    assert!(shared.reserve("a:").used > 9 * MIB as u64);
    shared.cache.flush(Expiry::PAST, shared.now());
    assert_eq!([shared.reserve("a:").used, shared.reserve("a:b:").used], [0; 2]);
}

#[test]
fn reserves_shrink_in_proportion_to_the_limit() {
    let mut shared = Shared::new(&[("a:", 16 * MIB), ("b:", 8 * MIB)], |options| options.memory = 32 * MIB);
    shared.fill("a:", 14_000, 1000);
    shared.fill("b:", 1500, 1000);
    shared.flood("page:", 20 * MIB, 1000);
    shared.cache.limit.set(8 * MIB, shared.now()).unwrap();
    while shared.cache.maintainer.step(shared.now()) {}
    let ReserveStats { size, used, yields } = shared.reserve("a:");
    assert!(
        shared.cache.shards.is_within_limit() && size == 4 * MIB as u64 && used + 2000 > size && yields == 0
    );
    assert_eq!(shared.held("b:", 0..1500), 1500);
}

#[test]
fn when_nothing_else_is_left_a_reserve_yields_and_no_set_is_refused() {
    let mut shared = Shared::new(&[("sess:", 12 * MIB)], |options| options.keeps_unexpiring = true);
    let lasting = Store { expiry: Expiry::from_exptime(9999, shared.now()), ..Store::SET };
    for key in (0..10_000).map(|number| format!("sess:{number}")) {
        let now = shared.tick();
        shared.cache.store(shared.cache.key(key.as_bytes()), &lasting, [0; 1000][..].into(), now).unwrap();
    }
    shared.fill("kept:", 8000, 1000);
    let lost = 10_000 - shared.held("sess:", 0..10_000);
    assert!(lost > 2000 && shared.reserve("sess:").yields == lost as u64);
}

#[test]
fn a_reserve_does_not_yield_to_what_slow_readers_hold() {
    let mut shared = Shared::new(&[("sess:", 13 * MIB)], |_| {});
    shared.fill("sess:", 12_000, 1000);
    let mut pins = Vec::new();
    let waits = (0..20).any(|number| {
        let (key, now) = (format!("page:{number}"), shared.tick());
        let key = shared.cache.key(key.as_bytes());
        let stored = shared.cache.store(key, &Store::SET, vec![0; 900_000][..].into(), now);
        shared.cache.fetch(key, &Fetch::GET, now, |_, item| pins.push(item.chain().cloned())).unwrap();
        matches!(stored, Err(Wait::Memory(_)))
    });
    assert!(waits && shared.held("sess:", 0..12_000) == 12_000);
}
