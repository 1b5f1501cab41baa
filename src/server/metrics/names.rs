//! memcached_exporter's metrics, and the statistic that each is read from.

use prometheus::proto::MetricType::{self, COUNTER, GAUGE};

/// The metric's name after `memcached_`, the statistic's name, the type, and the help line.
pub type Mapping = (&'static str, &'static str, MetricType, &'static str);

#[rustfmt::skip]
pub const GENERAL: &[Mapping] = &[
    ("uptime_seconds", "uptime", COUNTER, "Seconds since the server started."),
    ("time_seconds", "time", GAUGE, "The server's clock, as Unix time."),
    ("process_user_cpu_seconds_total", "rusage_user", COUNTER, "CPU time spent in the program."),
    ("process_system_cpu_seconds_total", "rusage_system", COUNTER, "CPU time spent in the kernel."),
    ("read_bytes_total", "bytes_read", COUNTER, "Bytes read from clients."),
    ("written_bytes_total", "bytes_written", COUNTER, "Bytes sent to clients."),
    ("current_connections", "curr_connections", GAUGE, "Open client connections."),
    ("max_connections", "max_connections", GAUGE, "The most connections allowed at once (-c)."),
    ("accepting_conns", "accepting_conns", GAUGE, "1 while new connections are accepted, and 0 while they wait."),
    ("accepting_connections", "accepting_conns", GAUGE, "1 while new connections are accepted, and 0 while they wait."),
    ("connections_total", "total_connections", COUNTER, "Connections accepted."),
    ("connections_rejected_total", "rejected_connections", COUNTER, "Connections turned away at the limit."),
    ("connections_yielded_total", "conn_yields", COUNTER, "Times that a client used up its turn (-R)."),
    ("connections_listener_disabled_total", "listen_disabled_num", COUNTER, "Times that new connections were left waiting."),
    ("current_bytes", "bytes", GAUGE, "Bytes of the items in RAM, as they are stored."),
    ("limit_bytes", "limit_maxbytes", GAUGE, "The memory limit (-m)."),
    ("current_items", "curr_items", GAUGE, "Items held, in RAM and on flash."),
    ("items_total", "total_items", COUNTER, "Items stored."),
    ("items_evicted_total", "evictions", COUNTER, "Live items that left RAM for lack of room, and did not go to flash."),
    ("items_reclaimed_total", "reclaimed", COUNTER, "Expired or flushed items whose memory was freed."),
    ("item_too_large_total", "store_too_large", COUNTER, "Stores refused for exceeding -I."),
    ("item_no_memory_total", "store_no_memory", COUNTER, "Stores refused for lack of memory."),
    ("direct_reclaims_total", "direct_reclaims", COUNTER, "Stores that had to free memory first."),
    ("lru_crawler_starts_total", "lru_crawler_starts", COUNTER, "Searches for expired items begun."),
    ("lru_crawler_reclaimed_total", "crawler_reclaimed", COUNTER, "Expired items freed by the crawler."),
    ("lru_crawler_items_checked_total", "crawler_items_checked", COUNTER, "Items checked for expiry."),
    ("lru_crawler_moves_to_cold_total", "moves_to_cold", COUNTER, "Items chosen as the next to be evicted."),
    ("lru_crawler_moves_to_warm_total", "moves_to_warm", COUNTER, "Items moved to a warm queue after being read."),
    ("lru_crawler_moves_within_lru_total", "moves_within_lru", COUNTER, "Items queued again after being used."),
    ("extstore_compact_lost_total", "extstore_compact_lost", COUNTER, "Live items that compaction could not write again."),
    ("extstore_compact_rescued_total", "extstore_compact_rescues", COUNTER, "Live items that compaction wrote again."),
    ("extstore_compact_skipped_total", "extstore_compact_skipped", COUNTER, "Unread items that compaction dropped."),
    ("extstore_pages_allocated_total", "extstore_page_allocs", COUNTER, "Flash pages begun."),
    ("extstore_pages_evicted_total", "extstore_page_evictions", COUNTER, "Flash pages freed with live items in them."),
    ("extstore_pages_reclaimed_total", "extstore_page_reclaims", COUNTER, "Flash pages freed without losing an item."),
    ("extstore_pages_free", "extstore_pages_free", GAUGE, "Free flash pages."),
    ("extstore_pages_used", "extstore_pages_used", GAUGE, "Flash pages in use."),
    ("extstore_objects_evicted_total", "extstore_objects_evicted", COUNTER, "Items that flash dropped for lack of room."),
    ("extstore_objects_read_total", "extstore_objects_read", COUNTER, "Items read from flash."),
    ("extstore_objects_written_total", "extstore_objects_written", COUNTER, "Items written to flash."),
    ("extstore_objects_used", "extstore_objects_used", GAUGE, "Items on flash."),
    ("extstore_bytes_evicted_total", "extstore_bytes_evicted", COUNTER, "Bytes of the items that flash dropped."),
    ("extstore_bytes_written_total", "extstore_bytes_written", COUNTER, "Bytes of the items written to flash."),
    ("extstore_bytes_read_total", "extstore_bytes_read", COUNTER, "Bytes read from the disk."),
    ("extstore_bytes_used", "extstore_bytes_used", COUNTER, "Bytes of the live items on flash."),
    ("extstore_bytes_limit", "extstore_limit_maxbytes", GAUGE, "The capacity of the flash files."),
    ("extstore_bytes_fragmented", "extstore_bytes_fragmented", GAUGE, "Flash bytes that compaction could free."),
    ("extstore_io_queue_depth", "extstore_io_queue", GAUGE, "Reads and writes that wait for the disk."),
];

#[rustfmt::skip]
pub const SETTINGS: &[Mapping] = &[
    ("lru_crawler_enabled", "lru_crawler", GAUGE, "1 if expired items are freed in the background."),
    ("lru_crawler_sleep", "lru_crawler_sleep", GAUGE, "Microseconds between the crawler's steps."),
    ("lru_crawler_to_crawl", "lru_crawler_tocrawl", GAUGE, "Items per class in a requested crawl, or 0 for all."),
    ("lru_crawler_maintainer_thread", "lru_maintainer_thread", GAUGE, "1, since a maintainer thread always runs."),
    ("lru_crawler_hot_percent", "hot_lru_pct", GAUGE, "The setting hot_lru_pct, which has no effect."),
    ("lru_crawler_warm_percent", "warm_lru_pct", GAUGE, "The setting warm_lru_pct, which has no effect."),
    ("lru_crawler_hot_max_factor", "hot_max_factor", GAUGE, "The setting hot_max_factor, which has no effect."),
    ("lru_crawler_warm_max_factor", "warm_max_factor", GAUGE, "The setting warm_max_factor, which has no effect."),
];

#[rustfmt::skip]
pub const SLAB_TOTALS: &[Mapping] = &[
    ("malloced_bytes", "total_malloced", GAUGE, "Bytes of the pages that hold items."),
];

/// From `stats items` and `stats slabs`, with a `slab` label.
#[rustfmt::skip]
pub const BY_CLASS: &[Mapping] = &[
    ("slab_current_items", "number", GAUGE, "Items in the class."),
    ("slab_hot_items", "number_hot", GAUGE, "Items of the class that have not been read."),
    ("slab_warm_items", "number_warm", GAUGE, "Items of the class that have been read."),
    ("slab_cold_items", "number_cold", GAUGE, "Items of the class that are next to be evicted."),
    ("slab_temporary_items", "number_temp", GAUGE, "Short-lived items of the class (temporary_ttl)."),
    ("slab_items_age_seconds", "age", GAUGE, "Seconds since the class's oldest item was used."),
    ("slab_hot_age_seconds", "age_hot", GAUGE, "Seconds since the oldest unread item was used."),
    ("slab_warm_age_seconds", "age_warm", GAUGE, "Seconds since the oldest read item was used."),
    ("slab_mem_requested_bytes", "mem_requested", GAUGE, "Bytes of the class's items."),
    ("slab_items_crawler_reclaimed_total", "crawler_reclaimed", COUNTER, "Expired items freed by the crawler."),
    ("slab_items_evicted_total", "evicted", COUNTER, "Items evicted from the class."),
    ("slab_items_evicted_nonzero_total", "evicted_nonzero", COUNTER, "Evicted items that had an expiry."),
    ("slab_items_evicted_time_seconds", "evicted_time", COUNTER, "Seconds that the last evicted item had been idle."),
    ("slab_items_evicted_unfetched_total", "evicted_unfetched", COUNTER, "Evicted items that were never read."),
    ("slab_items_expired_unfetched_total", "expired_unfetched", COUNTER, "Expired items that were never read."),
    ("slab_items_outofmemory_total", "outofmemory", COUNTER, "Stores to the class refused for lack of memory."),
    ("slab_items_reclaimed_total", "reclaimed", COUNTER, "Expired or flushed items whose memory was freed."),
    ("slab_items_tailrepairs_total", "tailrepairs", COUNTER, "Always 0, since no item can be left pinned."),
    // Dashboards have these three with and without the suffix.
    ("slab_items_moves_to_cold_total", "moves_to_cold", COUNTER, "Items chosen as the next to be evicted."),
    ("slab_items_moves_to_warm_total", "moves_to_warm", COUNTER, "Items moved to a warm queue after being read."),
    ("slab_items_moves_within_lru_total", "moves_within_lru", COUNTER, "Items queued again after being used."),
    ("slab_items_moves_to_cold", "moves_to_cold", COUNTER, "Items chosen as the next to be evicted."),
    ("slab_items_moves_to_warm", "moves_to_warm", COUNTER, "Items moved to a warm queue after being read."),
    ("slab_items_moves_within_lru", "moves_within_lru", COUNTER, "Items queued again after being used."),
    ("slab_chunk_size_bytes", "chunk_size", GAUGE, "The size of the class's chunks."),
    ("slab_chunks_per_page", "chunks_per_page", GAUGE, "Chunks in each page of the class."),
    ("slab_current_pages", "total_pages", GAUGE, "Pages that the class holds."),
    ("slab_current_chunks", "total_chunks", GAUGE, "Chunks in the class's pages."),
    ("slab_chunks_used", "used_chunks", GAUGE, "Chunks that hold an item, or part of one."),
    ("slab_chunks_free", "free_chunks", GAUGE, "Unused chunks in the class's pages."),
    ("slab_chunks_free_end", "free_chunks_end", GAUGE, "Always 0, since these count among the free chunks."),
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
#[rustfmt::skip]
pub const OWN: &[Mapping] = &[
    ("stalled_kicks_total", "stalled_kicks", COUNTER, "Slow clients closed for holding memory that others needed."),
    ("transit_waits_total", "transit_waits", COUNTER, "Times that a store waited for memory held by slow clients."),
    ("lifetimes_read_as_dates_total", "lifetimes_read_as_dates", COUNTER, "Stores and touches whose lifetime was over 30 days, and so expired at once."),
    ("access_denied_total", "access_denied", COUNTER, "Commands and logins that a user's rights did not allow."),
    ("access_misses_total", "access_misses", COUNTER, "Fetches that missed since the key was outside the user's prefixes."),
    ("log_lines_dropped_total", "log_lines_dropped", COUNTER, "Log lines dropped because nobody read them in time."),
    ("upgrades_total", "upgrades", COUNTER, "Upgrades in place that the process has made."),
    ("upgrades_failed_total", "upgrades_failed", COUNTER, "Upgrades that were refused or failed, after which it went on as it was."),
    ("prefix_deletions_total", "cmd_delete_prefix", COUNTER, "delete_prefix commands run."),
    ("flash_dropped_total", "extstore_objects_dropped", COUNTER, "Items lost because the disk could not keep up."),
    ("flash_io_errors_total", "extstore_io_errors", COUNTER, "Reads and writes that the disk failed."),
    ("flash_bad_checksums_total", "badcrc_from_extstore", COUNTER, "Flash records that failed their checksum."),
];

/// From `stats sizing`, under `embercache_`.
#[rustfmt::skip]
pub const SIZING: &[Mapping] = &[
    ("sizing_sample_keys", "sample_keys", GAUGE, "Keys watched to estimate the hit ratio at other sizes."),
    ("sizing_sample_gets", "sample_gets", GAUGE, "Recent gets of those keys."),
];

/// From `stats families`, under `embercache_family_`, or `embercache_reserve_family_` for those within a reserve.
#[rustfmt::skip]
pub const BY_FAMILY: &[Mapping] = &[
    ("items", "items", GAUGE, "The family's items in RAM."),
    ("bytes", "bytes", GAUGE, "Bytes of the family's items in RAM."),
    ("flash_items", "flash_items", GAUGE, "The family's items that are only on flash."),
    ("flash_bytes", "flash_bytes", GAUGE, "Bytes of the family's items that are only on flash."),
    ("gets_total", "gets", COUNTER, "Fetches of the family's keys."),
    ("misses_total", "misses", COUNTER, "Those fetches that found nothing."),
    ("sets_total", "sets", COUNTER, "Items stored under the family's keys."),
    ("evictions_total", "evictions", COUNTER, "The family's live items that left RAM, and did not go to flash."),
    ("changes_total", "changes", COUNTER, "Deletes of the family's keys, and writes to items that were there."),
    ("eviction_age_seconds", "eviction_age", GAUGE, "How long its items had been unused when they left RAM, or 0 if none has."),
    ("written", "written_ratio", GAUGE, "The share of its items that clients wrote without having missed them."),
    ("protected", "protected", GAUGE, "1 while all its items are kept for as long as memcached keeps an unread one."),
    ("reserve_bytes", "reserve", GAUGE, "The size of the family's reserve."),
    ("reserve_used_bytes", "reserve_used", GAUGE, "The chunks and index that the reserve's items take, which may be more."),
    ("reserve_yields_total", "reserve_yields", COUNTER, "Items evicted from within the reserve, since nothing else was left."),
];

/// From `stats flash`, under `embercache_flash_`.
#[rustfmt::skip]
pub const FLASH: &[Mapping] = &[
    ("live_bytes", "live_bytes", GAUGE, "Bytes of the current records on flash."),
    ("dead_bytes", "dead_bytes", GAUGE, "Flash bytes that compaction could free."),
    ("free_bytes", "free_bytes", GAUGE, "Flash bytes that are free."),
    ("clean_items", "clean_items", GAUGE, "Items that are both on flash and in RAM."),
    ("write_amplification", "write_amplification", GAUGE, "Bytes written to the disk for each byte evicted to flash."),
    ("last_day_written_bytes", "last_day_bytes_written", GAUGE, "Bytes written to flash in the last 24 hours."),
    ("write_budget_bytes", "write_budget_bytes", GAUGE, "The most that may be written in 24 hours, or 0 for no limit."),
    ("new_written_bytes_total", "new_bytes_written", COUNTER, "Bytes of evicted items written to flash."),
    ("disk_written_bytes_total", "disk_bytes_written", COUNTER, "All bytes written to flash, with compaction and padding."),
    ("pages_evicted_for_index_total", "pages_evicted_for_index", COUNTER, "Flash pages dropped because the index was full."),
];

/// From `stats compression`, under `embercache_compression_`.
#[rustfmt::skip]
pub const COMPRESSION: &[Mapping] = &[
    ("items", "items", GAUGE, "Compressed items in RAM."),
    ("plain_bytes", "plain_bytes", GAUGE, "Bytes that their values would take uncompressed."),
    ("stored_bytes", "stored_bytes", GAUGE, "Bytes that their values take."),
    ("active_dictionaries", "active_dictionaries", GAUGE, "Dictionaries that new values may use."),
    ("retired_dictionaries", "retired_dictionaries", GAUGE, "Dictionaries kept only for stored values."),
    ("compressed_values_total", "values_compressed", COUNTER, "Values compressed."),
    ("unshrunk_values_total", "values_not_shrunk", COUNTER, "Values that looked compressible, and stayed plain."),
    ("expanded_values_total", "values_expanded", COUNTER, "Values expanded."),
    ("damaged_values_total", "values_damaged", COUNTER, "Values that could not be expanded, and were removed."),
    ("input_bytes_total", "bytes_before", COUNTER, "Bytes of the values that were compressed."),
    ("output_bytes_total", "bytes_after", COUNTER, "Bytes that they were compressed to."),
    ("recoded_items_total", "items_recoded", COUNTER, "Items compressed again in the background."),
    ("trainings_total", "trainings", COUNTER, "Dictionaries trained, whether or not they were adopted."),
    ("compress_seconds_total", "compress_seconds", COUNTER, "Time spent compressing."),
    ("expand_seconds_total", "expand_seconds", COUNTER, "Time spent expanding."),
    ("train_seconds_total", "train_seconds", COUNTER, "Time spent training."),
];

/// From `stats memory`, under `embercache_memory_`.
#[rustfmt::skip]
pub const MEMORY: &[Mapping] = &[
    ("limit_bytes", "limit_bytes", GAUGE, "The memory limit (-m)."),
    ("item_bytes", "item_bytes", GAUGE, "Headers, keys and values in RAM."),
    ("chunk_slack_bytes", "chunk_slack_bytes", GAUGE, "Lost to rounding items up to chunks."),
    ("free_chunk_bytes", "free_chunk_bytes", GAUGE, "Unused chunks in pages that a class holds."),
    ("index_bytes", "index_bytes", GAUGE, "The index of the items in RAM."),
    ("flash_index_bytes", "flash_index_bytes", GAUGE, "The index of the items on flash."),
    ("flushed_bytes", "flushed_bytes", GAUGE, "Flushed items that have not been freed yet."),
    ("detached_bytes", "detached_bytes", GAUGE, "Pages of values that are half received, or were replaced while being sent."),
    ("free_bytes", "free_bytes", GAUGE, "Pages that any class can take."),
    ("policy_bytes", "policy_bytes", GAUGE, "What the eviction policy remembers."),
    ("compression_bytes", "compression_bytes", GAUGE, "Set aside for dictionaries and their sample."),
    ("transit_bytes", "transit_bytes", GAUGE, "The detached pages that clients hold."),
    ("resident_bytes", "resident_bytes", GAUGE, "The whole process."),
    ("arena_bytes", "arena_bytes", GAUGE, "The part of the limit that has been touched."),
    ("bookkeeping_bytes", "bookkeeping_bytes", GAUGE, "The lists that keep track of pages."),
    ("connection_buffer_bytes", "connection_buffer_bytes", GAUGE, "Buffers of waiting clients, outside the limit."),
    ("flash_buffer_bytes", "flash_buffer_bytes", GAUGE, "Buffers of the flash tier, outside the limit."),
    ("program_bytes", "program_bytes", GAUGE, "Code and libraries."),
    ("other_bytes", "other_bytes", GAUGE, "Stacks, the heap and all the rest, outside the limit."),
];
