//! What makes items small, and that clients notice none of it.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;

const NOW: Now = Now::from_millis(1_800_000_000_000);

fn cache(megabytes: usize) -> Cache {
    Cache::new(CacheOptions { memory: megabytes << 20, shards: Some(1), ..CacheOptions::default() }, None)
        .unwrap()
}

fn set(cache: &Cache, key: &[u8], store: Store, value: &[u8]) -> u64 {
    let outcome = cache.store(cache.key(key), &store, value.into(), NOW).unwrap();
    assert_eq!(outcome.status, Status::Done);
    outcome.cas
}

/// Each key's metadata, value, and size as clients are told it.
type Contents = BTreeMap<Vec<u8>, (Metadata, Vec<u8>, usize)>;

fn contents(cache: &Cache) -> Contents {
    cache.check_invariants(NOW);
    let mut contents = Contents::new();
    let mut scan = Scan::default();
    while cache.shards.scan(&mut scan, NOW, |item| {
        let value = item.parts().flatten().copied().collect();
        contents.insert(item.key().to_vec(), (item.meta(), value, item.plain_class_and_size().1));
    }) {}
    contents
}

#[test]
fn a_family_is_soon_stored_without_its_prefix_and_without_slack() {
    const PREFIX: &str = "production:views/products/_card/";
    let cache = cache(8);
    let mut rng = Rng::with_seed(1);
    for number in 0..300_000u64 {
        let now = Now::from_millis(NOW.millis + number / 10);
        let key = format!("{PREFIX}{:016x}", rng.u64(..));
        cache.store(cache.key(key.as_bytes()), &Store::SET, [0; 32][..].into(), now).unwrap();
        if number % 1000 == 0 {
            cache.policy.learn(now);
            cache.maintainer.step(now);
        }
    }
    let stats = cache.stats(NOW);
    let items = stats.sum(ClassStats::item_count);
    assert_eq!(stats.sum(|class| class.bytes) / items, 26 + 16 + 32);
    assert!(stats.item_pages <= items * 76, "{} bytes for {items} items", stats.item_pages);
}

#[test]
fn prefixes_come_and_go_without_end_and_change_no_item() {
    let cache = cache(64);
    let mut rng = Rng::with_seed(2);
    let mut expected = Contents::new();
    for deploy in 0..600 {
        let now = Now::from_millis(NOW.millis + deploy * 1000);
        let prefix = format!("deploy{deploy}:{}", "x".repeat(rng.usize(..200)));
        cache.shards.lock(0, now).table.set_prefixes([prefix.as_bytes(), b"deploy1"].into_iter());
        let key = format!("{prefix}k").into_bytes();
        let value = vec![deploy as u8; [0, 100, 2030, 5000, 40_000][rng.usize(..5)]];
        let store = Store { flags: rng.u32(..2), ..Store::SET };
        let cas = set(&cache, &key, store, &value);
        let meta = Metadata::from_stored(store.flags, cas, Expiry::NEVER, AccessTime::at(NOW), 0);
        let size = 28 + key.len() + 4 * store.flags as usize + value.len();
        expected.insert(key, (meta, value, size));
        while cache.maintainer.step(now) {}
    }
    assert!(contents(&cache) == expected);
    let finds = |key: &Vec<u8>| matches!(cache.peek(cache.key(key), NOW), Found::Hit { .. });
    assert!(expected.keys().all(finds));
}

#[test]
fn a_cas_of_any_length_is_kept_through_every_change() {
    let cache = cache(8);
    let values = [1, (1 << 39) - 1, 1 << 39, u64::MAX, 7, 1 << 40];
    for (len, flags) in [(0, 0), (19, 5), (3000, 0), (40_000, 5)] {
        let value = vec![b'v'; len];
        for (&stored, &invalidated) in
            values.iter().flat_map(|first| values.iter().map(move |next| (first, next)))
        {
            set(&cache, b"k", Store { flags, new_cas: Some(stored), ..Store::SET }, &value);
            assert_eq!(contents(&cache)[&b"k"[..]].0.cas, stored);
            let delete = Delete {
                invalidates: true,
                if_cas: Some(stored),
                new_cas: Some(invalidated),
                ..Delete::default()
            };
            assert_eq!(cache.delete(cache.key(b"k"), &delete, NOW).unwrap().status, Status::Done);
            let (meta, found, _) = contents(&cache).remove(&b"k"[..]).unwrap();
            assert_eq!((meta.cas, meta.flags, meta.marks.stale), (invalidated, flags, true));
            assert!(found == value);
        }
    }
}

#[test]
fn classes_follow_sizes_that_drift_and_an_item_may_outgrow_its_exact_chunk() {
    let cache = cache(8);
    for len in (900..1400).step_by(7).chain([40, 41, 42, 43, 44]) {
        for number in 0..3000 {
            set(&cache, format!("{number:05}").as_bytes(), Store::SET, &vec![len as u8; len]);
        }
        while cache.maintainer.step(NOW) {}
        assert!(contents(&cache).into_values().all(|(_, value, _)| value == vec![len as u8; len]));
    }
}
