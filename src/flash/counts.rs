//! The flash tier's counters. Those that memcached has keep its names.

use crate::stats::counters;

counters! {
    /// Those of plain `stats`.
    FlashCounts {
        get_extstore,
        get_aborted_extstore,
        get_oom_extstore,
        badcrc_from_extstore,
        extstore_compact_lost,
        extstore_compact_rescues,
        extstore_compact_skipped,
        extstore_page_allocs,
        extstore_page_evictions,
        extstore_page_reclaims,
        extstore_objects_read,
        extstore_objects_written,
        extstore_objects_dropped,
        extstore_bytes_read,
        extstore_bytes_written,
        extstore_io_errors,
    }
}

counters! {
    /// Those of `stats flash`.
    OwnFlashCounts {
        /// The records of evicted items; and those, their moves and the padding of segments.
        new_bytes_written,
        disk_bytes_written,
        lost_to_budget,
        /// Too small, too large for the files, or about to expire.
        lost_unsuitable,
        pages_evicted_for_index,
    }
}
