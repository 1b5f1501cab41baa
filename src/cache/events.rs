//! What a shard counts. Each field has the name that `stats` prints.

use super::class_id::ClassId;
use crate::stats::counters;

pub type EventsByClass = [ClassEvents; ClassId::COUNT];

counters! {
    /// What has happened to one class's items.
    ClassEvents {
        evicted,
        evicted_nonzero,
        outofmemory,
        reclaimed,
        expired_unfetched,
        evicted_unfetched,
        evicted_active,
        crawler_reclaimed,
        crawler_items_checked,
        moves_to_cold,
        moves_to_warm,
        moves_within_lru,
        direct_reclaims,
    }
}

counters! {
    ShardEvents {
        total_items,
        slabs_moved,
        slab_reassign_rescues,
        slab_reassign_chunk_rescues,
        lru_crawler_starts,
    }
}

counters! {
    FlashEvents {
        recache_from_extstore,
        miss_from_extstore,
        extstore_objects_evicted,
        extstore_bytes_evicted,
    }
}
