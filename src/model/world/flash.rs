//! The steps that drive the flash tier: its reads, its writes and its compaction.

use super::World;
use crate::cache::*;
use crate::flash::{AlignedBuffer, CompactionOptions, ReadMethod, ReadRing};

impl World {
    pub(super) fn read(&self, entry: FlashEntry) -> Option<AlignedBuffer> {
        let (_, log) = self.flash.as_ref()?;
        match self.setup.read_method {
            ReadMethod::Ring => ReadRing::new(log.clone()).unwrap().read(entry.location),
            ReadMethod::Threads => log.read(entry.location),
        }
    }

    pub(super) fn restore(&mut self, entry: FlashEntry, read: Option<AlignedBuffer>) {
        let record = read
            .as_ref()
            .zip(self.flash.as_ref())
            .and_then(|(bytes, (_, log))| log.record(bytes, entry.location.position));
        match self.cache.on_flash.restore(entry, record, crate::cache::Stay::UntilEvicted, self.now()) {
            Ok(()) => {}
            Err(NoMemory) if self.pins.is_empty() => self.cache.on_flash.forget(entry, self.now()),
            Err(NoMemory) => self.unpin(),
        }
    }

    pub(super) fn supersede(&mut self) {
        if self.flash.is_none() {
            return;
        }
        // A key that has never been read leaves RAM as soon as the fillers do.
        let key = format!("k-{}", self.fillers).into_bytes();
        let first_filler = self.fillers;
        for _ in 0..2 {
            self.expected.catch_up(self.now());
            let value = self.random_bytes(5000);
            self.store(&key, &Store::SET, &value);
            for _ in 0..200 {
                self.millis += 5;
                if self.cache.on_flash.flash_entry(self.cache.key(&key).hash, self.now()).is_none() {
                    self.fill(16_000, 5000, Expiry::NEVER);
                }
            }
        }
        for filler in (first_filler..self.fillers).filter(|filler| filler % 4 > 0) {
            let filler = format!("filler:{filler}");
            let _ = self.cache.delete(self.cache.key(filler.as_bytes()), &Delete::default(), self.now());
        }
        self.expected.catch_up(self.now());
        self.compact(500);
        self.fetch(&key, None, false);
    }

    pub(super) fn compact(&mut self, steps: usize) {
        let Some((_, log)) = &self.flash else { return };
        // Eager, so that the few keys that are checked are often among those that it moves.
        let options = CompactionOptions {
            compact_under: Some(usize::MAX),
            max_fragmentation: 0.1,
            ..CompactionOptions::default()
        };
        for _ in 0..steps {
            if !self.compactor.step(log, &self.cache, options, Now::from_millis(self.millis)) {
                log.write_next();
            }
        }
    }

    pub(super) fn write_segments(&self) {
        while self.flash.as_ref().is_some_and(|(_, log)| log.write_next()) {}
    }
}
