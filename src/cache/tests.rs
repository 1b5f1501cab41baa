//! The engine's policies: what goes first, and what stays.

use std::collections::HashSet;

use std::sync::Arc;

use super::*;

const MIB: usize = 1 << 20;

struct Bench {
    cache: Cache,
    millis: u64,
}

impl Bench {
    fn new(options: CacheOptions) -> Self {
        Self { cache: Cache::new(options, None).unwrap(), millis: 1_800_000_000_000 }
    }

    fn small(tuning: Tuning) -> Self {
        Self::new(CacheOptions { memory: 4 * MIB, shards: Some(2), tuning, ..CacheOptions::default() })
    }

    fn now(&self) -> Now {
        Now::from_millis(self.millis)
    }

    fn set(&self, key: &str, len: usize, exptime: i64) -> Status {
        let store = Store { expiry: Expiry::from_exptime(exptime, self.now()), ..Store::SET };
        self.cache
            .store(self.cache.key(key.as_bytes()), &store, vec![b'v'; len][..].into(), self.now())
            .unwrap()
            .status
    }

    fn fill(&self, group: &str, count: usize, len: usize, exptime: i64) {
        for number in 0..count {
            assert_eq!(self.set(&format!("{group}{number}"), len, exptime), Status::Done);
        }
    }

    fn get(&self, key: &str) -> Result<Option<Option<Arc<Chain>>>, Wait> {
        let mut pin = None;
        self.cache
            .fetch(self.cache.key(key.as_bytes()), &Fetch::GET, self.now(), |_, item| {
                pin = Some(item.chain().cloned())
            })
            .map(|_| pin)
    }

    /// Reads a group, and counts what is there.
    fn held(&self, group: &str, count: usize) -> usize {
        (0..count).filter(|number| self.get(&format!("{group}{number}")).unwrap().is_some()).count()
    }

    fn cache_stats(&self) -> CacheStats {
        self.cache.check_invariants(self.now());
        self.cache.stats(self.now())
    }

    fn settle(&self) {
        self.cache.policy.learn(self.now());
        while self.cache.maintainer.step(self.now()) | self.cache.maintainer.crawl(self.now()) {}
        self.cache.policy.learn(self.now());
    }

    fn in_queue(&self, queue: Queue) -> u64 {
        self.cache_stats().sum(|class| class.items[queue as usize])
    }
}

#[test]
fn an_item_overwritten_at_the_cold_tail_is_not_the_next_to_go() {
    let bench = Bench::small(Tuning::default());
    bench.fill("old", 20_000, 100, 0);
    bench.fill("old", 100, 100, 0);
    bench.fill("new", 15_000, 100, 0);
    assert_eq!((bench.held("old", 100), bench.held("old", 1000)), (100, 100));
}

#[test]
fn memory_follows_the_sizes_in_use() {
    let mut bench = Bench::small(Tuning::default());
    for (group, count, len) in
        [("tiny", 50_000, 10), ("medium", 800, 4000), ("large", 30, 100_000), ("small", 20_000, 100)]
    {
        bench.millis += 10_000;
        bench.settle();
        bench.fill(group, count, len, 0);
        assert_eq!(bench.held(group, count), count, "{group}");
        bench.millis += 10_000;
        bench.fill("flood", 3, 1_000_000, 0);
        bench.settle();
    }
}

#[test]
fn expired_items_of_any_class_go_before_live_ones() {
    for evicts in [true, false] {
        let mut bench = Bench::small(Tuning { evicts, ..Tuning::default() });
        bench.fill("old", 10_000, 100, 0);
        bench.fill("brief", 2000, 1000, 5);
        bench.millis += 5000;
        bench.fill("new", 12_000, 100, 0);
        assert_eq!(bench.held("old", 10_000), 10_000);
        assert!(bench.cache_stats().sum(|class| class.events.reclaimed) > 0);
    }
}

#[test]
fn a_refused_set_leaves_no_old_value() {
    let bench = Bench::small(Tuning { evicts: false, ..Tuning::default() });
    let stored = (0..).take_while(|number| bench.set(&format!("k{number}"), 100, 0) == Status::Done).count();
    assert_eq!(bench.set("k0", 50_000, 0), Status::NoMemory);
    assert_eq!((bench.held("k", 1), bench.held("k", stored)), (0, stored - 1));
}

#[test]
fn the_crawler_reads_only_pages_on_which_something_is_due() {
    let mut bench = Bench::small(Tuning::default());
    bench.fill("long", 10_000, 100, 3600);
    bench.fill("brief", 1000, 100, 3);
    let crawl = |bench: &Bench| {
        bench.settle();
        let events: ClassEvents = bench.cache_stats().sum(|class| class.events);
        (events.crawler_reclaimed, events.crawler_items_checked)
    };
    assert_eq!(crawl(&bench), (0, 0));
    bench.millis += 3000;
    assert!(matches!(crawl(&bench), (1000, 1000..1300)));
}

#[test]
fn written_items_are_hot_and_those_in_use_warm_until_they_are_chosen() {
    let bench = Bench::small(Tuning::default());
    bench.fill("read", 5000, 100, 0);
    bench.held("read", 5000);
    bench.held("read", 5000);
    bench.fill("flood", 25_000, 100, 0);
    let ClassEvents { moves_to_warm, moves_to_cold, evicted, .. } =
        bench.cache_stats().sum(|class| class.events);
    assert!(moves_to_warm > 0 && bench.in_queue(Queue::Hot) > 15_000);
    assert_eq!(moves_to_cold, evicted + bench.in_queue(Queue::Cold));
}

#[test]
fn last_access_times_are_right_after_months() {
    const DAY: u64 = 24 * 60 * 60;
    let mut bench = Bench::small(Tuning::default());
    bench.fill("a", 10_000, 100, 0);
    for _ in 0..100 {
        bench.millis += DAY * 1000;
        bench.settle();
    }
    let mut scan = Scan::default();
    let mut ages = Vec::new();
    while bench
        .cache
        .shards
        .scan(&mut scan, bench.now(), |item| ages.push(item.meta().accessed.age_secs(bench.now())))
    {}
    assert!(ages == [100 * DAY as u32; 10_000]);
}

#[test]
fn temporary_items_go_last_and_unexpiring_ones_never() {
    let tuning = Tuning { temporary_ttl: Some(60), ..Tuning::default() };
    let bench = Bench::new(CacheOptions {
        memory: 4 * MIB,
        keeps_unexpiring: true,
        tuning,
        ..CacheOptions::default()
    });
    bench.fill("kept", 1000, 100, 0);
    bench.fill("temp", 1000, 100, 60);
    bench.fill("flood", 100_000, 100, 61);
    assert_eq!((bench.in_queue(Queue::Kept), bench.in_queue(Queue::Temp)), (1000, 1000));
    bench.fill("temp", 50_000, 100, 60);
    assert_eq!(bench.held("kept", 1000), 1000);
    let stored =
        (0..).take_while(|number| bench.set(&format!("more{number}"), 100, 0) == Status::Done).count();
    assert_eq!(bench.held("more", stored), stored);
}

#[test]
fn the_index_grows_in_steps_and_shrinks_again() {
    let mut bench =
        Bench::new(CacheOptions { memory: 16 * MIB, buckets_per_step: 1, ..CacheOptions::default() });
    let start = bench.cache_stats().index;
    bench.fill("a", 2750, 1, 10);
    assert!(bench.cache_stats().index_is_growing && bench.held("a", 2750) == 2750);
    bench.fill("a", 100_000, 1, 10);
    assert!((8..12).contains(&(bench.cache_stats().index / 100_000)));
    bench.millis += 10_000;
    bench.settle();
    let cache_stats = bench.cache_stats();
    assert_eq!((cache_stats.index, cache_stats.in_use), (start, start + cache_stats.policy));
}

#[test]
fn hash_power_presizes_up_to_a_quarter_of_the_memory() {
    let cache_stats =
        |power| Bench::new(CacheOptions { hash_power: Some(power), ..CacheOptions::default() }).cache_stats();
    assert_eq!((cache_stats(20).index_slots.ilog2(), cache_stats(40).index), (20, 16 * MIB as u64));
}

#[test]
fn a_flush_is_exact_and_its_memory_is_used_first() {
    let bench = Bench::new(CacheOptions {
        memory: 4 * MIB,
        shards: Some(2),
        hash_power: Some(17),
        ..CacheOptions::default()
    });
    for round in 0..8 {
        bench.fill("a", 20_000, 100, 0);
        assert_eq!(bench.held("a", 20_000), 20_000);
        bench.cache.flush(Expiry::PAST, bench.now());
        let miss = || bench.cache.fetch(bench.cache.key(b"a1"), &Fetch::GET, bench.now(), |_, _| {}).unwrap();
        assert_eq!([miss(), miss()], [Miss::Flushed, Miss::Absent].map(Found::Miss), "round {round}");
    }
}

#[test]
fn a_pin_costs_nothing_until_its_item_has_gone_and_then_stores_wait_and_are_not_refused() {
    let bench = Bench::small(Tuning::default());
    bench.fill("big", 4, 1_000_000, 0);
    let pins = ["big0", "big0", "big1", "big2", "big3"].map(|key| bench.get(key).unwrap());
    assert_eq!(bench.cache_stats().in_flight, 0);
    bench.set("big0", 1, 0);
    assert_eq!(bench.cache_stats().in_flight, 61 * PAGE as u64);
    let store =
        bench.cache.store(bench.cache.key(b"new"), &Store::SET, vec![0; 500_000][..].into(), bench.now());
    assert!(matches!(store, Err(Wait::Memory(Shortage::Pages))));
    assert!(pins.iter().flatten().flatten().all(|pin| pin.parts().flatten().all(|&byte| byte == b'v')));
    drop(pins);
    assert_eq!((bench.set("new", 500_000, 0), bench.cache_stats().in_flight), (Status::Done, 0));
}

#[test]
fn uploads_pay_for_what_has_arrived_and_one_can_always_finish() {
    let bench = Bench::small(Tuning::default());
    let cache = &bench.cache;
    let bytes = vec![0; 1_000_000];
    let mut uploads = [(); 8].map(|()| Upload::begin(&cache.shards, bytes.len()));
    for upload in &mut uploads {
        upload.extend(&cache.shards, &mut &bytes[..10], bench.now()).unwrap();
    }
    assert_eq!(bench.cache_stats().in_flight, 8 * PAGE as u64);
    let mut uploads = Vec::from(uploads);
    while !uploads.is_empty() {
        let before: usize = uploads.iter().map(Upload::missing).sum();
        for upload in &mut uploads {
            let _ = upload.extend(&cache.shards, &mut &bytes[..50_000], bench.now());
        }
        assert!(uploads.iter().map(Upload::missing).sum::<usize>() < before, "all are stuck");
        assert_eq!((cache.in_flight().excess(0), bench.set("small", 100, 0)), (0, Status::Done));
        uploads.retain(|upload| upload.missing() > 0);
    }
}

#[test]
fn a_lowered_limit_keeps_the_newest_and_frees_the_top_of_the_arena() {
    let mut bench =
        Bench::new(CacheOptions { memory: 32 * MIB, memory_ceiling: 40 * MIB, ..CacheOptions::default() });
    bench.fill("old", 200_000, 100, 0);
    bench.millis += 10_000;
    bench.fill("small", 10_000, 100, 0);
    bench.fill("large", 20, 100_000, 0);
    assert_eq!(bench.cache.limit.set(41 * MIB, bench.now()), Err(LimitError::Above(40 * MIB)));
    bench.cache.limit.set(8 * MIB, bench.now()).unwrap();
    bench.settle();
    assert_eq!(bench.cache_stats().touched, 8 * MIB as u64);
    assert_eq!((bench.held("small", 10_000), bench.held("large", 20)), (10_000, 20));
    bench.cache.limit.set(40 * MIB, bench.now()).unwrap();
    bench.fill("more", 35, 1_000_000, 0);
    assert_eq!(bench.held("more", 35), 35);
}

#[test]
fn a_value_that_is_being_sent_keeps_only_its_own_part_of_the_arena_from_the_system() {
    let bench = Bench::new(CacheOptions { memory: 32 * MIB, ..CacheOptions::default() });
    bench.fill("old", 28, 1_000_000, 0);
    bench.fill("pinned", 1, PAGE, 0);
    let _pin = bench.get("pinned0");
    bench.cache.limit.set(8 * MIB, bench.now()).unwrap();
    bench.settle();
    assert_eq!(bench.cache_stats().touched, 10 * MIB as u64);
}

#[test]
fn the_lists_that_track_pages_count_against_the_limit() {
    let bench = Bench::new(CacheOptions { memory: 512 * MIB, ..CacheOptions::default() });
    bench.fill("k", 33_000, PAGE, 0);
    bench.settle();
    let CacheStats { touched, bookkeeping, limit, .. } = bench.cache_stats();
    assert!(bookkeeping > 3 * MIB as u64);
    assert!((limit..limit + 2 * MIB as u64).contains(&(touched + bookkeeping)));
}

#[test]
fn a_large_cache_that_is_lowered_holds_what_a_small_one_does_and_loses_nothing_when_raised() {
    let fill = |bench: &mut Bench| {
        for number in 0..60_000 {
            bench.millis += 1;
            bench.set(&format!("k{number}"), 16 + number * 7919 % 1500, 0);
        }
    };
    let mut small = Bench::new(CacheOptions { memory: 16 * MIB, ..CacheOptions::default() });
    let mut large = Bench::new(CacheOptions { memory: 1024 * MIB, threads: 16, ..CacheOptions::default() });
    fill(&mut small);
    fill(&mut large);
    large.cache.limit.set(16 * MIB, large.now()).unwrap();
    large.settle();
    let held = large.held("k", 60_000);
    let fresh = small.held("k", 60_000);
    assert!(large.cache.shards.count() == 2 && held * 10 > fresh * 9, "{held} against {fresh}");

    let deletion = large.cache.deletions.begin_deleting(&PrefixSet::from_iter([b"k5"]));
    assert!(large.cache.deletions.continue_deleting(deletion, large.now()));
    let others = large.held("k4", 10_000);
    let _ = large.cache.limit.set(1024 * MIB, large.now());
    large.settle();
    while large.cache.deletions.continue_deleting(deletion, large.now()) {}
    assert_eq!(
        (large.cache.shards.count(), large.held("k4", 10_000), large.held("k5", 10_000)),
        (64, others, 0)
    );
    assert!(others > 0 && large.cache_stats().policy > 0);
}

#[test]
fn a_step_of_a_merge_or_split_is_small_and_a_scan_meanwhile_sees_every_item_once() {
    let bench = Bench::new(CacheOptions { memory: 64 * MIB, ..CacheOptions::default() });
    bench.fill("k", 40_000, 10, 0);
    for limit in [8 * MIB, 64 * MIB] {
        bench.cache.limit.set(limit, bench.now()).unwrap();
        let mut scan = Scan::default();
        let mut keys = Vec::new();
        let in_shards =
            || bench.cache.shards.each_shard(bench.now()).map(|shard| shard.table.len()).sum::<usize>();
        while bench.cache.shards.scan(&mut scan, bench.now(), |item| keys.push(item.key().to_vec())) {
            for _ in 0..3 {
                let before = in_shards();
                bench.cache.maintainer.step(bench.now());
                assert!(in_shards() < before + 1200);
            }
        }
        assert_eq!(keys.len(), 40_000);
        assert_eq!(keys.into_iter().collect::<HashSet<_>>().len(), 40_000);
        bench.settle();
    }
}

#[test]
fn merged_shards_evict_the_oldest_first() {
    let mut bench = Bench::new(CacheOptions { memory: 64 * MIB, ..CacheOptions::default() });
    for group in ["old", "new"] {
        bench.millis += 1000;
        bench.fill(group, 20_000, 100, 0);
    }
    bench.cache.limit.set(8 * MIB, bench.now()).unwrap();
    bench.settle();
    bench.millis += 1000;
    bench.fill("more", 26_000, 100, 0);
    assert!(bench.held("old", 20_000) < 15_000);
    assert_eq!(bench.held("new", 20_000), 20_000);
}

#[test]
fn threads_that_fight_over_little_memory_are_never_refused_or_confused() {
    let bench = Bench::new(CacheOptions { memory: 4 * MIB, shards: Some(4), ..CacheOptions::default() });
    let work = |seed: u64| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let cache = &bench.cache;
        for step in 0..8000 {
            let name = [rng.u8(..), rng.u8(..8)];
            let now = Now::from_millis(bench.millis + step);
            let key = cache.key(&name);
            let store =
                Store { mode: rng.choice([Mode::Set, Mode::Set, Mode::Append]).unwrap(), ..Store::SET };
            let value = vec![name[0]; 2f64.powf(rng.f64() * 17.0) as usize];
            assert_ne!(cache.store(key, &store, value[..].into(), now).unwrap().status, Status::NoMemory);
            let check = |_, item: Item| {
                assert!(item.parts().all(|part| part.iter().step_by(61).all(|&byte| byte == name[0])))
            };
            cache.fetch(key, &Fetch::GET, now, check).unwrap();
            if step % 64 == seed {
                cache.maintainer.step(now);
            }
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|seed| _ = scope.spawn(move || work(seed))));
    assert_eq!(bench.cache_stats().in_flight, 0);
}

#[test]
fn no_store_is_refused_while_a_lowered_limit_waits_for_the_index_to_shrink() {
    let bench =
        Bench::new(CacheOptions { memory: 32 * MIB, max_item_size: 16 * MIB, ..CacheOptions::default() });
    bench.fill("", 500_000, 0, 0);
    bench.cache.limit.set(2 * MIB, bench.now()).unwrap();
    assert_eq!(bench.set("half", MIB, 0), Status::TooLarge);
    while bench.cache.maintainer.step(bench.now()) {
        bench.fill("new", 5, 20_000, 0);
    }
    assert_eq!(bench.cache_stats().touched, 2 * MIB as u64);
}

#[test]
fn a_cache_full_of_temporary_items_loses_the_oldest_of_any_class_and_shard() {
    let mut bench = Bench::small(Tuning { temporary_ttl: Some(3600), ..Tuning::default() });
    for (group, count, len) in [("old", 5000, 1000), ("newer", 800, 1000), ("newest", 10_000, 100)] {
        bench.millis += 10_000;
        bench.fill(group, count, len, 600);
    }
    assert_eq!((bench.held("newer", 800), bench.held("newest", 10_000)), (800, 10_000));
}

#[test]
fn deletions_share_a_pass_and_end_with_nobody_waiting() {
    let bench = Bench::small(Tuning::default());
    let steps_for = |prefixes: &[&str]| {
        ["a", "b", "c", "d"].into_iter().for_each(|group| bench.fill(group, 1000, 1, 0));
        prefixes
            .iter()
            .for_each(|prefix| _ = bench.cache.deletions.begin_deleting(&PrefixSet::from_iter([prefix])));
        std::iter::from_fn(|| bench.cache.deletions.delete_some(bench.now()).then_some(())).count()
    };
    assert_eq!(steps_for(&["x"]), steps_for(&["x", "y", "z"]));
    bench.cache.deletions.begin_deleting(&PrefixSet::from_iter(["a"]));
    bench.cache.deletions.delete_some(bench.now());
    bench.cache.deletions.begin_deleting(&PrefixSet::from_iter(["b", "c"]));
    bench.settle();
    assert_eq!(["a", "b", "c", "d"].map(|group| bench.held(group, 1000)), [0, 0, 0, 1000]);
}

#[test]
fn deleting_a_prefix_ends_though_its_keys_are_stored_again_at_every_step() {
    let bench = Bench::small(Tuning::default());
    let deletion = bench.cache.deletions.begin_deleting(&PrefixSet::from_iter([b"p"]));
    let steps = (0..100).take_while(|_| {
        bench.fill("p", 4000, 1, 0);
        bench.cache.deletions.continue_deleting(deletion, bench.now())
    });
    assert!((4..20).contains(&steps.count()));

    let deletion = bench.cache.deletions.begin_deleting(&PrefixSet::from_iter([b"p"]));
    while bench.cache.deletions.continue_deleting(deletion, bench.now()) {}
    assert_eq!(bench.held("p", 4000), 0);
}

#[test]
fn a_locked_join_succeeds_though_the_item_has_changed_unless_it_outgrew_the_margin() {
    let bench = Bench::small(Tuning::default());
    let cache = &bench.cache;
    let now = bench.now();
    let key = bench.cache.key(b"k");
    let prepend = Store { mode: Mode::Prepend, ..Store::SET };
    let added = b"front"[..].into();
    for (new_len, succeeds) in [(100_001, true), (100_000 + 2 * PAGE, true), (20_000, true), (200_000, false)]
    {
        bench.set("k", 100_000, 0);
        let Err(shard::Blocked::NeedsCopy(old)) =
            cache.shards.lock_for(key.hash, now).store(key, &prepend, added, None, now)
        else {
            panic!("a large prepend leaves the lock");
        };
        bench.set("k", new_len, 0);
        assert_eq!(cache.append_locked(key, &prepend, added, old, 2, now).is_ok(), succeeds, "{new_len}");
        let expected = [if succeeds { &b"front"[..] } else { b"" }, &vec![b'v'; new_len]].concat();
        let mut value = Vec::<u8>::new();
        cache.fetch(key, &Fetch::GET, now, |_, item| value.extend(item.parts().flatten())).unwrap();
        assert!(value == expected, "{new_len}");
        cache.check_invariants(now);
    }
}

#[test]
fn a_join_that_could_never_fit_is_refused_before_it_evicts() {
    let bench =
        Bench::new(CacheOptions { memory: 8 * MIB, max_item_size: 4 * MIB, ..CacheOptions::default() });
    bench.fill("small", 2000, 100, 0);
    bench.fill("large", 1, 4 * MIB - 1000, 0);
    let key = bench.cache.key(b"large0");
    let prepend = Store { mode: Mode::Prepend, ..Store::SET };
    let outcome = bench.cache.store(key, &prepend, b"x"[..].into(), bench.now()).unwrap();
    assert_eq!(
        (outcome.status, bench.held("small", 2000), bench.held("large", 1)),
        (Status::NoMemory, 2000, 1)
    );
}
