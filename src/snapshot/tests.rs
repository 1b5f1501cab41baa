//! Saving a cache and loading it again, whole, damaged and under other settings.

use std::sync::Arc;

use super::*;
use crate::cache::{Fetch, FlashLog, Found, Store, Tuning, Wait};
use crate::flash::Log;
use crate::flash::fake::FakeDevice;

const SAVED_AT: u32 = 1_800_000_000;

fn clocks(server_secs: u32, wall_secs: u32) -> Clocks {
    Clocks { now: Now::from_millis(u64::from(server_secs) * 1000), wall_secs }
}

fn set(cache: &Cache, key: &str, value: &[u8], exptime: i64) {
    let now = clocks(SAVED_AT, SAVED_AT).now;
    let store = Store { expiry: Expiry::from_exptime(exptime, now), ..Store::SET };
    cache.store(cache.key(key.as_bytes()), &store, value.into(), now).unwrap();
}

fn plain_value(cache: &Cache, item: &cache::Item) -> Vec<u8> {
    if !item.is_compressed() {
        return item.parts().collect::<Vec<_>>().concat();
    }
    let mut codec = cache.compression().codec(0);
    let mut job = codec.begin_decompressing(item);
    codec.decompress(&mut job).unwrap()
}

fn get(cache: &Cache, log: Option<&Log>, key: &str, now: Now) -> Option<(Metadata, Vec<u8>)> {
    let mut item = None;
    loop {
        let keep = |hit: cache::Hit| item = Some((hit.item.meta(), plain_value(cache, &hit.item)));
        match (cache.fetch(cache.key(key.as_bytes()), &Fetch::GET, now, keep), log) {
            (Err(Wait::Flash(entry)), Some(log)) => {
                cache
                    .restore(
                        entry,
                        log.record(&log.read(entry.location)?, entry.location.position),
                        crate::cache::Stay::UntilEvicted,
                        now,
                    )
                    .unwrap();
            }
            (found, _) => return item.filter(|_| matches!(found, Ok(Found::Hit { .. }))),
        }
    }
}

fn saved(fill: impl FnOnce(&Cache)) -> Vec<u8> {
    let cache = Cache::new(CacheOptions::default(), None).unwrap();
    let mut file = Vec::new();
    fill(&cache);
    save(&mut file, &cache, None, clocks(SAVED_AT, SAVED_AT + 500)).unwrap();
    file
}

fn load(file: &[u8], options: CacheOptions, clocks: Clocks) -> Result<(Cache, Result<(), String>), String> {
    let saved = RestartReader::open(file, VERSION, clocks)?;
    let cache = Cache::new(options, None).unwrap();
    let (_, result) = saved.load(&cache, clocks.now);
    Ok((cache, result))
}

#[test]
fn lifetimes_run_on_while_the_server_is_down_even_if_the_wall_clock_was_stepped() {
    // The wall clock was stepped 500 seconds ahead while the server ran.
    let file = saved(|cache| {
        set(cache, "k", b"v", 100);
        cache.flush(Expiry(SAVED_AT + 60), clocks(SAVED_AT, 0).now);
    });
    let after = |downtime: i64| {
        let secs = (i64::from(SAVED_AT) + 500 + downtime) as u32;
        let (clocks, (cache, _)) =
            (clocks(secs, secs), load(&file, CacheOptions::default(), clocks(secs, secs))?);
        let lifetime =
            get(&cache, None, "k", clocks.now).map(|(meta, _)| meta.expiry.remaining(clocks.now).unwrap());
        Ok::<_, String>((lifetime, cache.pending_flush(clocks.now).remaining(clocks.now)))
    };
    assert_eq!(after(30), Ok((Some(70), Some(30))));
    assert_eq!(after(60), Ok((None, None)));
    assert!(after(-10).unwrap_err().contains("clock has gone back"));
}

#[test]
fn when_less_fits_the_items_that_were_read_and_the_newest_stay() {
    let at = clocks(SAVED_AT, SAVED_AT + 500);
    let value = [b'v'; 1000];
    let file = saved(|cache| {
        for number in 0..20_000 {
            set(cache, &number.to_string(), &value, 0);
        }
        for number in 0..500 {
            assert!(get(cache, None, &number.to_string(), at.now).is_some());
        }
    });
    let small = CacheOptions {
        memory: 4 << 20,
        tuning: Tuning { evicts: false, ..Tuning::default() },
        ..CacheOptions::default()
    };
    let (cache, _) = load(&file, small, at).unwrap();
    let held = |keys: std::ops::Range<u32>| {
        keys.filter(|number| get(&cache, None, &number.to_string(), at.now).is_some()).count()
    };
    assert_eq!((held(0..500), held(500..10_000), held(19_000..20_000)), (500, 0, 1000));
}

#[test]
fn damage_anywhere_loses_items_and_changes_none() {
    let at = clocks(SAVED_AT, SAVED_AT + 500);
    let mut rng = fastrand::Rng::with_seed(1);
    let value = |number: usize| vec![number as u8; number * 300];
    let file = saved(|cache| (0..100).for_each(|number| set(cache, &number.to_string(), &value(number), 0)));
    for round in 0..40 {
        let mut damaged = file.clone();
        let location = rng.usize(..file.len());
        if round % 2 == 0 {
            damaged.truncate(location)
        } else {
            damaged[location] ^= 1 << rng.u8(..8)
        }
        let Ok((cache, result)) = load(&damaged, CacheOptions::default(), at) else { continue };
        assert!(result.is_err());
        assert!((0..100).all(|number| {
            get(&cache, None, &number.to_string(), at.now).is_none_or(|(_, held)| held == value(number))
        }));
    }
}

/// What the fixtures hold. They are never rewritten: a later format adds new ones.
fn fixture_item(number: usize) -> (String, Store, Vec<u8>) {
    let expiry = if number.is_multiple_of(2) { Expiry::NEVER } else { Expiry(SAVED_AT + 1000) };
    let store = Store { flags: number as u32, expiry, new_cas: Some(7000 + number as u64), ..Store::SET };
    let value = (0..[0, 90, 2500, 17_000][number % 4]).map(|at| (at * 7 + number) as u8).collect();
    (format!("{}:{number}", if number == 4 { "gone" } else { "item" }), store, value)
}

const FIXTURE_ITEMS: usize = 60;

#[test]
fn the_version_1_files_open_whole() {
    open_whole(
        include_bytes!("../../tests/fixtures/restart-v1"),
        include_bytes!("../../tests/fixtures/flash-v1"),
    );
}

/// Their regions are out of order in the places, with gaps between them, and have records that were moved or
/// read.
#[test]
fn the_version_2_files_open_whole() {
    open_whole(
        include_bytes!("../../tests/fixtures/restart-v2"),
        include_bytes!("../../tests/fixtures/flash-v2"),
    );
}

/// Their values are compressed, with and without a dictionary. The cache that opens them doesn't compress.
#[test]
fn the_version_3_files_open_whole() {
    open_whole(
        include_bytes!("../../tests/fixtures/restart-v3"),
        include_bytes!("../../tests/fixtures/flash-v3"),
    );
}

fn open_whole(restart: &[u8], flash: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let at = clocks(SAVED_AT + 100, SAVED_AT + 100);
    let path = folder.path().join("restart");
    std::fs::write(&path, restart).unwrap();
    let file = RestartFile::open(&path).unwrap();
    let device = FakeDevice::new(flash.len(), 0);
    let mut options = CacheOptions::default();
    device.state().bytes.copy_from_slice(flash);

    let Contents::Saved { reader: contents, version } = file.contents().unwrap() else {
        panic!("it was saved")
    };
    let mut saved = RestartReader::open(contents, version, at).unwrap();
    file.mark_used().unwrap();
    let (log, resumes) = device.open_log(saved.checkpoint()).unwrap();
    assert!(resumes && !device.open_log(saved.checkpoint()).unwrap().1, "a checkpoint works exactly once");
    saved.configure(&mut options, resumes);
    let cache = Cache::new(options, Some(log.clone() as Arc<dyn FlashLog>)).unwrap();
    let (Loaded { held, left_out }, result) = saved.load(&cache, at.now);
    assert!(result.is_ok() && held.in_ram > 10 && held.on_flash > 10, "{held:?}");
    assert_eq!(left_out, 0);
    assert_eq!(cache.pending_flush(at.now), Expiry(SAVED_AT + 5000));
    for (number, (key, store, value)) in (0..FIXTURE_ITEMS).map(fixture_item).enumerate() {
        let item = get(&cache, Some(&log), &key, at.now)
            .map(|(meta, value)| (meta.flags, meta.expiry, Some(meta.cas), meta.marks.stale, value));
        assert!(
            item == (number != 4).then_some((
                store.flags,
                store.expiry,
                store.new_cas,
                number % 10 == 1,
                value
            )),
            "{key}"
        );
    }
    assert!(RestartFile::open(&path).is_err(), "it is locked");
    drop(file);
    let file = RestartFile::open(&path).unwrap();
    assert!(matches!(
        file.contents(),
        Ok(Contents::Unusable("an earlier start was cut short while loading it"))
    ));
}
