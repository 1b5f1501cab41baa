//! A restart file's records. A fuzzing build doesn't check the frames' checksums.
#![no_main]

use std::sync::Arc;

use embercache::internals::cache::{CacheOptions, FlashLog, Now};
use embercache::internals::flash::fake::FakeDevice;
use embercache::internals::snapshot::{self, Clocks, testbed};

const FLASH: [&[u8]; 3] = [
    include_bytes!("../../tests/fixtures/flash-v1"),
    include_bytes!("../../tests/fixtures/flash-v2"),
    include_bytes!("../../tests/fixtures/flash-v3"),
];

libfuzzer_sys::fuzz_target!(|frames: &[u8]| {
    for (version, flash) in (1u32..).zip(FLASH) {
        load(&[b"EMBERSAV", &version.to_le_bytes()[..], frames].concat(), flash);
    }
});

fn load(file: &[u8], flash: &[u8]) {
    // Shortly after the fixtures were written.
    let now = Now::from_millis(1_800_000_100_000);
    let Ok(mut saved) = testbed::open(&testbed::file_of(file), Clocks::agreeing(now)) else { return };
    let device = FakeDevice::new(flash.len(), 0);
    device.state().bytes.copy_from_slice(flash);
    let (log, resumes) = device.open_log(saved.checkpoint()).expect("the device is sound");
    let options = CacheOptions { memory: 2 << 20, ..CacheOptions::default() };
    let cache =
        testbed::cache_for(Some(&mut saved), options, None, Some((log as Arc<dyn FlashLog>, resumes)), now);
    let _ = saved.load(&cache, now);
    cache.maintainer.step(now);
    cache.check_invariants(now);
    snapshot::save(&testbed::file_of(&[]), &cache, None, Clocks::agreeing(now))
        .expect("what was loaded can be saved");
}
