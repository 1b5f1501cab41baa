//! A restart file's records. A fuzzing build doesn't check the frames' checksums.
#![no_main]

use std::io::sink;
use std::sync::Arc;

use embercache::internals::cache::{Cache, CacheOptions, FlashLog, Now};
use embercache::internals::flash::fake::FakeDevice;
use embercache::internals::snapshot::{self, Clocks, RestartReader};

const FLASH: [&[u8]; 3] = [
    include_bytes!("../../tests/fixtures/flash-v1"),
    include_bytes!("../../tests/fixtures/flash-v2"),
    include_bytes!("../../tests/fixtures/flash-v3"),
];

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    for (version, flash) in (1..).zip(FLASH) {
        load(file, version, flash);
    }
});

fn load(file: &[u8], version: u32, flash: &[u8]) {
    // Shortly after the fixtures were written.
    let clocks = Clocks { now: Now::from_millis(1_800_000_100_000), wall_secs: 1_800_000_100 };
    let Ok(mut saved) = RestartReader::open(file, version, clocks) else { return };
    let device = FakeDevice::new(flash.len(), 0);
    device.state().bytes.copy_from_slice(flash);
    let (log, resumes) = device.open_log(saved.checkpoint()).expect("the device is sound");
    let mut options = CacheOptions { memory: 2 << 20, ..CacheOptions::default() };
    saved.configure(&mut options, resumes);
    let cache = Cache::new(options, Some(log as Arc<dyn FlashLog>)).expect("there is address space");
    let _ = saved.load(&cache, clocks.now);
    cache.maintain(clocks.now);
    cache.check_invariants(clocks.now);
    snapshot::save(sink(), &cache, None, clocks).expect("what was loaded can be saved");
}
