//! Restarts for tests and fuzz targets, through files that are memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::{Clocks, RestartReader, memory_file, new_cache};
use crate::cache::{Cache, CacheOptions, FlashLog, Now};

pub fn file_of(bytes: &[u8]) -> Arc<File> {
    let file = memory_file().expect("the system has memfds");
    file.write_all_at(bytes, 0).expect("there is memory");
    Arc::new(file)
}

/// As whichever version it says that it is.
pub fn open(file: &Arc<File>, clocks: Clocks) -> Result<RestartReader, String> {
    let mut version = [0; 4];
    file.read_exact_at(&mut version, 8).map_err(|error| error.to_string())?;
    RestartReader::open(file.clone(), u32::from_le_bytes(version), clocks)
}

/// A cache that is ready for `saved`, and lives in `backing_file`. `log` says whether it has been resumed.
pub fn cache_for(
    saved: Option<&mut RestartReader>,
    mut options: CacheOptions,
    backing_file: Option<&Arc<File>>,
    log: Option<(Arc<dyn FlashLog>, bool)>,
    now: Now,
) -> Cache {
    options.memory_ceiling =
        options.memory_ceiling.max(saved.as_ref().map_or(0, |saved| saved.address_space()));
    let pool = options.map_pool().expect("there is address space");
    new_cache(saved, (options, pool), backing_file, log, now)
}

/// The file that a cache lives in, or else a new one.
pub fn file_for(cache: &Cache) -> Arc<File> {
    cache.pool().file().map_or_else(|| file_of(&[]), |(backing_file, _)| backing_file)
}
