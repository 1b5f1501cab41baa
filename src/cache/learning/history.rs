//! What the sampled keys have done lately, and the hit density that follows for each group and age.

use super::grid::{self, AGES, Grid, grid, grid_mut};
use super::observations::CellCounts;
use crate::cache::memory::Chain;

/// Three grids, each on a page of the pool.
pub struct ReadHistory(Chain);

/// The reads at each age.
const READS: usize = 0;
/// How many keys have waited through each age. One that is part of the way through counts as half.
const PASSES: usize = 1;
/// The keys that were at each age in the last epoch. Unlike the others, it doesn't decay.
const WAITING: usize = 2;

/// The share of a group's history that an epoch keeps.
#[derive(Clone, Copy)]
pub struct Decay {
    pub steady: f32,
    /// For a group whose reads in this epoch differ from what its history predicts.
    pub changed: f32,
}

/// How many keys have waited through each age since those of `before` were counted.
fn passes_since(before: &[f32; AGES], observed: &[CellCounts; AGES]) -> [f32; AGES] {
    // Whatever has reached a later age has passed through this one.
    let mut passes = [0.0; AGES];
    let mut beyond = 0.0;
    for (age, cell) in observed.iter().enumerate().rev() {
        let arrived = cell.endings + cell.waiting - before[age];
        passes[age] = f32::max(beyond + arrived / 2.0, 0.0);
        beyond += arrived;
    }
    passes
}

/// Whether one count is twice the other, and further from it than chance explains.
fn differ(a: f32, b: f32) -> bool {
    a.max(b) > 2.0 * a.min(b) && (a - b).powi(2) > 6.0 * (a + b)
}

impl ReadHistory {
    pub const PAGES: usize = 3;

    pub fn new(mut pages: Chain) -> Self {
        for page in pages.pages_mut().iter_mut() {
            page.clear();
        }
        Self(pages)
    }

    /// Adds an epoch, and keeps a share of what it knew before.
    pub fn add(&mut self, observed: &Grid<CellCounts>, decay: Decay) {
        let Ok([reads, passes, waiting]) = self.0.pages_mut().get_disjoint_mut([READS, PASSES, WAITING])
        else {
            unreachable!("a history has three pages");
        };
        let [reads, passes, waiting] = [reads, passes, waiting].map(grid_mut::<f32>);
        for (group, observed) in observed.iter().enumerate() {
            let reads = &mut reads[group];
            let passes = &mut passes[group];
            let new_passes = passes_since(&waiting[group], observed);
            let expected = |age: usize| new_passes[age] * reads[age] / (passes[age] + 0.5);
            let has_changed = (0..AGES).step_by(4).any(|first| {
                let doubling = first..first + 4;
                differ(doubling.clone().map(expected).sum(), doubling.map(|age| observed[age].reads).sum())
            });
            let kept = if has_changed { decay.changed } else { decay.steady };
            // Arithmetic on numbers that have decayed to almost nothing is slow.
            let decayed = |count: f32| if count < 1e-6 { 0.0 } else { count * kept };
            for age in 0..AGES {
                reads[age] = decayed(reads[age]) + observed[age].reads;
                passes[age] = decayed(passes[age]) + new_passes[age];
                waiting[group][age] = observed[age].waiting;
            }
        }
    }

    /// The milliseconds that a group's sampled keys have spent at an age, added up.
    pub fn time_spent(&self, group: usize, age: usize) -> f32 {
        grid::<f32>(&self.0.pages()[PASSES])[group][age] * grid::width(age)
    }

    /// The chance that an item of each age is read at all, at any later age that the sample reaches.
    pub fn chances(&self, group: usize) -> [f32; AGES] {
        let [reads, passes] = [READS, PASSES].map(|page| &grid::<f32>(&self.0.pages()[page])[group]);
        let mut chances = [0.0; AGES];
        let mut later = 0.0;
        for age in (0..AGES).rev() {
            later += reads[age];
            chances[age] = f32::min(later / (passes[age] + reads[age] / 2.0 + 1.0), 1.0);
        }
        chances
    }

    /// The reads per millisecond at one age alone.
    pub fn read_rate(&self, group: usize, age: usize) -> f32 {
        grid::<f32>(&self.0.pages()[READS])[group][age]
            / (self.time_spent(group, age) + grid::width(age) / 2.0)
    }

    /// The hit density: the reads that keeping an item of each age earns, per millisecond that it is kept.
    ///
    /// A queue gives up its oldest items first, so it can keep an item to one age only by keeping all
    /// to every younger one. Where later ages earn more than earlier ones, they are therefore pooled.
    /// A result that is read after a minute is worth one read a minute from the start, and the
    /// density never rises with age. Pooling also evens out the noise of thin cells.
    ///
    /// The ages before the column `floor` are kept anyway, so the later ones aren't charged for them.
    pub fn densities(&self, group: usize, floor: usize) -> [f32; AGES] {
        struct Run {
            start: usize,
            reads: f32,
            time: f32,
        }
        let mut runs = arrayvec::ArrayVec::<Run, AGES>::new();
        for (age, &reads) in grid::<f32>(&self.0.pages()[READS])[group].iter().enumerate() {
            // The time includes half a key that is never read, so that one lucky read gives no high density.
            let mut run =
                Run { start: age, reads, time: self.time_spent(group, age) + grid::width(age) / 2.0 };
            while let Some(earlier) = runs
                .last()
                .filter(|last| run.start != floor && last.reads * run.time <= run.reads * last.time)
            {
                run = Run {
                    start: earlier.start,
                    reads: earlier.reads + run.reads,
                    time: earlier.time + run.time,
                };
                runs.pop();
            }
            runs.push(run);
        }
        let mut densities = [0.0; AGES];
        let mut end = AGES;
        for run in runs.iter().rev() {
            densities[run.start..end].fill(run.reads / run.time);
            end = run.start;
        }
        densities
    }
}
