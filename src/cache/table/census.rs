//! A random sample of the stored items, from which sums over all of them can be estimated.
//!
//! Half of the picks are spread evenly over the items and half over their bytes, so neither a few large items nor
//! many tiny ones are missed. An item is picked through its largest part: its chain, a piece, or its own chunk.

use fastrand::Rng;

use super::contents::Table;
use super::handle::Handle;
use super::item::Item;
use super::page_walk::PageWalk;
use crate::cache::memory::PAGE;

/// The pages looked at and the items picked under one hold of the lock.
const WORK_PER_STEP: usize = 1024;

/// How many picks ahead it starts loading, to hide the wait for memory.
const AHEAD: usize = 16;

/// A pass over one table, a step at a time.
pub struct Census {
    /// A part's chance of being picked is the first, plus the second for each of its bytes.
    per_item: f64,
    per_byte: f64,
    /// Only one in so many pages and chains is looked at, so that a large table takes no longer than a small one.
    stride: u32,
    walk: PageWalk,
    rng: Rng,
}

impl Census {
    /// For about so many picks, or all items if there are far fewer.
    pub fn new(table: &Table, picks: usize, mut rng: Rng) -> Self {
        let pages = table.item_pages();
        let stride = (table.end_of_numbers() / (2 * picks.max(1) as u32)).max(1);
        let each_half = picks as f64 / 2.0 * f64::from(stride);
        let mut walk = PageWalk::default();
        walk.skip(rng.u32(1..=stride));
        Self {
            per_item: each_half / table.index.len().max(1) as f64,
            per_byte: each_half / (pages * PAGE).max(1) as f64,
            stride,
            walk,
            rng,
        }
    }

    /// Shows `visit` some items, each with how many it stands for. Says whether there are more.
    pub fn step(&mut self, table: &Table, visit: &mut impl FnMut(Item, f64)) -> bool {
        let mut chunks = Vec::new();
        let mut items = Vec::new();
        let mut looked_at = 0;
        while looked_at + chunks.len() + items.len() < WORK_PER_STEP
            && let Some(number) = self.walk.next_number(table)
        {
            self.pick_on_page(table, number, &mut chunks);
            if let Some(chain) = table.chains.get(number) {
                let chance = self.chance(chain.pages as usize * PAGE);
                items.extend((self.rng.f64() < chance).then_some((chain.owner, chance)));
            }
            self.walk.skip(self.stride - 1);
            looked_at += 1;
        }
        for (at, &(chunk, chance)) in chunks.iter().enumerate() {
            chunks.get(at + AHEAD).inspect(|&&(ahead, _)| table.slabs.prefetch(ahead));
            if let Some(item) = item_picked_through(table, chunk) {
                visit(table.item(item), f64::from(self.stride) / chance);
            }
        }
        for (item, chance) in items {
            visit(table.item(item), f64::from(self.stride) / chance);
        }
        !self.walk.is_over(table)
    }

    fn chance(&self, bytes: usize) -> f64 {
        f64::min(self.per_item + self.per_byte * bytes as f64, 1.0)
    }

    /// Picks chunks at even gaps from a random start.
    fn pick_on_page(&mut self, table: &Table, page: u32, picks: &mut Vec<(Handle, f64)>) {
        let slabs = &table.slabs;
        let Some(class) = slabs.class_if_in_use(page) else { return };
        let chunk_size = slabs.classes.chunk_size(class);
        let chance = self.chance(chunk_size);
        let start = self.rng.f64();
        let numbers = (0..).map(|pick| ((f64::from(pick) + start) / chance) as usize);
        let numbers = numbers.take_while(|&number| number < slabs.classes.per_page(class));
        picks.extend(numbers.map(|number| (Handle::new(page, number * chunk_size), chance)));
    }
}

/// The item whose largest part a chunk is, if there is one.
fn item_picked_through(table: &Table, chunk: Handle) -> Option<Handle> {
    let slabs = &table.slabs;
    if !slabs.is_in_use(chunk) {
        return None;
    }
    let item =
        if slabs.classes.holds_items(slabs.class_of(chunk.page_id())) { chunk } else { table.owner(chunk) };
    let largest_part = match table.item(item).chunked() {
        Some(chunked) if chunked.chain != 0 => None,
        Some(chunked) => { chunked.pieces }.into_iter().flatten().next(),
        None => Some(item),
    };
    (largest_part == Some(chunk)).then_some(item)
}
