//! Fitting a table's classes to the sizes that it holds.
//!
//! A band's exact-fit class has chunks of about its items' mean size. Where all are alike, as the items of one family often
//! are, that leaves at most a byte of slack. Where they are spread, it halves the slack.

use super::contents::Table;
use super::queues::Queue;
use crate::cache::memory::PAGE;
use crate::cache::memory::classes::{ALIGN, Class, SizeBand, widened};

/// A class strands half a page on average, and must save well over that.
const LEAST_SAVING: f64 = 2.0 * PAGE as f64;

/// An exact-fit class stays while the mean is this close, so that one near a boundary doesn't change it to and fro.
const TOLERANCE: f64 = 0.25;

impl Table {
    /// Items stay where they are. A class that is replaced empties as they go.
    pub fn fit_classes(&mut self) {
        for band in self.bands() {
            if let Some(chunk_size) = band.class().and_then(|fixed| self.better_chunk_size(band, fixed)) {
                self.slabs.cut_exact_class(chunk_size);
            }
        }
    }

    fn better_chunk_size(&self, band: SizeBand, fixed: Class) -> Option<usize> {
        let classes = self.classes();
        let items = f64::from(Queue::ALL.iter().map(|&queue| self.queue(band, queue).len).sum::<u32>());
        let mean = self.totals.bytes(band) as f64 / items.max(1.0);
        let fitting = |size: f64| widened(size.max(1.0).ceil() as usize, ALIGN);
        let wanted = fitting(mean - TOLERANCE);
        // The chunks that an item of about the mean size gets now.
        let present = classes.chunk_size(classes.best_fit(fitting(mean - 3.0 * TOLERANCE)));
        let saving = items * (present as f64 - wanted as f64);
        (classes.fitting(wanted) == fixed && saving >= LEAST_SAVING).then_some(wanted)
    }
}
