//! What hit ratio a smaller or larger cache would have.
//!
//! The sampled keys stand for several times what the cache holds. Ranked by score, they show to what age
//! a cache of each size would keep each group. A get of a sampled key then counts for every size that would
//! still have had it. Only the difference from the present size is taken from the sample, and added to the
//! ratio that was measured, so that a hot key's being in the sample or not changes nothing.
//!
//! A sample that starts in a cache with items knows nothing of their past, nor of the keys that were evicted before. Each
//! request for such a key could move a ratio, so the ratios are told only once those requests have become rare.

use super::cells::{self, Cell};
use super::grid::{self, GROUPS};
use super::observations::Traffic;
use super::protection::{Claim, ProtectedAges, is_in_use};

/// The sizes, as shares of the memory limit.
pub const SIZING_PERCENTS: [u32; 5] = [25, 50, 100, 200, 400];
const PRESENT: usize = 2;
const LARGEST: f32 = SIZING_PERCENTS[SIZING_PERCENTS.len() - 1] as f32 / 100.0;

/// With fewer, chance alone could move a ratio by 0.03.
const ENOUGH_GETS: f32 = 1000.0;
const ENOUGH_SAMPLED: f32 = 200.0;

type BySize = [f32; SIZING_PERCENTS.len()];

pub fn capacities(capacity: f32) -> BySize {
    SIZING_PERCENTS.map(|percent| capacity * percent as f32 / 100.0)
}

/// The ages in milliseconds up to which each size would keep an item.
pub struct Cutoffs {
    by_score: [BySize; GROUPS],
    by_protection: [ProtectedAges; SIZING_PERCENTS.len()],
}

impl Default for Cutoffs {
    fn default() -> Self {
        Self { by_score: [BySize::default(); GROUPS], by_protection: [ProtectedAges::NONE; _] }
    }
}

impl Cutoffs {
    /// Takes the cells best first.
    pub fn new(cells: &[Cell], capacity: f32, by_protection: [ProtectedAges; SIZING_PERCENTS.len()]) -> Self {
        let mut by_score = [[f32::INFINITY; SIZING_PERCENTS.len()]; GROUPS];
        for (size, (capacity, ages)) in capacities(capacity).into_iter().zip(by_protection).enumerate() {
            let (contested, mut room) = cells::set_aside(cells, capacity, |cell| ages.bytes_kept(cell));
            // Cells that tie are evicted together, oldest first, so they share what room is left.
            for tied in contested.chunk_by(|a, b| a.age == b.age && a.score == b.score) {
                let bytes: f32 = tied.iter().map(|cell| cell.bytes).sum();
                for cell in tied.iter().filter(|_| room < bytes) {
                    let age = grid::start(cell.age) + grid::width(cell.age) * room.max(0.0) / bytes;
                    by_score[cell.group][size] = by_score[cell.group][size].min(age);
                }
                room -= bytes;
            }
        }
        Self { by_score, by_protection }
    }

    pub fn of(&self, group: usize, claim: Claim) -> BySize {
        let is_in_use = is_in_use(grid::reads(group));
        std::array::from_fn(|size| {
            self.by_score[group][size].max(self.by_protection[size].of(claim, is_in_use))
        })
    }

    /// The longest that any size would keep any item of a group.
    pub fn longest(&self, group: usize) -> f32 {
        let largest = SIZING_PERCENTS.len() - 1;
        self.by_score[group][largest].max(self.by_protection[largest].floor(grid::reads(group)))
    }
}

/// The gets of sampled keys, and how many gets each size would have served, less those of the present size.
#[derive(Clone, Copy, Default)]
pub struct HitsBySize {
    sampled: f32,
    more: BySize,
    /// The reads that found an item, and the stores, of keys that the sample didn't know.
    unknown_hits: f32,
    unknown_stores: f32,
}

impl HitsBySize {
    pub fn count_unknown(&mut self, is_read: bool, weight: f32) {
        *if is_read { &mut self.unknown_hits } else { &mut self.unknown_stores } += weight;
    }

    /// Keeps a share of its own counts, and adds the other's.
    pub fn merge(&mut self, kept: f32, other: Self) {
        *self = Self {
            sampled: self.sampled * kept + other.sampled,
            more: std::array::from_fn(|size| self.more[size] * kept + other.more[size]),
            unknown_hits: self.unknown_hits * kept + other.unknown_hits,
            unknown_stores: self.unknown_stores * kept + other.unknown_stores,
        };
    }

    pub fn count(&mut self, cutoffs: &BySize, age: u64, weight: f32) {
        let serves = |size: usize| f32::from(age as f32 + 0.5 < cutoffs[size]);
        self.sampled += 1.0;
        for (size, more) in self.more.iter_mut().enumerate() {
            *more += (serves(size) - serves(PRESENT)) * weight;
        }
    }
}

/// Recent gets. They lose half of their weight in as many requests as the cache has items.
#[derive(Default)]
pub struct HitRatioCurve {
    gets: f32,
    misses: f32,
    from_flash: f32,
    served: HitsBySize,
    /// If the sample began in a cache with items: how many more times the cache must store its own size before the
    /// keys from before then no longer matter.
    blind_for: f32,
}

/// The answer to `stats sizing`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sizing {
    /// Whether the memory limit leaves room for a sample.
    pub has_sample: bool,
    pub sampled_keys: u64,
    /// The recent gets that the ratios are of, and those of them that were for sampled keys.
    pub gets: u64,
    pub sampled_gets: u64,
    /// The share of gets that RAM would serve at each of [`SIZING_PERCENTS`], once there is enough to go on.
    pub hit_ratios: Option<[f32; SIZING_PERCENTS.len()]>,
    /// The share that flash serves now.
    pub from_flash: f32,
}

impl Sizing {
    /// The hit ratios of RAM and a flash tier together, where flash holds `flash` times the memory limit. Each size is read
    /// that much further up the curve, which is taken to be flat beyond its end.
    pub fn with_flash(&self, flash: f32) -> Option<BySize> {
        let (ratios, sizes) = (self.hit_ratios?, capacities(1.0));
        let in_ram = |size: f32| {
            let above = sizes.partition_point(|&known| known < size).clamp(1, sizes.len() - 1);
            let along = ((size / sizes[above - 1]).log2()).clamp(0.0, 1.0);
            ratios[above - 1] + (ratios[above] - ratios[above - 1]) * along
        };
        let present = (ratios[PRESENT] + self.from_flash).min(1.0);
        Some(sizes.map(|size| (present + in_ram(size + flash) - in_ram(1.0 + flash)).clamp(0.0, 1.0)))
    }
}

impl HitRatioCurve {
    /// For a sample that starts in a cache with items.
    pub fn without_past() -> Self {
        // Even the largest cache would by then hold little from before, though it stores less than this one.
        Self { blind_for: 3.0 * LARGEST, ..Self::default() }
    }

    /// `capacity` is the cache's bytes, and `held` the share of them that is in use.
    pub fn add(&mut self, traffic: Traffic, served: HitsBySize, items: usize, capacity: f32, held: f32) {
        /// A cache of few items needs longer to gather enough.
        const SHORTEST_HALF_LIFE: usize = 50_000;
        let kept = 0.5f32.powf(traffic.requests as f32 / items.max(SHORTEST_HALF_LIFE) as f32);
        self.gets = self.gets * kept + traffic.gets as f32;
        self.misses = self.misses * kept + traffic.misses as f32;
        self.from_flash = self.from_flash * kept + traffic.from_flash as f32;
        self.served.merge(kept, served);

        // Either share bounds the error that the missing past can cause.
        const RARE: f32 = 0.015;
        const FULL: f32 = 0.9;
        let is_rare = |count: f32| count < self.gets * RARE;
        let has_caught_up = self.served.sampled >= ENOUGH_SAMPLED
            && is_rare(self.served.unknown_hits)
            && (is_rare(self.served.unknown_stores) || held < FULL);
        self.blind_for =
            if has_caught_up { 0.0 } else { self.blind_for - traffic.stored_bytes as f32 / capacity };
    }

    /// `sampled` and `held` are the bytes that the sample stands for and that the cache holds, as shares
    /// of its capacity.
    pub fn sizing(&self, sampled_keys: f32, sampled: f32, held: f32) -> Sizing {
        let knows_the_past = self.blind_for <= 0.0 || sampled >= LARGEST;
        let is_representative =
            self.served.sampled >= ENOUGH_SAMPLED && sampled >= held * 0.8 && knows_the_past;
        let fits_any_size = held.max(sampled) < SIZING_PERCENTS[0] as f32 / 100.0;
        let ratio = |more: f32| ((self.gets - self.misses + more) / self.gets).clamp(0.0, 1.0);
        let is_known = self.gets >= ENOUGH_GETS && (is_representative || fits_any_size);
        Sizing {
            has_sample: true,
            sampled_keys: sampled_keys as u64,
            gets: self.gets as u64,
            sampled_gets: self.served.sampled as u64,
            from_flash: self.from_flash / self.gets.max(1.0),
            hit_ratios: is_known.then(|| self.served.more.map(ratio)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_memory_gains_only_what_flash_does_not_serve_already() {
        let sizing = |from_flash| Sizing {
            hit_ratios: Some([0.125, 0.25, 0.5, 0.75, 1.0]),
            from_flash,
            ..Sizing::default()
        };
        assert_eq!(sizing(0.5).with_flash(10.0), Some([1.0; 5]));
        assert_eq!(sizing(0.0).with_flash(0.0), sizing(0.0).hit_ratios);
        let [least, _, present, _, most] = sizing(0.25).with_flash(1.0).unwrap();
        assert!(least > 0.5 && (present, most) == (0.75, 1.0));
    }
}
