//! What `stats compression` reports.

use crate::stats::counters;

counters! {
    /// Work that has been done. The times are measured with a stopwatch, and decide nothing.
    CompressionCounts {
        values_compressed,
        /// They looked promising, and stayed plain.
        values_not_shrunk,
        values_expanded,
        values_damaged,
        /// Of the values that were compressed.
        bytes_before,
        bytes_after,
        items_recoded,
        trainings,
        dictionaries_adopted,
        dictionaries_dropped,
        compress_ns,
        expand_ns,
        train_ns,
    }
}

/// What the trainer holds, as of its last step. Sizes are in bytes.
#[derive(Clone, Copy, Default)]
pub struct TrainerStats {
    pub active_dictionaries: usize,
    pub retired_dictionaries: usize,
    pub dictionary_bytes: usize,
    pub sample_bytes: usize,
    /// The pages that are set aside for both.
    pub pages: usize,
}
