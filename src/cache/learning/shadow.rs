//! The *shadow*: what memcached would hold of the sampled keys, and so how long it would keep an unread item.
//!
//! Each of memcached's classes is a queue that an item passes through once, unless it is fetched twice. It then joins the
//! *warm* items, which have up to 40% of the class. Pages move slowly from the class with the oldest items to the others.
//!
//! So all classes evict at the same age, except those that can't grow fast enough to reach it. Each has a *limit*, which follows
//! its size, and rises only so fast:
//!
//! - as fast as memcached moves pages;
//! - by twice what clients miss of that size or read only just in time, and by all free memory;
//! - by what other classes hold that are themselves turning over unread.
//!
//! A class at its limit is *throttled*, and its written items beyond that are *surplus*.

use std::array::from_fn;

use super::grid::{self, AGES};
use super::slab_class::SlabClass;
use crate::cache::time::Now;

/// The largest share of a class that its warm items may take.
pub const WARM_SHARE: f32 = 0.4;

/// An item that drops out of the warm ones joins the queue after its first fifth.
const HOT_SHARE: f32 = 0.2;

/// An idle warm item drops out after its class has stored half its own size this many times. memcached goes by twice the age of
/// the queue's end, which is about the same.
const WARM_HALF_TURNOVERS: usize = 3;

/// memcached moves at most one page of 1 MiB a second, and about three in four seconds under a flood.
const GROWTH_PER_MILLI: f32 = (3 << 20) as f32 / 4000.0;
const GROWTH_PER_BYTE_ASKED: f32 = 2.0;

/// Every class may hold a *base* on top of its limit: two of memcached's pages. The base shrinks so that the classes that
/// are throttled or only written get at most a share of the cache together, but stays large enough to show in the sample.
const BASE: f32 = (2 << 20) as f32;
const BASES_OF_CACHE: f32 = 1.0 / 16.0;
const LEAST_BASE_OF_CACHE: f32 = 1.0 / 256.0;

/// A limit stays this share above its class's size, which varies by chance.
const HEADROOM: f32 = 1.0 / 16.0;

/// Even a full cache has up to this share free, for the values that are being received and just after an eviction.
const ALWAYS_FREE: f32 = 1.0 / 16.0;

/// A class is turning over unread when it has stored so many times its size without a hit.
const UNREAD_TURNOVERS: f32 = 1.5;

pub type ByClass<T> = [T; SlabClass::COUNT];

/// What one class's sampled keys have done in an epoch, in the bytes that they stand for.
#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct ClassTraffic {
    pub stored: f32,
    /// Fills, and reads that came too late or nearly so.
    pub asked: f32,
    pub hits: f32,
}

impl std::ops::AddAssign for ClassTraffic {
    fn add_assign(&mut self, other: Self) {
        self.stored += other.stored;
        self.asked += other.asked;
        self.hits += other.hits;
    }
}

/// The bytes that one class's sampled keys stand for, by age.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct ClassCensus {
    /// By the time since they were queued.
    pub queued: [f32; AGES],
    /// By the time since they were used.
    pub warm: [f32; AGES],
    pub traffic: ClassTraffic,
}

/// What the shadow tells the shards. Ages are in milliseconds. By default nothing is throttled, and everything is kept.
pub struct ShadowAges {
    /// The age at which an unread item would go from a class that isn't throttled.
    pub usual: f32,
    unread: ByClass<f32>,
    /// A warm item that was last used before this Unix millisecond has dropped out.
    warm_since: ByClass<u64>,
    limits: ByClass<f32>,
    pub has_throttled: bool,
}

impl Default for ShadowAges {
    fn default() -> Self {
        let unknown = [f32::INFINITY; _];
        Self {
            usual: f32::INFINITY,
            unread: unknown,
            warm_since: [0; _],
            limits: unknown,
            has_throttled: false,
        }
    }
}

impl ShadowAges {
    /// Whether memcached would still have an item that was queued so long ago.
    pub(super) fn keeps(&self, class: SlabClass, age: u64) -> bool {
        (age as f32) < self.unread[class.index()]
    }

    /// If a warm item that has been idle for so long has dropped out, the age with which it joins the queue.
    pub(super) fn requeues_at(&self, class: SlabClass, idle_for: u64, now: Now) -> Option<u64> {
        let age = Some(self.unread[class.index()] * HOT_SHARE).filter(|age| age.is_finite()).unwrap_or(0.0);
        (now.millis.saturating_sub(idle_for) < self.warm_since[class.index()]).then_some(age as u64)
    }

    /// The age from which a class's written items are surplus, unless they are in use.
    pub fn surplus_from(&self, class: SlabClass) -> f32 {
        let age = self.unread[class.index()];
        if age < self.usual { age } else { f32::INFINITY }
    }

    /// The most bytes that a class may have by the next epoch.
    pub fn limit(&self, class: SlabClass) -> f32 {
        self.limits[class.index()]
    }
}

/// What is remembered of one class. Amounts are in bytes.
#[derive(Clone, Copy, Default)]
struct Class {
    size: f32,
    limit: f32,
    is_throttled: bool,
    stored_since_hit: f32,
    /// When its latest half turnovers ended, in Unix milliseconds and oldest first, and what it has stored since.
    half_turnovers: [u64; WARM_HALF_TURNOVERS],
    stored_lately: f32,
}

impl Class {
    fn add(&mut self, traffic: ClassTraffic, now: Now) {
        self.limit += traffic.asked * GROWTH_PER_BYTE_ASKED;
        self.stored_since_hit = if traffic.hits > 0.0 { 0.0 } else { self.stored_since_hit + traffic.stored };
        self.stored_lately += traffic.stored;
        if self.stored_lately > self.size / 2.0 {
            self.stored_lately = 0.0;
            self.half_turnovers.rotate_left(1);
            self.half_turnovers[WARM_HALF_TURNOVERS - 1] = now.millis;
        }
    }

    fn is_unread(&self) -> bool {
        self.size > 0.0 && self.stored_since_hit > self.size * UNREAD_TURNOVERS
    }
}

/// The bytes that are younger than the start of each column.
struct Cumulative([f32; AGES + 1]);

impl Cumulative {
    fn new(by_age: &[f32; AGES]) -> Self {
        let mut sums = [0.0; AGES + 1];
        for (column, bytes) in by_age.iter().enumerate() {
            sums[column + 1] = sums[column] + bytes;
        }
        Self(sums)
    }

    fn under(&self, age: f32) -> f32 {
        let column = grid::column(age.min(grid::start(AGES)) as u64);
        let along = ((age - grid::start(column)) / grid::width(column)).min(1.0);
        self.0[column] + (self.0[column + 1] - self.0[column]) * along
    }
}

/// How one class's size depends on the age at which its unread items go.
struct Demand {
    queued: Cumulative,
    warm: Cumulative,
}

impl Demand {
    fn new(census: &ClassCensus) -> Self {
        Self { queued: Cumulative::new(&census.queued), warm: Cumulative::new(&census.warm) }
    }

    fn size(&self, age: f32) -> f32 {
        self.queued.under(age) + self.warm.under(f32::INFINITY)
    }

    fn warm_since(&self, class: &Class, now: Now) -> u64 {
        let crowded_out_at = age_that_fills(class.size * WARM_SHARE, |age| self.warm.under(age));
        now.millis.saturating_sub(crowded_out_at as u64).max(class.half_turnovers[0])
    }
}

/// Finds by bisection the age at which `size`, which grows with the age, exceeds `room`. It is infinite if none does.
fn age_that_fills(room: f32, size: impl Fn(f32) -> f32) -> f32 {
    if size(f32::INFINITY) <= room {
        return f32::INFINITY;
    }
    // Each step halves the range of the age's logarithm, down to a thousandth.
    let (mut low, mut high) = (0.25_f32, grid::start(AGES));
    for _ in 0..15 {
        let middle = (low * high).sqrt();
        *if size(middle) > room { &mut high } else { &mut low } = middle;
    }
    low
}

/// The classes, from epoch to epoch.
pub struct Shadow {
    classes: ByClass<Class>,
    /// In Unix milliseconds.
    last_epoch: u64,
    last_free: f32,
}

impl Shadow {
    /// Takes the bytes that each class has already, and those that are free.
    pub fn new(sizes: ByClass<f32>, free: f32, now: Now) -> Self {
        let classes = sizes.map(|size| Class { size, limit: size, ..Class::default() });
        Self { classes, last_epoch: now.millis, last_free: free }
    }

    /// Takes an epoch. `capacity` is the memory limit and `free` the part of it that isn't in use, in bytes.
    pub fn advance(
        &mut self,
        census: &ByClass<ClassCensus>,
        capacity: f32,
        free: f32,
        now: Now,
    ) -> ShadowAges {
        // What was free at the last epoch, and hasn't been given out, has gone to whichever class wanted it.
        let free_now = (free - capacity * ALWAYS_FREE).max(0.0);
        let free = free_now.max(self.last_free);
        // memcached may have room though this cache has none, since its index lies outside its limit.
        let free =
            free.max(capacity - self.classes.iter().map(|class| class.limit.max(class.size)).sum::<f32>());
        let throttled = self.classes.iter().filter(|class| class.is_throttled).count().max(1) as f32;
        let is_only_written = |census: &&ClassCensus| {
            census.traffic.stored > 0.0 && census.traffic.asked + census.traffic.hits == 0.0
        };
        let contenders = throttled.max(census.iter().filter(is_only_written).count() as f32);
        let base = BASE.min(capacity * BASES_OF_CACHE / contenders).max(capacity * LEAST_BASE_OF_CACHE);
        let elapsed = now.millis.saturating_sub(std::mem::replace(&mut self.last_epoch, now.millis));
        for (class, census) in self.classes.iter_mut().zip(census) {
            class.add(census.traffic, now);
            if class.is_throttled {
                class.limit += elapsed as f32 * GROWTH_PER_MILLI / throttled;
            }
        }
        let demands: Vec<_> = census.iter().map(Demand::new).collect();
        let left = self.share_spare_room(&demands, base, free);
        self.last_free = left.min(free_now);

        let limits = self.classes.map(|class| class.limit + base);
        let total = |age| demands.iter().zip(limits).map(|(demand, limit)| demand.size(age).min(limit)).sum();
        let usual = age_that_fills(capacity, total);
        let unread: ByClass<f32> =
            from_fn(|at| usual.min(age_that_fills(limits[at], |age| demands[at].size(age))));
        for ((class, demand), age) in self.classes.iter_mut().zip(&demands).zip(unread) {
            class.size = demand.size(age).min(class.limit + base);
            class.is_throttled = age < usual;
            // Until the sample fills the cache, a class may have items that it doesn't know of.
            if usual.is_finite() {
                class.limit = class.limit.min(class.size * (1.0 + HEADROOM));
            }
        }
        let has_throttled = self.classes.iter().any(|class| class.is_throttled);
        let warm_since = from_fn(|at| demands[at].warm_since(&self.classes[at], now));
        let unread_room: f32 =
            self.classes.iter().filter(|class| class.is_unread()).map(|class| class.limit).sum();
        let limits = limits.map(|limit| limit + unread_room + free);
        ShadowAges { usual, unread, warm_since, limits, has_throttled }
    }

    /// Free memory, and the limits of the classes that are turning over unread, go to the classes with the lowest age.
    /// Returns what is left over.
    fn share_spare_room(&mut self, demands: &[Demand], base: f32, free: f32) -> f32 {
        let limit_at = |class: &Class, demand: &Demand, age: f32| {
            let least = if class.is_unread() && age.is_finite() { 0.0 } else { class.limit };
            (demand.size(age) - base).max(least)
        };
        let room = self.classes.iter().map(|class| class.limit).sum::<f32>() + free;
        let total =
            |age| self.classes.iter().zip(demands).map(|(class, demand)| limit_at(class, demand, age)).sum();
        let age = age_that_fills(room, total);
        for (class, demand) in self.classes.iter_mut().zip(demands) {
            class.limit = limit_at(class, demand, age);
        }
        room - self.classes.iter().map(|class| class.limit).sum::<f32>()
    }
}
