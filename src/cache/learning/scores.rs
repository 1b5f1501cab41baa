//! The table that the shards look an item's score up in.

use std::array::from_fn;

use super::cells::{self, Cell, OVERHEAD, margin};
use super::grid::{self, GROUPS, Grid};
use super::history::ReadHistory;
use super::observations::CellCounts;
use super::protection::ProtectedAges;

/// A miss costs the client a fixed amount, and as much again for this many bytes.
const MISS_BYTES: f32 = 16_384.0;

/// Items that are read this often in the time that LRU would keep them are *in use*. The cost of a large
/// miss is raised until they are worth keeping at any size, or small items that are seldom read would
/// starve them.
const READS_IN_USE: f32 = 2.0;

/// Reads that follow each other within this share of that time count as one. A burst of reads says less
/// of the future than as many reads spread out.
const BURST: f32 = 1.0 / 16.0;

/// Every score includes this over the item's age. It is less than any reads that a sample could show,
/// so it decides only among items that expect no read, and does so as LRU would.
const RECENCY: f32 = 1e-8;

/// What the items of each group and age are worth. The default is plain LRU.
#[derive(Default)]
pub struct Scores {
    /// The reads per millisecond that an item of each group and age can expect.
    densities: Option<Box<Grid<f32>>>,
    /// And the chance that it is ever read.
    chances: Option<Box<Grid<f32>>>,
    /// What a miss costs for each byte of the item, if its fixed cost is 1.
    cost_per_byte: f32,
    /// At most one read of an item counts in each period of this many milliseconds.
    pub burst_millis: u64,
}

/// What one read is worth, per byte of an item of this size.
fn worth_of_read(size: f32, cost_per_byte: f32) -> f32 {
    1.0 / (size + OVERHEAD) + cost_per_byte
}

/// The mean size of each group's items.
fn mean_sizes(observed: &Grid<CellCounts>) -> [f32; GROUPS] {
    from_fn(|group| {
        let bytes: f32 = observed[group].iter().map(|cell| cell.bytes).sum();
        let items: f32 = observed[group].iter().map(|cell| cell.items).sum();
        if items > 0.0 { bytes / items } else { grid::typical_size(group) }
    })
}

impl Scores {
    /// Takes an item's age in milliseconds. Scores can be compared between classes and shards.
    #[inline]
    pub fn of(&self, size: usize, reads: u8, age: u64) -> f32 {
        let density =
            self.densities.as_ref().map_or(0.0, |grid| grid[grid::group(size, reads)][grid::column(age)]);
        // Within one millisecond, the item that was read is taken to be the younger.
        let recency = RECENCY / (age as f32 + if reads > 0 { 0.5 } else { 1.0 });
        density * worth_of_read(size as f32, self.cost_per_byte) + recency
    }

    /// The score of an item that expects no read.
    pub fn of_unwanted(age: f32) -> f32 {
        RECENCY / (age + 1.0)
    }

    /// What writing an evicted item to flash is worth, per byte. There it costs no RAM to keep, so it
    /// doesn't matter how soon a read comes.
    pub fn of_writing(&self, size: usize, reads: u8, age: u64) -> f32 {
        /// Reads may come later than the sample reaches, and more likely for a key that has had some.
        const CHANCE_PER_READ: f32 = 0.01;
        let chance =
            self.chances.as_ref().map_or(0.0, |grid| grid[grid::group(size, reads)][grid::column(age)]);
        (chance + CHANCE_PER_READ * f32::from(reads + 1)) * worth_of_read(size as f32, 1.0 / MISS_BYTES)
    }

    /// Makes the table from the history. It also sorts `cells` best first, by scores that suit a cache of any size.
    pub(super) fn learn(
        history: &ReadHistory,
        observed: &Grid<CellCounts>,
        cells: &mut [Cell],
        capacity: f32,
        ages: ProtectedAges,
    ) -> Self {
        let lru_age = if ages.lru.is_finite() { ages.lru } else { 0.0 };
        let floor = |group| grid::column(ages.floor(grid::reads(group)).min(lru_age) as u64);
        let mut densities: Box<Grid<f32>> = Box::new(from_fn(|group| history.densities(group, floor(group))));
        let sizes = mean_sizes(observed);
        // The families' protection is left out, since it depends on the scores.
        let (mut ranking, capacity) = cells::set_aside(cells, capacity, |cell| ages.bytes_granted(cell));

        // A higher cost keeps more large items, which raises the lowest score that is kept, and so the cost again.
        let mut cost_per_byte = 0.0;
        let mut least_kept = 0.0;
        for _ in 0..4 {
            cost_per_byte = f32::max(1.0 / MISS_BYTES, least_kept * lru_age / READS_IN_USE);
            for cell in &mut ranking {
                cell.score =
                    densities[cell.group][cell.age] * worth_of_read(sizes[cell.group], cost_per_byte);
            }
            cells::sort_best_first(&mut ranking);
            least_kept = margin(&ranking, capacity).map_or(0.0, |cell| cell.score);
        }

        let worth = |group: usize| worth_of_read(sizes[group], cost_per_byte);
        // Another size has another floor, so these densities are pooled from the start.
        let pooled: [_; GROUPS] = from_fn(|group| history.densities(group, 0));
        for cell in &mut *cells {
            cell.score = pooled[cell.group][cell.age] * worth(cell.group);
        }
        cells::sort_best_first(cells);
        let earning = |cell: &Cell| history.read_rate(cell.group, cell.age) * worth(cell.group);
        for (cells, score) in settle_margin(&ranking, capacity, earning) {
            let first = &cells[0];
            let last = &cells[cells.len() - 1];
            densities[first.group][first.age..=last.age].fill(score / worth(first.group));
        }

        // Until the sample shows otherwise, an item has the score that would have it evicted at the age at
        // which LRU would evict it.
        for (group, densities) in densities.iter_mut().enumerate() {
            let at_margin = least_kept / worth(group);
            for (age, density) in densities.iter_mut().enumerate() {
                let as_lru = at_margin * lru_age / grid::start(age + 1);
                // One more read, in a doubling of the age, could have been missed by chance.
                let most = *density + 1.0 / (4.0 * history.time_spent(group, age));
                *density = as_lru.min(most).max(*density);
            }
        }
        let chances = Box::new(from_fn(|group| history.chances(group)));
        // A power of two, so that the periods begin at the same times from epoch to epoch.
        let burst_millis = ((lru_age * BURST) as u64).checked_ilog2().map_or(0, |bits| 1 << bits);
        Self { densities: Some(densities), chances: Some(chances), cost_per_byte, burst_millis }
    }

    /// The cells with the scores that the shards will give them, best first.
    pub(super) fn rank(&self, cells: &[Cell], observed: &Grid<CellCounts>) -> Vec<Cell> {
        let sizes = mean_sizes(observed);
        let scored = |cell: &Cell| {
            let age = grid::middle(cell.age);
            Cell { score: self.of(sizes[cell.group] as usize, grid::reads(cell.group), age as u64), ..*cell }
        };
        let mut ranking: Vec<_> = cells.iter().map(scored).collect();
        cells::sort_best_first(&mut ranking);
        ranking
    }
}

/// Ages that were pooled may earn all their reads at the end, as results that are fetched late do. Keeping
/// only the younger part of such a run then earns nothing. So a run that the capacity cuts through is
/// either given up, or kept whole at the cost of better items. Returns those runs, with their new scores.
fn settle_margin(ranking: &[Cell], mut room: f32, earning: impl Fn(&Cell) -> f32) -> Vec<(&[Cell], f32)> {
    /// A part is left alone unless the alternative earns this many times as much.
    const CLEARLY: f32 = 2.0;
    let mut settled = Vec::new();
    let mut end = 0;
    let mut kept = Vec::new();
    for run in ranking.chunk_by(|a, b| a.group == b.group && a.score == b.score && a.score > 0.0) {
        let bytes: f32 = run.iter().map(|cell| cell.bytes).sum();
        end += run.len();
        if bytes <= room {
            room -= bytes;
            kept.extend(run);
            continue;
        }
        let part = earned(run.iter(), room, &earning);
        let instead = earned(ranking[end..].iter(), room, |cell| cell.score);
        let displaced = earned(kept.iter().rev().copied(), bytes - room, |cell| cell.score);
        let mut missing = bytes - room;
        let best_displaced = kept.iter().rev().find(|cell| {
            missing -= cell.bytes;
            missing <= 0.0
        });
        let whole = best_displaced.map_or(0.0, |_| run[0].score * bytes - displaced);
        match best_displaced {
            _ if instead.max(whole) <= part * CLEARLY => {}
            Some(cell) if whole > instead => settled.push((run, cell.score * 1.25)),
            _ => {
                settled.push((run, 0.0));
                continue;
            }
        }
        break;
    }
    settled
}

/// What the first `room` bytes of these cells earn.
fn earned<'a>(cells: impl Iterator<Item = &'a Cell>, mut room: f32, per_byte: impl Fn(&Cell) -> f32) -> f32 {
    let part_of = |cell: &Cell| {
        let bytes = cell.bytes.min(room);
        room -= bytes;
        bytes * per_byte(cell)
    };
    cells.map(part_of).sum()
}
