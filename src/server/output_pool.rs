//! The reply buffers that a worker's connections take turns with.

use std::collections::VecDeque;

use crate::protocol::Output;

/// Room for a pipeline's replies, and for a round of connections with one short reply each.
const MAX_BYTES: usize = 8 * Output::COPIED_LIMIT;

/// Spare buffers, up to [`MAX_BYTES`] in all.
#[derive(Default)]
pub struct OutputPool {
    /// The most recently used is last, and is likeliest to be in the CPU's cache.
    spare: VecDeque<Output>,
    bytes: usize,
}

impl OutputPool {
    pub fn take(&mut self) -> Output {
        let out = self.spare.pop_back().unwrap_or_default();
        self.bytes -= out.capacity();
        out
    }

    /// Takes back a buffer whose replies have all been sent.
    pub fn give_back(&mut self, out: Output) {
        if out.capacity() == 0 {
            return;
        }
        self.bytes += out.capacity();
        self.spare.push_back(out);
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.spare.pop_front()
        {
            self.bytes -= oldest.capacity();
        }
    }
}
