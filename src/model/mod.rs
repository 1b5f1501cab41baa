//! Property tests: random steps on the cache, its flash tier and its restart file, against a map. What
//! takes sessions, as compression does, is left to `server::simulation`.
//!
//! The cache may forget an item whenever it could have run out of room. Whatever it does return
//! must be exactly what the map holds, and its invariants are checked after every step.

mod expected;
#[path = "../../tests/support/left_out.rs"]
mod left_out;
mod steps;
mod world;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use self::world::{Coverage, Setup, World};
use crate::flash::ReadMethod;

/// `SEED` and `CASES` in the environment widen the search. It goes on until it has been through what it is meant to, which
/// takes some seeds longer.
fn check(setup: Setup, restarts: bool, is_covered: fn(Coverage) -> bool) -> Coverage {
    const MOST_ROUNDS: u64 = 16;
    let from_environment = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let cases = from_environment("CASES").unwrap_or(6) as u32;
    let seed = from_environment("SEED").unwrap_or(1);
    let mut coverage = Coverage::default();
    for round in 0..MOST_ROUNDS {
        coverage += run_cases(setup, restarts, cases, seed ^ round << 32);
        if is_covered(coverage) {
            return coverage;
        }
    }
    panic!("it has not been through enough: {coverage:?}");
}

fn run_cases(setup: Setup, restarts: bool, cases: u32, seed: u64) -> Coverage {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_time: 5_000,
        ..Config::default()
    };
    let coverage = std::cell::Cell::new(Coverage::default());
    let result = TestRunner::new(config).run(
        &(any::<u64>(), prop::collection::vec(steps::step(restarts), 200..400)),
        |(seed, steps)| {
            let mut world = World::new(setup, seed);
            for step in &steps {
                world.take(step);
            }
            coverage.set([coverage.get(), world.finish()].into_iter().sum());
            Ok(())
        },
    );
    result.unwrap_or_else(|failure| panic!("{failure}"));
    coverage.get()
}

const SMALL: Setup = Setup {
    memory: 2 << 20,
    flash: 0,
    fault_rate: 0.0,
    read_method: ReadMethod::Threads,
    evicts: true,
    may_forget: true,
};

#[test]
fn with_room_to_spare_nothing_is_forgotten() {
    check(Setup { memory: 256 << 20, may_forget: false, ..SMALL }, true, |seen| {
        seen.hits > 100 && seen.interrupted_hits > 100 && seen.restarts > 0
    });
}

#[test]
fn eviction_page_moves_and_index_growth_change_nothing() {
    check(SMALL, false, |seen| {
        seen.hits > 100 && seen.evictions > 0 && seen.page_moves > 0 && seen.index_growths > 0
    });
}

#[test]
fn without_eviction_stores_are_refused_and_nothing_is_forgotten() {
    let coverage =
        check(Setup { evicts: false, may_forget: false, ..SMALL }, false, |seen| seen.refusals > 0);
    assert_eq!(coverage.evictions, 0);
}

fn check_flash(read_method: ReadMethod) {
    let coverage = check(Setup { flash: 4 << 20, read_method, ..SMALL }, true, |seen| {
        seen.flash_hits > 5 && seen.records_moved > 100 && seen.restarts > 0
    });
    assert_eq!(coverage.flash_faults, 0);
}

fn check_faulty_flash(read_method: ReadMethod) {
    check(Setup { flash: 2 << 20, fault_rate: 0.2, read_method, ..SMALL }, true, |seen| {
        seen.flash_hits > 0 && seen.records_moved > 0 && seen.flash_faults > 0
    });
}

#[test]
fn flash_compaction_and_restarts_bring_nothing_old_back() {
    check_flash(ReadMethod::Threads);
}

#[test]
fn nor_does_a_device_that_fails_and_corrupts() {
    check_faulty_flash(ReadMethod::Threads);
}

#[test]
fn nor_does_either_when_read_by_io_uring() {
    if left_out::has_io_uring("the model of flash that is read by a ring") {
        check_flash(ReadMethod::Ring);
        check_faulty_flash(ReadMethod::Ring);
    }
}
