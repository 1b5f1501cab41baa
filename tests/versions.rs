//! Every order in which a reader and writers can run the sequence locks, and every value that a weakly ordered CPU could
//! show them, by `loom`. Relaxed atomics stand for the bytes of an item.

#[path = "../src/cache/table/versions.rs"]
mod versions;

use std::sync::Arc;

use loom::sync::atomic::Ordering::Relaxed;
use loom::sync::atomic::{AtomicU64, AtomicUsize};
use loom::sync::{Mutex, atomic};
use loom::thread;
use versions::Versions;

const TAG: u8 = 7;

/// An index of one entry, and two chunks of two words. A value is the same number in both words.
#[derive(Default)]
struct Shard {
    lock: Mutex<()>,
    versions: Versions,
    entry: AtomicUsize,
    chunks: [[AtomicU64; 2]; 2],
}

impl Shard {
    fn write(&self, chunk: usize, value: u64) {
        self.chunks[chunk].iter().for_each(|word| word.store(value, Relaxed));
    }

    fn read(&self) -> Option<[u64; 2]> {
        let stamp = self.versions.begin_read(TAG)?;
        let words = self.chunks[self.entry.load(Relaxed)].each_ref().map(|word| word.load(Relaxed));
        self.versions.is_current(stamp).then_some(words)
    }
}

/// The key starts with the value 0. Each writer has a thread, and the reader may get nothing but the values that are `allowed`.
fn check(writers: &'static [fn(&Shard)], allowed: &'static [u64]) {
    loom::model(move || {
        let shard = Arc::new(Shard::default());
        let spawn = |&write: &fn(&Shard)| {
            let shard = shard.clone();
            thread::spawn(move || {
                let _locked = shard.lock.lock().unwrap();
                write(&shard);
            })
        };
        let threads: Vec<_> = writers.iter().map(spawn).collect();
        if let Some([first, second]) = shard.read() {
            assert!(first == second && allowed.contains(&first), "a wrong value was trusted");
        }
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert!(shard.read().is_some() && !shard.versions.is_changing(TAG), "a change never ended");
    });
}

fn overwrite<const VALUE: u64>(shard: &Shard) {
    let _change = shard.versions.change(TAG);
    shard.write(0, VALUE);
}

#[test]
fn overwrites_in_place_are_seen_whole_or_not_at_all() {
    check(&[overwrite::<1>, overwrite::<2>], &[0, 1, 2]);
}

#[test]
fn a_chunk_that_has_gone_to_another_key_is_not_trusted() {
    fn replace_and_reuse(shard: &Shard) {
        shard.write(1, 1);
        let change = shard.versions.change(TAG);
        shard.entry.store(1, Relaxed);
        drop(change);
        shard.write(0, 99);
    }
    check(&[replace_and_reuse], &[0, 1]);
}

#[test]
fn a_change_within_another_does_not_end_it() {
    fn write_in_two_steps(shard: &Shard) {
        let _change = shard.versions.change(TAG);
        shard.write(0, 99);
        drop(shard.versions.change_all());
        shard.write(0, 1);
    }
    check(&[write_in_two_steps], &[0, 1]);
}

#[test]
fn a_change_of_all_stripes_covers_every_key() {
    fn overwrite_all(shard: &Shard) {
        let _change = shard.versions.change_all();
        shard.write(0, 1);
    }
    check(&[overwrite_all], &[0, 1]);
}

#[test]
#[should_panic = "a wrong value was trusted"]
fn a_writer_that_leaves_the_version_alone_is_caught() {
    check(&[|shard| shard.write(0, 1)], &[0, 1]);
}
