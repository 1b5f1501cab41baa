//! Clients in all three dialects race on a few keys while the server reorganises itself beneath
//! them. What they saw must fit one order of events per key, in which an item may vanish but never
//! return. [`unlocked`] races the gets that take no lock, on the engine itself.
//!
//! `SEED` varies the synthetic workload, and `LINEARIZABILITY_SECONDS` makes the run longer.

#[path = "../support/mod.rs"]
mod support;

mod checker;
mod filler;
mod model;
mod operator;
mod planted;
mod racer;
mod unlocked;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use filler::Filler;
use model::Event;
use racer::{Key, Race, Racer};
use support::{Client, Dialect, Server, Stats, env_or, left_out};

const FLAGS: &str = "-m 8 -t 4";
/// With eight shards, which an operator merges and splits.
const SHARDED: &str = "-m 128 -t 4";
const RACERS: usize = 6;
const UPGRADES: usize = 8;
/// A run goes on until it has covered everything, and fails if that takes this much extra time.
const OVERTIME: Duration = Duration::from_secs(90);

#[test]
fn histories_in_ram_are_linearizable() {
    check(&Server::start(FLAGS), &[("evictions", 1000)]);
}

#[test]
fn histories_across_flash_and_a_ring_are_linearizable() {
    if left_out::has_io_uring("histories across flash and a ring") {
        check_with_flash("io_uring");
    }
}

#[test]
fn histories_across_flash_and_reader_threads_are_linearizable() {
    check_with_flash("threads");
}

#[test]
fn histories_of_compressed_values_are_linearizable_across_retraining() {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let flash = format!("ext_path={}:16m,ext_wbuf_size=1", directory.path().join("flash").display());
    let server = Server::with("-m 4 -t 4 -o compress -o").arg(flash).start();
    check(
        &server,
        &[("values_expanded", 1000), ("dictionaries_adopted", 2), ("items_recoded", 10), ("get_extstore", 5)],
    );
    assert_eq!(server.client().stats("compression").number("values_damaged"), 0);
}

#[test]
fn histories_across_shards_flushes_prefixes_and_limits_are_linearizable() {
    check(&Server::start(SHARDED), &[("cmd_flush", 2), ("cmd_delete_prefix", 2), ("evictions", 1)]);
}

#[test]
fn so_are_they_with_flash_and_compression() {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let flash = format!("compress,ext_path={}:64m,ext_wbuf_size=1", directory.path().join("flash").display());
    let server = Server::with(SHARDED).arg("-o").arg(flash).start();
    check(&server, &[("cmd_flush", 2), ("cmd_delete_prefix", 2), ("extstore_objects_written", 1000)]);
}

#[test]
fn histories_across_upgrades_are_linearizable() {
    check_with(&Server::start(FLAGS), &[("evictions", 1000)], UPGRADES);
}

#[test]
fn so_are_they_in_a_file_on_tmpfs_with_flash_and_compression() {
    let [memory, disk] =
        ["/dev/shm", env!("CARGO_TARGET_TMPDIR")].map(|place| tempfile::tempdir_in(place).unwrap());
    let flash = format!("compress,ext_path={}:32m,ext_wbuf_size=1", disk.path().join("flash").display());
    let server = Server::with(FLAGS)
        .arg("-o")
        .arg(flash)
        .arg("-e")
        .arg(memory.path().join("state").display().to_string());
    check_with(&server.start(), &[("extstore_objects_written", 1000), ("values_expanded", 100)], UPGRADES);
}

fn check_with_flash(io: &str) {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let flash =
        format!("ext_path={}:32m,ext_wbuf_size=1,ext_io={io}", directory.path().join("flash").display());
    let server = Server::with(FLAGS).flags("-o ext_compact_under=16,ext_max_frag=0.1 -o").arg(flash).start();
    assert_eq!(&server.client().stats("flash")["io"], io);
    // The filler reads nothing, so every read from flash is part of a checked history.
    check(
        &server,
        &[("extstore_objects_written", 1000), ("extstore_compact_rescues", 1000), ("get_extstore", 30)],
    );
}

/// Races until each stat in `goals` has risen by that much, and checks every key's history.
fn check(server: &Server, goals: &[(&str, u64)]) {
    check_with(server, goals, 0);
}

/// Each of the upgrades starts the stats again.
fn check_with(server: &Server, goals: &[(&str, u64)], upgrades: usize) {
    let seed = env_or("SEED", 1);
    println!("SEED={seed}");
    let goals = [goals, &[("slabs_moved", 1), ("hash_bytes", 1), ("crawler_items_checked", 1)]].concat();
    let (events, wipes) = record(server, seed, &goals, upgrades);

    // A server that forgot everything at once would be linearizable too.
    let outcomes: BTreeSet<_> = events.iter().map(|(_, event)| event.operation.outcome()).collect();
    assert_eq!(outcomes.len(), model::OUTCOMES, "only these outcomes were seen: {outcomes:?}");

    let mut histories = BTreeMap::<Key, Vec<Event>>::new();
    println!("{} operations", events.len());
    for (key, event) in events {
        histories.entry(key).or_default().push(event);
    }
    for (key, mut history) in histories {
        let covering = wipes.iter().filter(|(prefix, _)| key.to_string().starts_with(prefix));
        history.extend(covering.map(|(_, wipe)| wipe.clone()));
        if let Err(violation) = checker::check(&history) {
            panic!("{key} is not linearizable: {violation}");
        }
    }
}

fn record(
    server: &Server,
    seed: u64,
    goals: &[(&str, u64)],
    upgrades: usize,
) -> (Vec<(Key, Event)>, operator::Wipes) {
    let shortest = Duration::from_secs(env_or("LINEARIZABILITY_SECONDS", 3));
    let mut race = Race::default();
    race.uses_text = &server.client().stats("compression")["status"] == "on";
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut racer = |id| Racer::new(id, server.client().speaking(Dialect::ALL[id % 3]), &race, rng.fork());
    let mut observer = server.client();
    let before = all_stats(&mut observer);
    let is_sharded = before.number("shards") > 1;

    thread::scope(|scope| {
        let _finish = Finish(&race);
        let mut threads: Vec<_> =
            (0..RACERS).map(&mut racer).map(|racer| scope.spawn(|| racer.run())).collect();
        let filler = Filler::new(server.client(), racer(RACERS), &race, seed);
        threads.push(scope.spawn(|| filler.run()));
        let operate = || operator::run(RACERS + 1, server.client(), &race, fastrand::Rng::with_seed(seed));
        let operator = is_sharded.then(|| scope.spawn(operate));
        let is_operated = || {
            operator.as_ref().is_none_or(|thread| thread.is_finished() || race.reshardings.load(SeqCst) >= 8)
        };

        let (start, mut unmet) = (Instant::now(), goals.to_vec());
        let unfinished = |unmet: &[_]| {
            !unmet.is_empty()
                || start.elapsed() < shortest
                || !race.is_long_enough()
                || !is_operated()
                || server.loads() < upgrades
        };
        // A thread that ends early has panicked, which joining it reports.
        while unfinished(&unmet) && !threads.iter().any(|thread| thread.is_finished()) {
            assert!(start.elapsed() < shortest + OVERTIME, "out of time; still to rise: {unmet:?}");
            thread::sleep(Duration::from_millis(50));
            if server.loads() < upgrades && observer.stat("cmd_set") > 2000 {
                server.upgrade();
            }
            // Left alone, the crawler would find that most items are evicted before they are due.
            let reply = observer.ask("lru_crawler crawl all");
            assert!(reply == "OK" || reply.starts_with("BUSY"), "{reply}");
            let now = all_stats(&mut observer);
            unmet.retain(|&(name, rise)| now.number(name) < before.number(name) + rise);
        }
        race.over.store(true, SeqCst);
        let events = threads.into_iter().flat_map(|thread| thread.join().expect("a client failed")).collect();
        (events, operator.map(|thread| thread.join().expect("the operator failed")).unwrap_or_default())
    })
}

fn all_stats(client: &mut Client) -> Stats {
    Stats(["", "compression", "embercache"].into_iter().flat_map(|group| client.stats(group).0).collect())
}

/// Ends the race on drop, so that a failed assertion doesn't wait for the clients for ever.
struct Finish<'a>(&'a Race);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.over.store(true, SeqCst);
    }
}
