//! The policy on synthetic patterns of use, beside plain LRU. `SEED` in the environment varies them, and
//! `--nocapture` shows the miss ratios.

mod application;
mod guarantees;
mod patterns;
mod reference;
mod written;

use self::application::{Application, LOOK, Setup, Step, TOUCH};
use self::patterns::*;
use crate::cache::*;

/// How much more often than LRU a pattern may miss.
const MARGIN: f64 = 0.02;

fn miss_ratio(setup: Setup, pattern: Pattern) -> f64 {
    let mut app = Application::warmed(setup);
    pattern(&mut app);
    app.cache.check_invariants(app.now());
    app.miss_ratio()
}

/// `share` is how many of LRU's misses may remain.
#[track_caller]
fn assert_misses(setup: Setup, pattern: Pattern, share: f64) {
    let learned = miss_ratio(setup, pattern);
    let lru = miss_ratio(Setup { is_flat: true, ..setup }, pattern);
    println!("{}: {learned:.3}, LRU {lru:.3}", std::thread::current().name().unwrap_or_default());
    assert!(learned <= lru * share + MARGIN, "{learned:.3} against LRU's {lru:.3}, with {setup:?}");
}

macro_rules! beside_lru {
    ($($pattern:ident: $share:literal,)*) => {
        mod beside_lru {
            $(#[test]
            fn $pattern() {
                super::assert_misses(super::Setup::DEFAULT, super::$pattern, $share);
            })*
        }
    };
}

beside_lru! {
    read_once_soon: 1.0,
    read_once_late: 0.0,
    read_once_beside_rows: 0.7,
    read_once_too_late_beside_rows: 1.0,
    read_once_late_beside_rows: 1.0,
    read_once_at_any_time: 1.0,
    read_in_batches_beside_rows: 1.0,
    rare_tokens_beside_rows: 1.0,
    new_working_set: 1.0,
    drifting_popularity: 1.0,
    sessions: 1.0,
    timeline: 1.0,
    bursts: 1.0,
    uniform: 1.0,
    rows_of_many_sizes: 0.9,
    scan: 0.85,
    reading_scan: 1.0,
    short_lived_flood: 0.85,
    large_among_small: 0.4,
    large_beside_popular_small: 1.0,
    small_among_large: 0.1,
    counters: 1.0,
}

#[test]
fn as_fills_unread_writes_give_way_to_rows() {
    let setup = Setup { protects_written: false, ..Setup::DEFAULT };
    assert_misses(setup, read_once_too_late_beside_rows, 0.9);
    assert_misses(setup, scan, 0.62);
}

fn assert_learns(setup: Setup) {
    assert!(miss_ratio(setup, read_once_late) < MARGIN && miss_ratio(setup, new_working_set) < MARGIN);
    assert_misses(setup, scan, 0.85);
}

#[test]
fn it_learns_at_ten_requests_a_second() {
    assert_learns(Setup { requests_per_second: 10, megabytes: 8, ..Setup::DEFAULT });
}

#[test]
fn it_learns_at_a_million_requests_a_second() {
    assert_learns(Setup { requests_per_second: 1_000_000, megabytes: 32, ..Setup::DEFAULT });
}

#[test]
fn it_learns_with_many_shards() {
    assert_learns(Setup { megabytes: 32, shards: 8, ..Setup::DEFAULT });
}

#[test]
fn with_no_room_to_learn_in_it_is_as_good_as_lru() {
    let tiny = Setup { megabytes: 3, ..Setup::DEFAULT };
    assert!(!Application::new(tiny).cache.policy.sizing().has_sample);
    for pattern in [read_once_late, sessions, scan] {
        assert_misses(tiny, pattern, 1.0);
    }
}

#[test]
fn until_something_is_read_the_oldest_items_go_whatever_their_size() {
    let mut app = Application::new(Setup::DEFAULT);
    // No size is so rare that it is kept for that.
    let size = |number: u64| [500, 500, 1000, 1000, 1500, 2500, 5500][number as usize % 7];
    for number in 0..20_000 {
        app.write("a", number, size(number));
    }
    let held = |numbers: std::ops::Range<u64>| numbers.filter(|&number| app.holds("a", number)).count();
    assert_eq!((held(0..9000), held(14_000..20_000)), (0, 6000));
}

#[test]
fn flat_mode_evicts_in_the_exact_order_of_use() {
    let mut app = Application::new(Setup { is_flat: true, ..Setup::DEFAULT });
    for number in 0..10_000 {
        app.write("a", number, 1000);
    }
    for number in (0..10_000).rev() {
        app.read("a", number);
    }
    for number in 0..10_000 {
        app.write("b", number, 1000);
    }
    let held = (0..10_000).take_while(|&number| app.holds("a", number)).count() as u64;
    assert!((3000..7000).contains(&held) && (held..10_000).all(|number| !app.holds("a", number)));
}

#[test]
fn every_use_counts_unless_it_asks_not_to() {
    let uses: [(Step, bool); 7] = [
        (|app, key| _ = app.fetch(key, Fetch::GET), true),
        (|app, key| _ = app.fetch(key, TOUCH), true),
        (|app, key| _ = app.arithmetic(key), true),
        (|app, key| _ = app.store(key, Store { mode: Mode::Append, ..Store::SET }, b""), true),
        (|app, key| _ = app.store(key, Store { mode: Mode::Add, ..Store::SET }, b""), true),
        (|app, key| _ = app.store(key, Store { if_cas: Some(0), ..Store::SET }, b""), true),
        (|app, key| _ = app.fetch(key, LOOK), false),
    ];
    for (number, (apply, counts)) in uses.into_iter().enumerate() {
        let mut app = Application::new(Setup { megabytes: 8, ..Setup::DEFAULT });
        app.store(b"used", Store::SET, b"1");
        for filler in 0..30_000 {
            app.write("filler", filler, 1000);
            // Alone in its size, it would be kept whether it was used or not.
            (2 * filler..2 * filler + 2).for_each(|small| app.write("s", small, 1));
            if filler % 3000 == 0 {
                apply(&app, b"used");
            }
        }
        assert_eq!(app.fetch(b"used", Fetch::GET).is_some(), counts, "use {number}");
    }
}

#[test]
fn the_sizing_curve_tells_what_caches_of_those_sizes_get() {
    let usual = Setup { megabytes: 32, ..Setup::DEFAULT };
    for pattern in [scan, uniform, timeline] {
        let hit_ratio = |percent: u32| {
            let mut app = Application::new(Setup { percent: percent as usize, ..usual });
            pattern(&mut app);
            (1.0 - app.miss_ratio(), app.cache.policy.sizing().hit_ratios)
        };
        let runs = SIZING_PERCENTS.map(hit_ratio);
        let real = runs.map(|(real, _)| real);
        let predicted = runs[SIZING_PERCENTS.iter().position(|&percent| percent == 100).unwrap()].1.unwrap();
        println!("{real:.3?} against {predicted:.3?}");
        assert!(
            real.iter().zip(predicted).all(|(real, predicted)| (real - f64::from(predicted)).abs() < 0.05)
        );
    }
}

#[test]
fn a_sample_that_starts_in_a_full_cache_tells_no_curve_until_it_is_right() {
    for times_the_room in [0.7, 3.0] {
        let mut app = Application::new(Setup { megabytes: 32, ..Setup::DEFAULT });
        let rows = (app.room as f64 * times_the_room) as u64;
        let read_some = |app: &mut Application| {
            for _ in 0..rows / 8 {
                let (number, size) = (app.rng.u64(..rows), app.size);
                app.read_through("row", number, size);
            }
            app.cache.policy.sizing().hit_ratios
        };
        let steady = (0..120).filter_map(|_| read_some(&mut app)).last().unwrap();
        app.restart_learner();
        let told: Vec<_> = (0..160).filter_map(|_| read_some(&mut app)).collect();
        let is_right =
            |ratios: &[f32; 5]| ratios.iter().zip(steady).all(|(told, steady)| (told - steady).abs() < 0.1);
        assert!(
            told.len() > 30 && told.iter().all(is_right),
            "{steady:?} against {:?}",
            told.iter().find(|told| !is_right(told)).ok_or(told.len())
        );
    }
}

#[test]
fn there_is_no_curve_until_there_is_enough_to_go_on() {
    let mut app = Application::new(Setup::DEFAULT);
    for number in 0..20_000 {
        app.write("a", number, 1000);
    }
    for number in 0..100 {
        app.read("a", number);
    }
    app.pass(2000);
    let sizing = app.cache.policy.sizing();
    assert!(sizing.has_sample && sizing.sampled_keys > 500 && sizing.hit_ratios.is_none(), "{sizing:?}");
}

#[test]
fn the_policy_takes_two_percent_of_any_limit_at_most() {
    for (megabytes, threads) in [(8, 4), (64, 4), (100, 1), (1024, 64), (1 << 20, 4)] {
        let options = CacheOptions { memory: megabytes << 20, threads, ..CacheOptions::default() };
        let cache = Cache::new(options, None).unwrap();
        let now = Now::from_millis(0);
        let policy = cache.stats(now).policy as usize;
        assert!(
            policy > 0 && policy <= cache.shards.memory_limit() / 50,
            "{policy} bytes of {megabytes} MiB"
        );
    }
}
