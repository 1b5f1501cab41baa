//! memcached_exporter's metrics, and the statistic that each is read from.

use prometheus::proto::MetricType::{self, COUNTER, GAUGE};

/// The metric's name after `memcached_`, the statistic's name, and the type.
pub type Mapping = (&'static str, &'static str, MetricType);

pub const GENERAL: &[Mapping] = &[
    ("uptime_seconds", "uptime", COUNTER),
    ("time_seconds", "time", GAUGE),
    ("process_user_cpu_seconds_total", "rusage_user", COUNTER),
    ("process_system_cpu_seconds_total", "rusage_system", COUNTER),
    ("read_bytes_total", "bytes_read", COUNTER),
    ("written_bytes_total", "bytes_written", COUNTER),
    ("current_connections", "curr_connections", GAUGE),
    ("max_connections", "max_connections", GAUGE),
    ("accepting_conns", "accepting_conns", GAUGE),
    ("accepting_connections", "accepting_conns", GAUGE),
    ("connections_total", "total_connections", COUNTER),
    ("connections_rejected_total", "rejected_connections", COUNTER),
    ("connections_yielded_total", "conn_yields", COUNTER),
    ("connections_listener_disabled_total", "listen_disabled_num", COUNTER),
    ("current_bytes", "bytes", GAUGE),
    ("limit_bytes", "limit_maxbytes", GAUGE),
    ("current_items", "curr_items", GAUGE),
    ("items_total", "total_items", COUNTER),
    ("items_evicted_total", "evictions", COUNTER),
    ("items_reclaimed_total", "reclaimed", COUNTER),
    ("item_too_large_total", "store_too_large", COUNTER),
    ("item_no_memory_total", "store_no_memory", COUNTER),
    ("direct_reclaims_total", "direct_reclaims", COUNTER),
    ("lru_crawler_starts_total", "lru_crawler_starts", COUNTER),
    ("lru_crawler_reclaimed_total", "crawler_reclaimed", COUNTER),
    ("lru_crawler_items_checked_total", "crawler_items_checked", COUNTER),
    ("lru_crawler_moves_to_cold_total", "moves_to_cold", COUNTER),
    ("lru_crawler_moves_to_warm_total", "moves_to_warm", COUNTER),
    ("lru_crawler_moves_within_lru_total", "moves_within_lru", COUNTER),
    ("extstore_compact_lost_total", "extstore_compact_lost", COUNTER),
    ("extstore_compact_rescued_total", "extstore_compact_rescues", COUNTER),
    ("extstore_compact_skipped_total", "extstore_compact_skipped", COUNTER),
    ("extstore_pages_allocated_total", "extstore_page_allocs", COUNTER),
    ("extstore_pages_evicted_total", "extstore_page_evictions", COUNTER),
    ("extstore_pages_reclaimed_total", "extstore_page_reclaims", COUNTER),
    ("extstore_pages_free", "extstore_pages_free", GAUGE),
    ("extstore_pages_used", "extstore_pages_used", GAUGE),
    ("extstore_objects_evicted_total", "extstore_objects_evicted", COUNTER),
    ("extstore_objects_read_total", "extstore_objects_read", COUNTER),
    ("extstore_objects_written_total", "extstore_objects_written", COUNTER),
    ("extstore_objects_used", "extstore_objects_used", GAUGE),
    ("extstore_bytes_evicted_total", "extstore_bytes_evicted", COUNTER),
    ("extstore_bytes_written_total", "extstore_bytes_written", COUNTER),
    ("extstore_bytes_read_total", "extstore_bytes_read", COUNTER),
    ("extstore_bytes_used", "extstore_bytes_used", COUNTER),
    ("extstore_bytes_limit", "extstore_limit_maxbytes", GAUGE),
    ("extstore_bytes_fragmented", "extstore_bytes_fragmented", GAUGE),
    ("extstore_io_queue_depth", "extstore_io_queue", GAUGE),
];

pub const SETTINGS: &[Mapping] = &[
    ("lru_crawler_enabled", "lru_crawler", GAUGE),
    ("lru_crawler_sleep", "lru_crawler_sleep", GAUGE),
    ("lru_crawler_to_crawl", "lru_crawler_tocrawl", GAUGE),
    ("lru_crawler_maintainer_thread", "lru_maintainer_thread", GAUGE),
    ("lru_crawler_hot_percent", "hot_lru_pct", GAUGE),
    ("lru_crawler_warm_percent", "warm_lru_pct", GAUGE),
    ("lru_crawler_hot_max_factor", "hot_max_factor", GAUGE),
    ("lru_crawler_warm_max_factor", "warm_max_factor", GAUGE),
];

pub const SLAB_TOTALS: &[Mapping] = &[("malloced_bytes", "total_malloced", GAUGE)];

/// From `stats items` and `stats slabs`, with a `slab` label.
pub const BY_CLASS: &[Mapping] = &[
    ("slab_current_items", "number", GAUGE),
    ("slab_hot_items", "number_hot", GAUGE),
    ("slab_warm_items", "number_warm", GAUGE),
    ("slab_cold_items", "number_cold", GAUGE),
    ("slab_temporary_items", "number_temp", GAUGE),
    ("slab_items_age_seconds", "age", GAUGE),
    ("slab_hot_age_seconds", "age_hot", GAUGE),
    ("slab_warm_age_seconds", "age_warm", GAUGE),
    ("slab_mem_requested_bytes", "mem_requested", GAUGE),
    ("slab_items_crawler_reclaimed_total", "crawler_reclaimed", COUNTER),
    ("slab_items_evicted_total", "evicted", COUNTER),
    ("slab_items_evicted_nonzero_total", "evicted_nonzero", COUNTER),
    ("slab_items_evicted_time_seconds", "evicted_time", COUNTER),
    ("slab_items_evicted_unfetched_total", "evicted_unfetched", COUNTER),
    ("slab_items_expired_unfetched_total", "expired_unfetched", COUNTER),
    ("slab_items_outofmemory_total", "outofmemory", COUNTER),
    ("slab_items_reclaimed_total", "reclaimed", COUNTER),
    ("slab_items_tailrepairs_total", "tailrepairs", COUNTER),
    // Dashboards have these three with and without the suffix.
    ("slab_items_moves_to_cold_total", "moves_to_cold", COUNTER),
    ("slab_items_moves_to_warm_total", "moves_to_warm", COUNTER),
    ("slab_items_moves_within_lru_total", "moves_within_lru", COUNTER),
    ("slab_items_moves_to_cold", "moves_to_cold", COUNTER),
    ("slab_items_moves_to_warm", "moves_to_warm", COUNTER),
    ("slab_items_moves_within_lru", "moves_within_lru", COUNTER),
    ("slab_chunk_size_bytes", "chunk_size", GAUGE),
    ("slab_chunks_per_page", "chunks_per_page", GAUGE),
    ("slab_current_pages", "total_pages", GAUGE),
    ("slab_current_chunks", "total_chunks", GAUGE),
    ("slab_chunks_used", "used_chunks", GAUGE),
    ("slab_chunks_free", "free_chunks", GAUGE),
    ("slab_chunks_free_end", "free_chunks_end", GAUGE),
];

/// The `lru` label of `slab_lru_hits_total`, and its statistic.
pub const QUEUES: &[(&str, &str)] = &[
    ("hot", "hits_to_hot"),
    ("warm", "hits_to_warm"),
    ("cold", "hits_to_cold"),
    ("temporary", "hits_to_temp"),
];

/// The `command` and `status` labels of `commands_total`, and the statistic.
pub const COMMANDS: &[(&str, &str, &str)] = &[
    ("get", "hit", "get_hits"),
    ("get", "miss", "get_misses"),
    ("set", "hit", "cmd_set"),
    ("cas", "hit", "cas_hits"),
    ("cas", "miss", "cas_misses"),
    ("cas", "badval", "cas_badval"),
    ("delete", "hit", "delete_hits"),
    ("delete", "miss", "delete_misses"),
    ("incr", "hit", "incr_hits"),
    ("incr", "miss", "incr_misses"),
    ("decr", "hit", "decr_hits"),
    ("decr", "miss", "decr_misses"),
    ("touch", "hit", "touch_hits"),
    ("touch", "miss", "touch_misses"),
    ("flush", "hit", "cmd_flush"),
];

/// Ours alone, under `embercache_`.
pub const OWN: &[Mapping] = &[
    ("stalled_kicks_total", "stalled_kicks", COUNTER),
    ("transit_waits_total", "transit_waits", COUNTER),
    ("log_lines_dropped_total", "log_lines_dropped", COUNTER),
    ("prefix_deletions_total", "cmd_delete_prefix", COUNTER),
    ("flash_dropped_total", "extstore_objects_dropped", COUNTER),
    ("flash_io_errors_total", "extstore_io_errors", COUNTER),
    ("flash_bad_checksums_total", "badcrc_from_extstore", COUNTER),
];

/// From `stats sizing`, under `embercache_`.
pub const SIZING: &[Mapping] =
    &[("sizing_sample_keys", "sample_keys", GAUGE), ("sizing_sample_gets", "sample_gets", GAUGE)];

/// From `stats flash`, under `embercache_flash_`.
pub const FLASH: &[Mapping] = &[
    ("live_bytes", "live_bytes", GAUGE),
    ("dead_bytes", "dead_bytes", GAUGE),
    ("free_bytes", "free_bytes", GAUGE),
    ("clean_items", "clean_items", GAUGE),
    ("write_amplification", "write_amplification", GAUGE),
    ("last_day_written_bytes", "last_day_bytes_written", GAUGE),
    ("write_budget_bytes", "write_budget_bytes", GAUGE),
    ("new_written_bytes_total", "new_bytes_written", COUNTER),
    ("disk_written_bytes_total", "disk_bytes_written", COUNTER),
    ("pages_evicted_for_index_total", "pages_evicted_for_index", COUNTER),
];

/// From `stats compression`, under `embercache_compression_`.
pub const COMPRESSION: &[Mapping] = &[
    ("items", "items", GAUGE),
    ("plain_bytes", "plain_bytes", GAUGE),
    ("stored_bytes", "stored_bytes", GAUGE),
    ("active_dictionaries", "active_dictionaries", GAUGE),
    ("retired_dictionaries", "retired_dictionaries", GAUGE),
    ("compressed_values_total", "values_compressed", COUNTER),
    ("unshrunk_values_total", "values_not_shrunk", COUNTER),
    ("expanded_values_total", "values_expanded", COUNTER),
    ("damaged_values_total", "values_damaged", COUNTER),
    ("input_bytes_total", "bytes_before", COUNTER),
    ("output_bytes_total", "bytes_after", COUNTER),
    ("recoded_items_total", "items_recoded", COUNTER),
    ("trainings_total", "trainings", COUNTER),
    ("compress_seconds_total", "compress_seconds", COUNTER),
    ("expand_seconds_total", "expand_seconds", COUNTER),
    ("train_seconds_total", "train_seconds", COUNTER),
];
