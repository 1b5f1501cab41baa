//! The restart file: what a stop leaves for the next start.
//!
//! It is whole only once the server has stopped taking requests, and made unusable before the next one takes any. So
//! whatever can be read from it is current, even if a part is missing.
//!
//! A server [saves](mod@save) an *image*: the cache's pages as they are, and a *catalog* of what each is for. On tmpfs the cache
//! lives in the file, so the pages are there already. Otherwise it lives in a memfd, so that an upgrade can always hand
//! over the same image without copying it. Older releases and
//! [`export`] write a *stream* of items instead. [`load`] reads both.

mod export;
mod file;
mod format;
mod frames;
mod header;
mod image;
mod load;
mod loading;
mod memory;
mod pages;
mod progress;
mod save;
mod stream;
#[cfg(any(test, feature = "internals"))]
pub mod testbed;
#[cfg(test)]
mod tests;

use crate::cache::{Cache, Now};

pub use self::export::RestartWriter;
pub use self::file::{RestartFile, ensure_replaceable};
pub use self::format::CAS_LIMIT;
pub use self::header::VERSION;
pub use self::load::{Loaded, RestartReader, new_cache};
pub use self::memory::{is_same, memory_file, named_memory_file};
pub use self::save::{hand_over, hand_over_file, save};

/// The server's clock and the system's, at one moment.
#[derive(Clone, Copy)]
pub struct Clocks {
    pub now: Now,
    pub wall: Now,
}

impl Clocks {
    /// For two servers that go by the same clock.
    pub fn agreeing(now: Now) -> Self {
        Self { now, wall: now }
    }
}

/// How many items a save or a load has dealt with.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct ItemCounts {
    pub in_ram: u64,
    pub on_flash: u64,
}

impl ItemCounts {
    fn in_cache(cache: &Cache, now: Now) -> Self {
        let stats = cache.stats(now);
        Self { in_ram: stats.sum(|class| class.item_count()), on_flash: stats.on_flash.only_on_flash() }
    }

    fn sum(&self) -> u64 {
        self.in_ram + self.on_flash
    }
}
