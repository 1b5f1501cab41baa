//! Saving a cache and loading it again, whole, damaged and under other settings.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use super::*;
use crate::cache::{
    self, Cache, CacheOptions, Expiry, Fetch, FlashLog, Found, Metadata, Store, Tuning, Wait,
};
use crate::flash::Log;
use crate::flash::fake::FakeDevice;

mod fixtures;

const SAVED_AT: u32 = 1_800_000_000;
const NOW: Now = Now::from_millis(SAVED_AT as u64 * 1000);

fn clocks(server_secs: u32, wall_secs: u32) -> Clocks {
    let [now, wall] = [server_secs, wall_secs].map(|secs| Now::from_millis(u64::from(secs) * 1000));
    Clocks { now, wall }
}

fn set(cache: &Cache, key: &str, value: &[u8], exptime: i64) {
    let store = Store { expiry: Expiry::from_exptime(exptime, NOW), ..Store::SET };
    cache.store(cache.key(key.as_bytes()), &store, value.into(), NOW).unwrap();
}

fn plain_value(cache: &Cache, item: &cache::Item) -> Vec<u8> {
    if !item.is_compressed() {
        return item.parts().collect::<Vec<_>>().concat();
    }
    let mut codec = cache.compression.codec(0);
    let mut job = codec.begin_decompressing(item);
    codec.decompress(&mut job).unwrap()
}

fn get(cache: &Cache, log: Option<&Log>, key: &str, now: Now) -> Option<(Metadata, Vec<u8>)> {
    let mut found = None;
    loop {
        let keep = |_, item: cache::Item| found = Some((item.meta(), plain_value(cache, &item)));
        match (cache.fetch(cache.key(key.as_bytes()), &Fetch::GET, now, keep), log) {
            (Err(Wait::Flash(entry)), Some(log)) => {
                let bytes = log.read(entry.location)?;
                let record = log.record(&bytes, entry.location.position);
                cache.on_flash.restore(entry, record, cache::Stay::UntilEvicted, now).unwrap();
            }
            (result, _) => return found.filter(|_| matches!(result, Ok(Found::Hit { .. }))),
        }
    }
}

fn value_of(cache: &Cache, key: impl ToString) -> Option<Vec<u8>> {
    get(cache, None, &key.to_string(), NOW).map(|(_, value)| value)
}

/// Whether the cache lives in its restart file.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    InFile,
    Apart,
}

const PLACES: [Place; 2] = [Place::InFile, Place::Apart];

fn saved_at(clocks: Clocks, place: Place, fill: impl FnOnce(&Cache)) -> Arc<File> {
    let file = testbed::file_of(&[]);
    let backing_file = (place == Place::InFile).then_some(&file);
    let cache = testbed::cache_for(None, CacheOptions::default(), backing_file, None, clocks.now);
    fill(&cache);
    save(&file, &cache, None, clocks).unwrap();
    file
}

fn saved(place: Place, fill: impl FnOnce(&Cache)) -> Arc<File> {
    saved_at(Clocks::agreeing(NOW), place, fill)
}

struct Restarted {
    cache: Cache,
    loaded: Loaded,
    result: Result<(), String>,
    now: Now,
}

fn load_at(
    clocks: Clocks,
    file: &Arc<File>,
    place: Place,
    options: CacheOptions,
) -> Result<Restarted, String> {
    let mut saved = testbed::open(file, clocks)?;
    let now = Now::from_millis(clocks.now.millis.saturating_add_signed(saved.clock_lead()));
    let cache =
        testbed::cache_for(Some(&mut saved), options, (place == Place::InFile).then_some(file), None, now);
    let (loaded, result) = saved.load(&cache, now);
    cache.check_invariants(now);
    Ok(Restarted { cache, loaded, result, now })
}

fn load(file: &Arc<File>, place: Place, options: CacheOptions) -> Result<Restarted, String> {
    load_at(Clocks::agreeing(NOW), file, place, options)
}

fn sized_value(number: usize) -> Vec<u8> {
    vec![number as u8; number % 100 * 300]
}

fn fill_with_all_sizes(cache: &Cache) {
    (0..200).for_each(|number| set(cache, &number.to_string(), &sized_value(number), 0));
}

/// How many of those are held. None may have another value.
fn count_all_sizes(cache: &Cache) -> usize {
    let is_held = |&number: &usize| {
        value_of(cache, number).inspect(|held| assert!(*held == sized_value(number))).is_some()
    };
    (0..200).filter(is_held).count()
}

#[test]
fn every_change_of_settings_keeps_every_item_and_only_a_mismatch_converts() {
    let changes: [(fn(&mut CacheOptions), _); 10] = [
        (|_| {}, None),
        (|options| options.memory *= 8, Some("-m or -t calls for other shards")),
        (|options| options.threads = 1, None),
        (|options| options.max_item_size *= 2, None),
        (|options| options.memory /= 4, Some("-m or -t calls for other shards")),
        (|options| options.growth_factor = 1.25, Some("-f or -n has changed")),
        (|options| options.hash_power = Some(18), Some("the index's size has changed")),
        (|options| options.max_item_size /= 2, None),
        (|options| options.uses_cas = false, Some("-C has changed")),
        (|options| options.keeps_unexpiring = true, Some("expirezero_does_not_evict has changed")),
    ];
    for (change, conversion) in changes {
        for (before, after) in PLACES.into_iter().flat_map(|before| PLACES.map(|after| (before, after))) {
            let mut options = CacheOptions { seed: [7; 16], ..CacheOptions::default() };
            change(&mut options);
            let Restarted { cache, loaded, result, now } =
                load(&saved(before, fill_with_all_sizes), after, options).unwrap();
            assert_eq!((result, loaded.conversion, loaded.left_out), (Ok(()), conversion, 0));
            assert_eq!(cache.pool().is_all_in_file(), after == Place::InFile);
            assert_eq!(count_all_sizes(&cache), 200);
            while cache.maintainer.step(now) {}
            cache.check_invariants(now);
            assert_eq!(count_all_sizes(&cache), 200);
        }
    }
}

#[test]
fn a_file_that_is_memory_gives_up_what_the_cache_does_not_live_in() {
    let megabytes = |file: &File| (file.metadata().unwrap().blocks() * 512) >> 20;
    let fill = |cache: &Cache| (0..400).for_each(|number| set(cache, &number.to_string(), &[1; 50_000], 0));
    let file = saved(Place::Apart, fill);
    assert_eq!(megabytes(&file), 19);
    assert!(load(&file, Place::Apart, CacheOptions::default()).is_ok() && megabytes(&file) == 0);

    let file = saved(Place::InFile, fill);
    let Restarted { cache, now, .. } = load(&file, Place::InFile, CacheOptions::default()).unwrap();
    cache.limit.set(8 << 20, now).unwrap();
    while cache.maintainer.step(now) {}
    assert_eq!(megabytes(&file), 8);
}

#[test]
fn lifetimes_run_on_while_the_server_is_down_even_if_the_wall_clock_was_stepped() {
    for stepped_by in [0, 500] {
        let after = |downtime: i64| {
            let file = saved_at(clocks(SAVED_AT, SAVED_AT + stepped_by), Place::InFile, |cache| {
                set(cache, "k", b"v", 100);
                cache.flush(Expiry(SAVED_AT + 60), NOW);
            });
            let secs = (i64::from(SAVED_AT + stepped_by) + downtime) as u32;
            let Restarted { cache, now, .. } =
                load_at(clocks(secs, secs), &file, Place::InFile, CacheOptions::default())?;
            let lifetime = get(&cache, None, "k", now).map(|(meta, _)| meta.expiry.remaining(now).unwrap());
            Ok::<_, String>((lifetime, cache.images.pending_flush(now).remaining(now)))
        };
        assert_eq!(after(30), Ok((Some(70), Some(30))));
        assert_eq!(after(60), Ok((None, None)));
        assert!(after(-10).unwrap_err().contains("clock has gone back"));
    }
}

#[test]
fn an_item_that_had_expired_stays_so_when_the_old_clock_was_a_little_ahead() {
    let now = clocks(SAVED_AT + 1, 0).now;
    let wall = Now::from_millis(now.millis - 900);
    let file = saved_at(Clocks { now, wall }, Place::InFile, |cache| set(cache, "k", b"v", 1));
    let restarted = load_at(Clocks::agreeing(wall), &file, Place::InFile, CacheOptions::default()).unwrap();
    assert_eq!((restarted.now, restarted.loaded.conversion), (now, None));
    assert!(get(&restarted.cache, None, "k", restarted.now).is_none());
}

#[test]
fn access_times_are_right_after_months_on_a_shelf() {
    const DAY: u32 = 24 * 60 * 60;
    for days in [6, 30, 100] {
        let file = saved(Place::Apart, |cache| set(cache, "k", b"v", 0));
        let later = clocks(SAVED_AT + days * DAY, SAVED_AT + days * DAY);
        let Restarted { cache, now, .. } =
            load_at(later, &file, Place::Apart, CacheOptions::default()).unwrap();
        assert_eq!(get(&cache, None, "k", now).unwrap().0.accessed.age_secs(now), days * DAY);
    }
}

#[test]
fn when_less_fits_the_items_in_use_and_the_newest_stay() {
    let file = saved(Place::InFile, |cache| {
        (0..20_000).for_each(|number| set(cache, &number.to_string(), &[b'v'; 1000], 0));
        assert!((0..1000).all(|turn| value_of(cache, turn % 500).is_some()));
    });
    let small = CacheOptions {
        memory: 4 << 20,
        tuning: Tuning { evicts: false, ..Tuning::default() },
        ..CacheOptions::default()
    };
    let Restarted { cache, loaded, .. } = load(&file, Place::InFile, small).unwrap();
    let held = |keys: std::ops::Range<u32>| keys.filter(|number| value_of(&cache, number).is_some()).count();
    assert_eq!((held(0..500), held(500..10_000), held(19_000..20_000)), (500, 0, 1000));
    assert!(loaded.held.in_ram > 3500 && loaded.held.in_ram + loaded.left_out == 20_000, "{loaded:?}");
}

#[test]
fn a_reserve_keeps_its_items_through_a_restart_even_if_it_is_new_and_less_fits() {
    let options = |memory: usize, bytes: usize| {
        let reserves = (bytes > 0).then(|| cache::Reserve { prefix: b"sess:"[..].into(), bytes });
        CacheOptions { memory, reserves: reserves.into_iter().collect(), ..CacheOptions::default() }
    };
    let mut file = saved(Place::InFile, |cache| {
        let len = |number| if number < 2 { 900_000 } else { 400 };
        (0..2000).for_each(|number| set(cache, &format!("sess:{number}"), &vec![0; len(number)], 0));
        (0..20_000).for_each(|number| set(cache, &number.to_string(), &[0; 1000], 0));
    });
    for (bytes, is_converted) in [(3 << 20, true), (4 << 20, false), (0, true)] {
        let Restarted { cache, loaded, now, .. } =
            load(&file, Place::Apart, options(8 << 20, bytes)).unwrap();
        assert_eq!(loaded.conversion.is_some(), is_converted);
        let peek = |number| cache.peek(cache.key(format!("sess:{number}").as_bytes()), now);
        assert!((0..2000).all(|number| matches!(peek(number), Found::Hit { .. })));
        file = testbed::file_of(&[]);
        save(&file, &cache, None, Clocks::agreeing(now)).unwrap();
    }
}

#[test]
fn damage_anywhere_loses_items_and_changes_none() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut partial_loads = 0;
    for round in 0..120 {
        let file = saved(PLACES[round % 2], fill_with_all_sizes);
        let header::Offsets { catalog, pages } = header::read_offsets(&file).unwrap();
        let len = file.metadata().unwrap().len();
        let place =
            [rng.u64(12..28), catalog + rng.u64(..15_000), rng.u64(pages..len)][round % 3].min(len - 1);
        if round % 5 == 0 {
            file.set_len(place).unwrap();
        } else {
            let mut byte = [0];
            file.read_exact_at(&mut byte, place).unwrap();
            file.write_all_at(&[byte[0] ^ 1 << rng.u8(..8)], place).unwrap();
        }
        let options = CacheOptions { growth_factor: [1.08, 1.25][rng.usize(..2)], ..CacheOptions::default() };
        let Ok(Restarted { cache, result, .. }) = load(&file, PLACES[rng.usize(..2)], options) else {
            continue;
        };
        let held = count_all_sizes(&cache);
        assert_eq!(result.is_ok(), held == 200);
        partial_loads += usize::from((1..200).contains(&held));
    }
    assert!(partial_loads > 20);
}

#[test]
fn a_save_that_is_cut_short_keeps_its_share_of_the_items() {
    let file = saved(Place::Apart, |cache| {
        (0..100_000).for_each(|number| set(cache, &number.to_string(), b"value", 0))
    });
    let pages = header::read_offsets(&file).unwrap().pages;
    file.set_len(pages + (file.metadata().unwrap().len() - pages) * 4 / 5).unwrap();
    let Restarted { loaded, result, .. } = load(&file, Place::Apart, CacheOptions::default()).unwrap();
    assert_eq!(result, Err("1 of its 4 shards are lost: it is cut short".into()));
    assert!(loaded.held.in_ram.abs_diff(75_000) < 1000);
}

#[test]
fn families_come_through() {
    let prefixes = |cache: &Cache| -> Vec<_> {
        cache.policy.family_stats(NOW).into_iter().filter_map(|family| Some(family.pattern?.prefix)).collect()
    };
    for growth_factor in [1.08, 1.25] {
        let mut before = Vec::new();
        let file = saved(Place::InFile, |cache| {
            (0..5000).for_each(|number| set(cache, &format!("user:profile:{number}"), b"value", 0));
            cache.policy.learn(Now::from_millis(NOW.millis + 10_000));
            before = prefixes(cache);
        });
        let restarted =
            load(&file, Place::InFile, CacheOptions { growth_factor, ..CacheOptions::default() }).unwrap();
        assert!(!before.is_empty() && prefixes(&restarted.cache) == before);
    }
}
