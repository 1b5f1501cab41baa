//! The writers' side of the bargain, checked on one thread.

use std::ops::Range;

use super::search;
use crate::cache::table::SeenItem;
use crate::cache::*;

const MIB: usize = 1 << 20;
const NOW: Now = Now::from_millis(1_800_000_000_000);

fn see<'a>(cache: &'a Cache, name: &[u8]) -> Option<SeenItem<'a>> {
    let (shards, context) = (&*cache.shards, &cache.shards.context);
    let lead = search(shards, name, cache.key(name).hash)?;
    lead.sighting.item(
        name,
        shards.view(lead.shard),
        context.pool.racy_view(),
        context.flushes.generation(NOW),
    )
}

/// Where its chunk and its pieces are, and its CAS.
fn place(item: &SeenItem) -> (usize, Vec<Range<usize>>, u64) {
    (item.sighting.chunk, item.parts().into_iter().flatten().collect(), item.meta.cas)
}

/// Takes a step, and returns how many of these keys' items it has moved or removed.
fn count_changed(cache: &Cache, names: &[Vec<u8>], step: impl FnOnce()) -> usize {
    let seen = names.iter().filter_map(|name| see(cache, name).map(|item| (name, place(&item), item)));
    let seen: Vec<_> = seen.collect();
    step();
    let changed =
        seen.iter().filter(|(name, before, _)| see(cache, name).is_none_or(|item| place(&item) != *before));
    changed.inspect(|(_, _, item)| assert!(!item.is_current(), "a reader would trust what has gone")).count()
}

#[test]
fn no_item_moves_or_goes_while_its_version_stays() {
    let options =
        CacheOptions { memory: 6 * MIB, shards: Some(2), buckets_per_step: 1, ..CacheOptions::default() };
    let cache = Cache::new(options, None).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let names: Vec<_> = (0..1500).map(|number| format!("key:{number}").into_bytes()).collect();
    let set = |name: &[u8], len| _ = cache.store(cache.key(name), &Store::SET, vec![0; len][..].into(), NOW);
    let mut changed = [0; 4];
    for step in 0..4000 {
        let sample = &names[step % 10 * 150..][..150];
        let name = &names[rng.usize(..names.len())];
        // Each size gives way to the next, so that pages are compacted.
        let len = [900, 11_000, 300, 6500, 20_000][step / 800] + rng.usize(..20);
        changed[0] += count_changed(&cache, sample, || set(name, len));
        changed[1] += count_changed(&cache, sample, || _ = cache.maintainer.step(NOW));
    }
    cache.limit.set(4 * MIB, NOW).unwrap();
    let mut has_more = true;
    while has_more {
        changed[2] += count_changed(&cache, &names, || has_more = cache.limit.shrink(NOW));
    }
    cache.flush(Expiry::PAST, NOW);
    assert!(names.iter().all(|name| see(&cache, name).is_none()));
    names.iter().for_each(|name| set(name, 10));
    changed[3] = count_changed(&cache, &names, || {
        cache.flush(Expiry::PAST, NOW);
        cache.stats(NOW);
    });
    let events = cache.stats(NOW).events;
    assert!(changed.iter().all(|&count| count > 0), "{changed:?}");
    assert!(events.slab_reassign_rescues > 100 && events.slab_reassign_chunk_rescues > 100, "{events:?}");
}

#[test]
fn of_two_gets_that_overlap_only_one_is_the_first() {
    let cache = Cache::new(CacheOptions::default(), None).unwrap();
    let key = cache.key(b"key");
    cache.store(key, &Store::SET, b"v"[..].into(), NOW).unwrap();
    let mut readers = [0, 1].map(|seed| Reader::new(&cache, seed));
    let reads = readers.each_mut().map(|reader| reader.begin(key, &Fetch::GET, NOW).unwrap());
    assert!(reads.iter().all(|read| !read.hit.meta.marks.fetched));
    assert_eq!(reads.map(|read| read.finish(&mut [0]).is_some()), [true, false]);
}

#[test]
fn a_repeat_of_a_large_value_pins_its_pages_and_marks_nothing() {
    let cache = Cache::new(CacheOptions::default(), None).unwrap();
    let (key, mut reader) = (cache.key(b"key"), Reader::new(&cache, 0));
    cache.store(key, &Store::SET, [7; PAGE + 1][..].into(), NOW).unwrap();
    for millis in [0, 0, 0, 0, 500] {
        let (now, mut rest) = (Now::from_millis(NOW.millis + millis), [0]);
        let pin = reader.begin(key, &Fetch::GET, now).unwrap().finish(&mut rest).unwrap().pin.unwrap();
        assert_eq!((pin.byte_len(), rest), (PAGE, [7]));
    }
    assert_eq!(see(&cache, b"key").unwrap().meta.accessed, AccessTime::at(NOW));
}
