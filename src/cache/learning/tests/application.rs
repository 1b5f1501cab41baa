//! A client of a cache, with a clock that each request moves.

use crate::cache::*;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The size that the pattern is made for, and the share of it that the cache has.
    pub megabytes: usize,
    pub percent: usize,
    pub shards: usize,
    pub requests_per_second: u64,
    pub is_flat: bool,
    pub protects_written: bool,
    /// Keys are hashes, which no shape tells apart.
    pub hashes_keys: bool,
}

impl Setup {
    pub const DEFAULT: Self = Self {
        megabytes: 16,
        percent: 100,
        shards: 1,
        requests_per_second: 20_000,
        is_flat: false,
        protects_written: true,
        hashes_keys: false,
    };

    /// The number and the seed of each random case. There are `usual` of them, unless `CASES` is set.
    pub fn cases(self, usual: u64) -> impl Iterator<Item = (u64, u64)> {
        let seed = from_environment("SEED", 1) << 32 | self.requests_per_second << 8;
        (0..from_environment("CASES", usual)).map(move |case| (case, seed | case))
    }
}

pub struct Application {
    pub cache: Cache,
    pub rng: fastrand::Rng,
    /// The usual size of a value, and about how many such values fit.
    pub size: usize,
    pub room: u64,
    setup: Setup,
    micros: u64,
    learns_at: u64,
    reads: u64,
    misses: u64,
}

static FILLER: [u8; 200_000] = [b'1'; _];

pub const TOUCH: Fetch = Fetch { wants_value: false, touch: Some(Expiry::NEVER), ..Fetch::GET };
pub const LOOK: Fetch = Fetch { bumps: false, ..Fetch::GET };

/// One command on a key.
pub type Step = fn(&Application, &[u8]);

fn from_environment(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

impl Application {
    fn name(&self, family: &str, number: u64) -> Vec<u8> {
        let plain = [family.as_bytes(), b":", itoa::Buffer::new().format(number).as_bytes()].concat();
        if !self.setup.hashes_keys {
            return plain;
        }
        let digest = u128::from_le_bytes(openssl::sha::sha1(&plain)[..16].try_into().unwrap());
        format!("{digest:032x}").into_bytes()
    }

    pub fn new(setup: Setup) -> Self {
        let mut rng = fastrand::Rng::with_seed(from_environment("SEED", 1));
        let options = CacheOptions {
            memory: (setup.megabytes << 20) * setup.percent / 100,
            shards: Some(setup.shards),
            seed: rng.u128(..).to_le_bytes(),
            tuning: Tuning {
                segmented: !setup.is_flat,
                protects_written: setup.protects_written,
                ..Tuning::default()
            },
            ..CacheOptions::default()
        };
        let cache = Cache::new(options, None).unwrap();
        let size = rng.usize(700..1500);
        let room = ((setup.megabytes << 20) * 15 / 16 / (size + 70)) as u64;
        Self {
            cache,
            rng,
            size,
            room,
            setup,
            micros: 1_800_000_000_000_000,
            learns_at: 0,
            reads: 0,
            misses: 0,
        }
    }

    /// Its cache is full of rows that have been read again and again.
    pub fn warmed(setup: Setup) -> Self {
        let mut app = Self::new(setup);
        let rows = app.room * 9 / 10;
        for number in 0..(3 * rows).max(setup.requests_per_second / 8) {
            app.read_through("row", number % rows, app.size);
        }
        app
    }

    pub fn now(&self) -> Now {
        Now::from_millis(self.micros / 1000)
    }

    /// Moves the clock, and runs the learner as its thread would.
    pub fn pass(&mut self, millis: u64) {
        self.micros += millis * 1000;
        if self.micros >= self.learns_at {
            // At a low rate each epoch has a few requests and changes nothing, and taking them all would make a test slow.
            let few_requests = 300 * 1_000_000 / self.setup.requests_per_second;
            let pause = self.cache.policy.learn(self.now()).as_micros() as u64;
            self.learns_at = self.micros + if few_requests > 300_000 { few_requests } else { pause };
        }
    }

    pub fn stop_learning(&mut self) {
        self.learns_at = u64::MAX;
    }

    /// As after a restart.
    pub fn restart_learner(&mut self) {
        self.cache.limit.set(self.cache.shards.memory_limit() - PAGE, self.now()).unwrap();
        while self.cache.maintainer.step(self.now()) {}
        self.cache.policy.learn(self.now());
    }

    fn begin_request(&mut self) -> Now {
        self.micros += 1_000_000 / self.setup.requests_per_second;
        self.pass(0);
        self.now()
    }

    /// A share of the room, somewhere in a range.
    pub fn share(&mut self, low: f64, high: f64) -> u64 {
        (self.room as f64 * (low + self.rng.f64() * (high - low))) as u64
    }

    /// One of so many keys, with a chance in inverse proportion to its rank.
    pub fn zipf(&mut self, keys: u64) -> u64 {
        (keys as f64).powf(self.rng.f64()) as u64
    }

    /// Takes a step for each of so many rooms' worth of numbers. Only the second half is counted.
    pub fn steps(&mut self, rooms: u64, mut step: impl FnMut(&mut Self, u64)) {
        for number in 0..rooms * self.room {
            if number == rooms * self.room / 2 {
                self.reads = 0;
                self.misses = 0;
            }
            step(self, number);
        }
    }

    pub fn write(&mut self, family: &str, number: u64, size: usize) {
        self.write_for(family, number, size, 0);
    }

    pub fn write_for(&mut self, family: &str, number: u64, size: usize, exptime: i64) {
        let expiry = Expiry::from_exptime(exptime, self.begin_request());
        let status = self.store(&self.name(family, number), Store { expiry, ..Store::SET }, &FILLER[..size]);
        assert_eq!(status, Status::Done);
    }

    /// This and the next two neither move the clock nor count towards the miss ratio.
    pub fn store(&self, key: &[u8], store: Store, value: &[u8]) -> Status {
        self.cache.store(self.cache.key(key), &store, value.into(), self.now()).unwrap().status
    }

    pub fn arithmetic(&self, key: &[u8]) -> Status {
        self.cache.arithmetic(self.cache.key(key), &Arithmetic::default(), self.now()).unwrap().status
    }

    /// Returns the item's queue, if it is a hit.
    pub fn fetch(&self, key: &[u8], fetch: Fetch) -> Option<Queue> {
        let found = self.cache.fetch(self.cache.key(key), &fetch, self.now(), |_, _| {});
        if let Found::Hit { queue, .. } = found.unwrap() { Some(queue) } else { None }
    }

    /// Looks without using.
    pub fn holds(&self, family: &str, number: u64) -> bool {
        self.fetch(&self.name(family, number), LOOK).is_some()
    }

    pub fn touch(&mut self, family: &str, number: u64) {
        self.begin_request();
        self.fetch(&self.name(family, number), TOUCH);
    }

    fn count(&mut self, is_hit: bool) -> bool {
        self.reads += 1;
        self.misses += u64::from(!is_hit);
        is_hit
    }

    pub fn read(&mut self, family: &str, number: u64) -> bool {
        self.begin_request();
        self.count(self.fetch(&self.name(family, number), Fetch::GET).is_some())
    }

    pub fn read_through(&mut self, family: &str, number: u64, size: usize) {
        if !self.read(family, number) {
            self.write(family, number, size);
        }
    }

    pub fn read_popular_row(&mut self) {
        let row = self.zipf(4 * self.room);
        self.read_through("row", row, self.size);
    }

    /// Runs traffic whose own misses aren't counted.
    pub fn in_background(&mut self, traffic: impl FnOnce(&mut Self)) {
        let counts = (self.reads, self.misses);
        traffic(self);
        (self.reads, self.misses) = counts;
    }

    pub fn increment(&mut self, family: &str, number: u64) -> bool {
        self.begin_request();
        self.count(self.arithmetic(&self.name(family, number)) == Status::Done)
    }

    pub fn miss_ratio(&self) -> f64 {
        self.misses as f64 / self.reads as f64
    }
}
