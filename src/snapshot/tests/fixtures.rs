//! The files of every format version open whole.

use super::*;

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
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
    open_whole("restart-v1", "flash-v1");
}

/// Their regions are out of order in the places, with gaps between them, and have records that were moved or
/// read.
#[test]
fn the_version_2_files_open_whole() {
    open_whole("restart-v2", "flash-v2");
}

/// Their values are compressed, with and without a dictionary. The cache that opens them doesn't compress.
#[test]
fn the_version_3_files_open_whole() {
    open_whole("restart-v3", "flash-v3");
}

/// An image, whose tables a cache with the same settings adopts. Its flash file is still of version 3.
#[test]
fn the_version_4_files_open_whole() {
    assert_eq!(open_whole("restart-v4", "flash-of-restart-v4"), [None, Some("-f or -n has changed")]);
}

/// The two halves of its flash file are in the other order, and it has a limit that keeps the items.
#[test]
fn the_version_5_files_open_whole() {
    assert_eq!(open_whole("restart-v5", "flash-of-restart-v5"), [None, Some("-f or -n has changed")]);
}

/// With the usual classes and with others. Returns why each load has had to convert an image.
fn open_whole(restart: &str, flash: &str) -> [Option<&'static str>; 2] {
    [(1.08, Place::Apart), (1.25, Place::InFile)].map(|(growth_factor, place)| {
        open_whole_with(&fixture(restart), &fixture(flash), growth_factor, place)
    })
}

fn open_whole_with(restart: &[u8], flash: &[u8], growth_factor: f64, place: Place) -> Option<&'static str> {
    // The images were saved with this reserve, in one shard.
    let reserves = vec![cache::Reserve { prefix: b"item:5"[..].into(), bytes: 1 << 20 }];
    let options = CacheOptions { growth_factor, reserves, shards: Some(1), ..CacheOptions::default() };
    let at = clocks(SAVED_AT + 100, SAVED_AT + 100);
    let file = testbed::file_of(restart);
    let device = FakeDevice::new(flash.len(), 0);
    device.state().bytes.copy_from_slice(flash);

    let mut saved = testbed::open(&file, at).unwrap();
    let (log, resumes) = device.open_log(saved.checkpoint()).unwrap();
    assert!(resumes && !device.open_log(saved.checkpoint()).unwrap().1, "a checkpoint works exactly once");
    let backing_file = (place == Place::InFile).then_some(&file);
    let resumed = Some((log.clone() as Arc<dyn FlashLog>, resumes));
    let cache = testbed::cache_for(Some(&mut saved), options, backing_file, resumed, at.now);
    let (Loaded { held, left_out, conversion }, result) = saved.load(&cache, at.now);
    assert!(result.is_ok() && held.in_ram > 10 && held.on_flash > 10, "{held:?}");
    assert_eq!(left_out, 0);
    assert_eq!(cache.images.pending_flush(at.now), Expiry(SAVED_AT + 5000));
    cache.check_invariants(at.now);
    for (number, (key, store, value)) in (0..FIXTURE_ITEMS).map(fixture_item).enumerate() {
        let item = get(&cache, Some(&log), &key, at.now)
            .map(|(meta, value)| (meta.flags, meta.expiry, Some(meta.cas), meta.marks.stale, value));
        let stored = (store.flags, store.expiry, store.new_cas, number % 10 == 1, value);
        assert!(item == (number != 4).then_some(stored), "{key}");
    }
    conversion
}

#[test]
fn a_file_is_locked_and_loaded_only_once() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("restart");
    std::fs::write(&path, fixture("restart-v3")).unwrap();
    let file = RestartFile::open(&path).unwrap();
    assert_eq!(file.version().unwrap(), Ok(3));
    file.mark_used().unwrap();
    assert!(RestartFile::open(&path).is_err(), "it is locked");
    drop(file);
    assert!(RestartFile::open(&path).unwrap().version().unwrap().unwrap_err().contains("didn't save"));
}
