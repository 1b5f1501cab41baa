//! What is promised for written items, with keys that no shape tells apart. `CASES` in the environment runs more mixes.

use std::collections::VecDeque;

use super::application::{Application, Setup, Step, TOUCH};
use super::reference::SegmentedLru;
use crate::cache::learning::SlabClass;
use crate::cache::origin::Origin;
use crate::cache::table::layout::nominal_size;
use crate::cache::*;

const HASHED: Setup = Setup { hashes_keys: true, ..Setup::DEFAULT };

/// Of an unread item's way through memcached's queue. That is its time there too, unless the traffic changes meanwhile.
const PROMISED: f64 = 0.75;

/// A cache beside memcached's segmented LRU, with values of one size.
struct Trial {
    app: Application,
    model: SegmentedLru,
    footprint: usize,
    /// The carts that the model still has, oldest first: each one's number, when it was written, and when ours was last seen.
    /// Both go by the length that the model's queue has had.
    carts: VecDeque<(u64, u64, u64)>,
    checked: u64,
    early: u64,
}

fn id(family: &str, number: u64) -> u64 {
    number << 8 | u64::from(family.as_bytes()[0])
}

impl Trial {
    fn new(setup: Setup) -> Self {
        let app = Application::new(setup);
        let size = nominal_size(32, 0, app.size);
        let footprint = SlabClass::of(size).footprint(size) as usize;
        let model = SegmentedLru::new(app.cache.shards.memory_limit());
        Self { app, model, footprint, carts: VecDeque::new(), checked: 0, early: 0 }
    }

    fn write(&mut self, family: &str, number: u64) {
        self.app.write(family, number, self.app.size);
        self.model.write(id(family, number), self.footprint, self.app.now().millis);
    }

    fn read_through(&mut self, family: &str, number: u64) {
        self.app.read_through(family, number, self.app.size);
        if !self.model.read(id(family, number), self.app.now().millis) {
            self.model.write(id(family, number), self.footprint, self.app.now().millis);
        }
    }

    /// Judges each cart when the model evicts it.
    fn check_carts(&mut self) {
        let now = self.model.queued();
        for (number, _, seen) in &mut self.carts {
            *seen = if self.app.holds("cart", *number) { now } else { *seen };
        }
        while let Some((_, written, seen)) =
            self.carts.pop_front_if(|cart| !self.model.has(id("cart", cart.0)))
        {
            self.checked += 1;
            self.early += u64::from(((seen - written) as f64) < (now - written) as f64 * PROMISED);
        }
    }

    /// Rows, unread writes and a crawler, at rates that change with each call, and a few carts.
    fn run(&mut self, numbers: std::ops::Range<u64>) {
        let [rows, flood, crawler] = [(); 3].map(|()| self.app.rng.f64());
        for number in numbers {
            if self.app.rng.f64() < rows {
                let row = (self.app.rng.f64().powi(3) * 2.0 * self.app.room as f64) as u64;
                self.read_through("row", row);
            }
            if self.app.rng.f64() < flood {
                self.write("flood", number);
            }
            if self.app.rng.f64() < crawler {
                self.read_through("page", number);
            }
            if number % (self.app.room / 100) == 0 {
                self.write("cart", number);
                let now = self.model.queued();
                self.carts.push_back((number, now, now));
                self.check_carts();
            }
        }
    }
}

/// `change` is done between the phases of traffic.
fn check_carts(setup: Setup, cases: u64, change: fn(&mut Application)) {
    let (mut all_checked, mut all_early) = (0, 0);
    for (case, seed) in setup.cases(cases) {
        let mut trial = Trial::new(setup);
        trial.app.rng.seed(seed);
        let phase = 2 * trial.app.room;
        for at in 0..3 {
            trial.run(at * phase..(at + 1) * phase);
            change(&mut trial.app);
        }
        let Trial { checked, early, .. } = trial;
        assert!(checked > 100 && early * 20 <= checked, "case {case}: {early} of {checked} went early");
        all_checked += checked;
        all_early += early;
    }
    // Items that go early go together, so one case says little of the share.
    assert!(all_early * 50 <= all_checked, "{all_early} of {all_checked} went early");
}

#[test]
fn each_is_kept_with_one_shard() {
    check_carts(HASHED, 2, |_| {});
}

#[test]
fn each_is_kept_with_many_shards_at_a_million_requests_a_second() {
    check_carts(Setup { megabytes: 32, shards: 4, requests_per_second: 1_000_000, ..HASHED }, 2, |_| {});
}

#[test]
fn each_is_kept_at_ten_requests_a_second() {
    check_carts(Setup { requests_per_second: 10, ..HASHED }, 1, |_| {});
}

#[test]
fn each_is_kept_when_the_learner_starts_afresh() {
    check_carts(HASHED, 2, Application::restart_learner);
}

/// Full of rows.
fn full(setup: Setup) -> Application {
    let mut app = Application::warmed(setup);
    (0..4 * app.room).for_each(|_| app.read_popular_row());
    (0..app.room / 4).for_each(|number| app.read_through("more", number, app.size));
    app
}

#[test]
fn an_import_of_another_size_evicts_itself() {
    for (shards, stops_learning) in [(1, false), (4, false), (1, true)] {
        let mut app = full(Setup { megabytes: 32, shards, ..HASHED });
        let (rows, tokens) = (app.room / 2, app.room / 10);
        (0..2 * rows).for_each(|number| app.read_through("row", number % rows, app.size));
        (0..tokens).for_each(|number| app.write("token", number, app.size));
        if stops_learning {
            app.stop_learning();
        }
        (0..5000).for_each(|number| app.write("import", number, 20_000));
        let lost = |family, count| (0..count).filter(|&number| !app.holds(family, number)).count();
        let (tokens_lost, rows_lost) = (lost("token", tokens), lost("row", rows) as u64);
        assert!(
            tokens_lost == 0 && rows_lost * 200 <= rows,
            "{tokens_lost}, {rows_lost}: {shards} shards, {stops_learning}"
        );
        assert!(app.holds("import", 4999));
    }
}

#[test]
fn rows_in_use_outlast_unread_writes_of_many_sizes_and_those_that_are_touched() {
    let floods: [fn(&mut Application, u64); 3] = [
        |app, number| {
            if number % 100 == 0 {
                app.write("dump", number, 190_000);
            }
        },
        |app, number| {
            app.write("event", number, (2500.0 * 30f64.powf(number as f64 % 100.0 / 100.0)) as usize)
        },
        |app, number| {
            if number % 4 == 0 {
                app.write("trace", number, app.size);
                app.touch("trace", number.saturating_sub(400));
            }
        },
    ];
    for (case, flood) in floods.into_iter().enumerate() {
        let mut app = Application::warmed(Setup { megabytes: 32, requests_per_second: 100_000, ..HASHED });
        let rows = app.room / 2;
        app.steps(4, |app, number| {
            flood(app, number);
            let row = app.rng.u64(..rows);
            app.read_through("row", row, app.size);
        });
        assert!(app.miss_ratio() < 0.05, "case {case}: {}", app.miss_ratio());
    }
}

/// The share of the cache that values of 20 KB get within two turnovers, if one is written and `also` is done at each step.
fn share_of_large(mut app: Application, also: fn(&mut Application, u64)) -> f64 {
    let fitting = app.cache.shards.memory_limit() as u64 / 20_000;
    for number in 0..2 * fitting {
        app.write("large", number, 20_000);
        also(&mut app, number);
    }
    (0..2 * fitting).filter(|&number| app.holds("large", number)).count() as f64 / fitting as f64
}

#[test]
fn memory_moves_at_once_to_a_size_that_is_read_and_from_one_that_turns_over_unread() {
    let setup = Setup { megabytes: 32, ..HASHED };
    assert!(share_of_large(full(setup), |_, _| {}) < 0.2);
    let collect = |app: &mut Application, number: u64| _ = app.read("large", number.saturating_sub(500));
    assert!(share_of_large(full(setup), collect) > 0.6);
    let mut flooded = Application::new(setup);
    (0..4 * flooded.room).for_each(|number| flooded.write("log", number, flooded.size));
    (0..flooded.room / 2).for_each(|number| flooded.write("batch", number, 300));
    assert!((0..flooded.room / 2).all(|number| flooded.holds("batch", number)));
    assert!(share_of_large(flooded, |_, _| {}) > 0.4);
}

#[test]
fn only_the_answer_to_a_fetch_that_missed_is_a_fill() {
    let get: Step = |app, key| _ = app.fetch(key, Fetch::GET);
    let touch: Step = |app, key| _ = app.fetch(key, TOUCH);
    let lease: Step = |app, key| {
        let lease = Some(Lease { create: Some(Expiry::NEVER), ..Lease::default() });
        app.fetch(key, Fetch { lease, ..Fetch::GET });
    };
    let set: Step = |app, key| _ = app.store(key, Store::SET, b"1");
    let add: Step = |app, key| _ = app.store(key, Store { mode: Mode::Add, ..Store::SET }, b"1");
    let append: Step = |app, key| _ = app.store(key, Store { mode: Mode::Append, ..Store::SET }, b"1");
    let incr: Step = |app, key| _ = app.arithmetic(key);
    let delete: Step = |app, key| _ = app.cache.delete(app.cache.key(key), &Delete::default(), app.now());
    let fills: &[&[Step]] = &[&[get, set], &[get, add, get], &[lease, set], &[get, set, get, get, add]];
    let written: &[&[Step]] = &[
        &[set, get, get],
        &[add],
        &[touch, set],
        &[incr, add],
        &[set, get, delete, set],
        &[get, set, delete, set],
        &[get, set, set],
        &[get, set, touch],
        &[get, set, append],
        &[get, set, incr],
        &[lease, set, set],
    ];
    let app = Application::new(HASHED);
    for (cases, origin) in [(fills, Origin::Fill), (written, Origin::Written)] {
        for (number, steps) in cases.iter().enumerate() {
            let name = format!("{origin:?} {number}");
            steps.iter().for_each(|step| step(&app, name.as_bytes()));
            let queue = app.fetch(name.as_bytes(), Fetch::GET).expect(&name);
            assert!(queue.origin() == origin && !Queue::IN_USE.contains(&queue), "{name} is in {queue:?}");
        }
    }
}
