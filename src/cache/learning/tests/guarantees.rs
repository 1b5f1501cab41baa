//! The guarantees, as properties of random mixes of families. `CASES` in the environment runs more mixes.

use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::application::{Application, Setup};
use super::reference::{LruList, SegmentedLru};
use crate::cache::origin::Origin;
use crate::cache::*;

/// How much more often than under the segmented LRU a family may miss.
const MARGIN: f64 = 0.02;

/// What a family's application does at each of its steps. Lags and sets of keys are shares of the cache.
#[derive(Clone, Copy, Debug)]
enum Habit {
    /// It writes what nobody reads.
    Flood,
    /// It reads each item once, when so much has been written since.
    Results { lag: f64 },
    /// It reads popular keys, and stores those that it misses.
    Rows,
    /// It rewrites the same keys, and seldom reads one.
    Heartbeats { keys: f64 },
}

#[derive(Clone, Debug)]
struct Family {
    name: &'static str,
    habit: Habit,
    size: usize,
    /// Its chance of a step in each tick, and the tick at which it starts.
    rate: f64,
    starts_at: u64,
    steps: u64,
    reads: u64,
    /// Ours, and the segmented LRU's.
    misses: [u64; 2],
}

impl Family {
    fn new(name: &'static str, habit: Habit, size: usize) -> Self {
        Self { name, habit, size, rate: 1.0, starts_at: 0, steps: 0, reads: 0, misses: [0; 2] }
    }
}

/// A cache and the two references, under the same traffic.
struct Trial {
    app: Application,
    families: Vec<Family>,
    segmented: SegmentedLru,
    plain: LruList,
    capacity: usize,
    /// The ages of the fills that were evicted since they were last looked at.
    evicted: Arc<Mutex<Vec<u64>>>,
    /// All evictions, and those under the floor.
    evictions: [u64; 2],
}

/// About what an item takes besides its value, and the share of the limit that is left for items.
const OVERHEAD: usize = 70;
const USABLE: f64 = 0.92;

impl Trial {
    fn new(setup: Setup, families: Vec<Family>) -> Self {
        let app = Application::new(setup);
        let evicted = Arc::<Mutex<Vec<u64>>>::default();
        let ages = evicted.clone();
        app.cache.set_eviction_watcher(move |item, now| {
            if item.queue().origin() == Origin::Fill {
                ages.lock().push(item.meta().accessed.age(now));
            }
        });
        let capacity = (app.cache.shards.memory_limit() as f64 * USABLE) as usize;
        let segmented = SegmentedLru::new(capacity);
        Self { app, families, segmented, plain: LruList::default(), capacity, evicted, evictions: [0; 2] }
    }

    fn use_in_lru(&mut self, key: u64, size: usize) {
        let millis = self.app.now().millis;
        self.plain.push(key, size + OVERHEAD, millis);
        while self.plain.pop_over(self.capacity).is_some() {}
        let lru_age = self.plain.oldest().map_or(0, |(_, _, used)| millis - used);
        for age in self.evicted.lock().drain(..) {
            self.evictions[0] += 1;
            // Both ages are in whole milliseconds.
            self.evictions[1] += u64::from((age + 1) * 4 < lru_age);
        }
    }

    fn write(&mut self, family: usize, number: u64) {
        let Family { name, size, .. } = self.families[family];
        self.app.write(name, number, size);
        self.segmented.write(key(family, number), size + OVERHEAD, self.app.now().millis);
        self.use_in_lru(key(family, number), size);
    }

    /// With `stores_miss`, each cache then gets the item if it lacked it.
    fn read(&mut self, family: usize, number: u64, stores_miss: bool) {
        let Family { name, size, .. } = self.families[family];
        let key = key(family, number);
        let hits = [self.app.read(name, number), self.segmented.read(key, self.app.now().millis)];
        if stores_miss && !hits[0] {
            self.app.write(name, number, size);
        }
        if stores_miss && !hits[1] {
            self.segmented.write(key, size + OVERHEAD, self.app.now().millis);
        }
        if self.plain.remove(key).is_some() || stores_miss {
            self.use_in_lru(key, size);
        }
        let family = &mut self.families[family];
        family.reads += 1;
        for (misses, is_hit) in family.misses.iter_mut().zip(hits) {
            *misses += u64::from(!is_hit);
        }
    }

    /// The ticks in which all families together write as much as the cache holds, or a little less.
    fn turnover(&self) -> f64 {
        let per_tick: f64 =
            self.families.iter().map(|family| family.rate * (family.size + OVERHEAD) as f64).sum();
        self.capacity as f64 / per_tick
    }

    fn step(&mut self, at: usize) {
        let Family { habit, size, rate, steps, .. } = self.families[at];
        self.families[at].steps += 1;
        let room = (self.capacity / (size + OVERHEAD)) as f64;
        match habit {
            Habit::Flood => self.write(at, steps),
            Habit::Results { lag } => {
                self.write(at, steps);
                if let Some(earlier) = steps.checked_sub((lag * self.turnover() * rate) as u64) {
                    self.read(at, earlier, false);
                }
            }
            Habit::Rows => {
                let row = self.app.zipf(4 * room as u64);
                self.read(at, row, true);
            }
            Habit::Heartbeats { keys } => {
                let keys = ((keys * self.turnover() * rate) as u64).max(1);
                self.write(at, steps % keys);
                if steps > keys && steps % 20 == 0 {
                    let number = self.app.rng.u64(..keys);
                    self.read(at, number, false);
                }
            }
        }
    }

    fn run(&mut self, turnovers: f64) {
        let turnover = self.turnover();
        for tick in 0..(turnovers * turnover) as u64 {
            for at in 0..self.families.len() {
                let Family { rate, starts_at, .. } = self.families[at];
                if tick >= starts_at * turnover as u64 && self.app.rng.f64() < rate {
                    self.step(at);
                }
            }
        }
    }
}

fn key(family: usize, number: u64) -> u64 {
    number << 8 | family as u64
}

/// Rows and a flood from the start, and up to three others that may start later. Most share a size.
fn random_mix(rng: &mut Rng) -> Vec<Family> {
    let usual_size = rng.usize(500..1500);
    let names = ["row", "export", "job", "token", "online"].into_iter().take(rng.usize(3..=5));
    let family = |(at, name)| {
        let habit = match (at, rng.u8(..5)) {
            (0, _) => Habit::Rows,
            (1, _) | (_, 0) => Habit::Flood,
            (_, 1) => Habit::Heartbeats { keys: 0.2 + rng.f64() * 0.4 },
            _ => Habit::Results { lag: 0.05 + rng.f64() * 0.55 },
        };
        let size = if rng.u8(..4) > 0 { usual_size } else { 100 << rng.u8(..6) };
        // The reference has no classes, so it would serve a new size at once, which memcached doesn't.
        let starts_at = if at < 2 || size != usual_size { 0 } else { rng.u64(..4) };
        Family {
            rate: if at < 2 { 0.3 + rng.f64() * 0.7 } else { 0.02f64.powf(rng.f64()) },
            starts_at,
            ..Family::new(name, habit, size)
        }
    };
    names.enumerate().map(family).collect()
}

fn check_random_mixes(setup: Setup) {
    let mut all_evictions = 0;
    for (case, seed) in setup.cases(4) {
        let mut trial = Trial::new(setup, random_mix(&mut Rng::with_seed(seed)));
        trial.run(7.0);
        let Trial { families, evictions: [evictions, early], .. } = &trial;
        let story = format!("case {case}: {early} of {evictions} under the floor, {families:?}");
        assert!(early * 100 <= *evictions + 1000, "{story}");
        for Family { name, reads, misses: [ours, theirs], .. } in families {
            assert!(*ours as f64 <= *theirs as f64 + *reads as f64 * MARGIN, "{name} in {story}");
        }
        trial.app.cache.check_invariants(trial.app.now());
        all_evictions += evictions;
    }
    assert!(all_evictions > 1000, "the floor was hardly tried");
}

#[test]
fn they_hold_with_one_shard() {
    check_random_mixes(Setup::DEFAULT);
}

#[test]
fn they_hold_with_many_shards() {
    check_random_mixes(Setup { megabytes: 32, shards: 4, requests_per_second: 100_000, ..Setup::DEFAULT });
}

#[test]
fn they_hold_at_a_million_requests_a_second() {
    check_random_mixes(Setup { megabytes: 32, requests_per_second: 1_000_000, ..Setup::DEFAULT });
}

#[test]
fn they_hold_at_a_low_rate() {
    check_random_mixes(Setup { megabytes: 8, requests_per_second: 200, ..Setup::DEFAULT });
}

/// Rows, and a flood of their size that has shown that it is never read.
fn flooded() -> Application {
    let mut app = Application::warmed(Setup::DEFAULT);
    for number in 0..4 * app.room {
        app.read_popular_row();
        app.write("export", number, app.size);
    }
    app
}

fn is_protected(app: &Application, prefix: &[u8]) -> bool {
    let families = app.cache.policy.family_stats(app.now());
    let has_prefix =
        |family: &&FamilyStats| family.pattern.as_ref().is_some_and(|pattern| *pattern.prefix == *prefix);
    families.iter().find(has_prefix).expect("it is a family").is_protected
}

#[test]
fn a_flood_that_starts_to_be_read_is_served_within_one_lru_age() {
    let mut app = flooded();
    assert!(!is_protected(&app, b"export:"));
    let lag = app.share(0.3, 0.4);
    let mut hits = Vec::new();
    for number in 4 * app.room..6 * app.room {
        app.read_popular_row();
        app.write("export", number, app.size);
        if number % 10 == 0 {
            hits.push(app.read("export", number - lag));
        }
    }
    // The LRU age is about 0.7 of the room.
    let later = &hits[hits.len() * 7 / 20..];
    assert!(later.iter().filter(|&&is_hit| !is_hit).count() * 50 <= later.len());
}

#[test]
fn a_flood_never_pushes_out_what_is_in_use_even_while_the_learner_is_late() {
    for learner_runs in [true, false] {
        let mut app = Application::warmed(Setup::DEFAULT);
        let sessions = app.room / 5;
        for number in 0..20 * sessions {
            app.read_through("session", number % sessions, app.size);
            app.read_popular_row();
        }
        if !learner_runs {
            app.stop_learning();
        }
        for number in 0..app.room * 3 / 2 {
            app.write("import", number, app.size);
            if number % 4 == 0 {
                app.read("session", number / 4 % sessions);
            }
        }
        let kept = (0..sessions).filter(|&number| app.holds("session", number)).count() as u64;
        assert!(kept >= sessions * 98 / 100, "{kept} of {sessions}, with the learner {learner_runs}");
    }
}

#[test]
fn a_few_items_of_an_unusual_size_outlive_the_lru_age() {
    let mut app = flooded();
    for number in 0..500 {
        app.write("token", number, 20);
    }
    for number in 4 * app.room..7 * app.room {
        app.read_popular_row();
        app.write("export", number, app.size);
    }
    assert!((0..500).all(|number| app.holds("token", number)));
}

#[test]
fn the_floor_holds_for_items_that_were_read_in_another_order_than_they_were_stored() {
    let flood = |name| Family::new(name, Habit::Flood, 1000);
    let mut trial = Trial::new(Setup::DEFAULT, vec![flood("page"), flood("export")]);
    let room = trial.turnover() as u64 * 2;
    let mut numbers: Vec<_> = (0..room * 9 / 10).collect();
    numbers.iter().for_each(|&number| trial.read(0, number, true));
    trial.app.rng.shuffle(&mut numbers);
    numbers.iter().for_each(|&number| trial.read(0, number, false));
    (0..room / 2).for_each(|number| trial.write(1, number));
    let [evictions, early] = trial.evictions;
    assert!(evictions > room / 4 && early * 100 <= evictions, "{early} of {evictions}");
}

#[test]
fn a_lowered_limit_keeps_what_lru_would() {
    let mut app = Application::warmed(Setup { megabytes: 32, shards: 2, ..Setup::DEFAULT });
    let mut numbers: Vec<_> = (0..app.room / 2).collect();
    for &number in &numbers {
        app.read_popular_row();
        app.write("page", number, app.size);
    }
    numbers.retain(|&number| app.holds("page", number));
    app.rng.shuffle(&mut numbers);
    for &number in &numbers {
        // The first fetch of a written item leaves its age.
        app.read("page", number);
        app.read("page", number);
    }
    app.cache.limit.set(8 << 20, app.now()).unwrap();
    while app.cache.maintainer.step(app.now()) {
        app.pass(1);
    }
    let newest = numbers.iter().rev().take(app.room as usize / 5);
    assert_eq!(newest.filter(|&&number| !app.holds("page", number)).count(), 0);
}
