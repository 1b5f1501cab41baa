//! The sampled keys as a list of cells, which can be put in the order that a cache would keep them in.

use super::grid::{self, AGES, GROUPS, Grid};
use super::observations::CellCounts;

/// What an item takes besides its own size: its slot in the index, and the slack in its chunk.
pub const OVERHEAD: f32 = 14.0;

/// The items of one group and age.
#[derive(Clone, Copy)]
pub struct Cell {
    pub group: usize,
    pub age: usize,
    /// The memory that they would take if all were cached.
    pub bytes: f32,
    /// The part of that in protected families, and the part in written items of the other families.
    pub protected_bytes: f32,
    pub written_bytes: f32,
    pub score: f32,
}

impl Cell {
    /// The share of its items that are younger than so many milliseconds.
    pub fn share_under(&self, age: f32) -> f32 {
        ((age - grid::start(self.age)) / grid::width(self.age)).clamp(0.0, 1.0)
    }
}

/// The cells that have keys in them, youngest first, which is how LRU ranks them.
pub fn youngest_first(observed: &Grid<CellCounts>) -> Vec<Cell> {
    let cells = (0..AGES).flat_map(|age| (0..GROUPS).map(move |group| (group, age)));
    let occupied = cells.filter(|&(group, age)| observed[group][age].bytes > 0.0);
    let cell = |(group, age): (usize, usize)| {
        let CellCounts { bytes, items, protected_bytes, written_bytes, .. } = observed[group][age];
        let with_overhead = bytes + items * OVERHEAD;
        let [protected_bytes, written_bytes] =
            [protected_bytes, written_bytes].map(|part| part / bytes * with_overhead);
        Cell { group, age, bytes: with_overhead, protected_bytes, written_bytes, score: 0.0 }
    };
    occupied.map(cell).collect()
}

pub fn sort_best_first(cells: &mut [Cell]) {
    cells.sort_unstable_by(|a, b| b.score.total_cmp(&a.score).then(a.age.cmp(&b.age)));
}

/// The first cell that doesn't fit whole.
pub fn margin(cells: &[Cell], mut room: f32) -> Option<&Cell> {
    cells.iter().find(|cell| {
        room -= cell.bytes;
        room < 0.0
    })
}

/// Sets aside some bytes of each cell. Returns what is left of the cells, and of the room.
pub fn set_aside(cells: &[Cell], room: f32, bytes: impl Fn(&Cell) -> f32) -> (Vec<Cell>, f32) {
    let left = cells.iter().map(|cell| Cell { bytes: cell.bytes - bytes(cell), ..*cell });
    let taken: f32 = cells.iter().map(&bytes).sum();
    (left.filter(|cell| cell.bytes > 0.0).collect(), (room - taken).max(0.0))
}
