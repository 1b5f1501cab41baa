//! Plain `stats`: memcached's names and no others, since collectd reads at most 4,096 bytes of it.

use std::sync::atomic::Ordering::Relaxed;

use super::lines::{Report, Value};
use crate::cache::{CacheStats, ClassEvents, ClassStats, Now, PAGE};
use crate::protocol::VERSION;
use crate::service::Service;

/// Events that can't happen here, as `docs/details.md` explains. Dashboards expect the names.
const NEVER: [&str; 16] = [
    "response_obj_oom",
    "response_obj_count",
    "response_obj_bytes",
    "read_buf_bytes_free",
    "unexpected_napi_ids",
    "round_robin_fallback",
    "slab_reassign_busy_nomem",
    "malloc_fails",
    "slab_reassign_running",
    "slab_reassign_evictions_nomem",
    "slab_reassign_inline_reclaim",
    "slab_reassign_busy_items",
    "slab_reassign_busy_deletes",
    "lrutail_reflocked",
    "lru_bumps_dropped",
    "log_worker_dropped",
];

pub fn general(report: &mut Report, service: &Service, now: Now) {
    let cache_stats = service.cache.stats(now);
    let usage = service.host.usage();
    let settings = &service.settings;
    report.add("pid", std::process::id());
    report.add("uptime", now.secs.saturating_sub(service.started.secs));
    report.add("time", now.wall_secs);
    report.add("version", VERSION);
    report.add("libevent", "none");
    report.add("pointer_size", usize::BITS);
    report.add("rusage_user", Value::Decimal(usage.user_time.as_secs_f64(), 6));
    report.add("rusage_system", Value::Decimal(usage.system_time.as_secs_f64(), 6));

    let clients = service.clients.count();
    let connections = [
        ("max_connections", settings.max_connections),
        ("curr_connections", clients),
        ("connection_structures", clients + service.clients.endpoints.lock().len()),
        ("read_buf_count", service.slow_clients.buffers()),
        ("read_buf_bytes", service.slow_clients.buffered()),
        ("reserved_fds", usage.own_descriptors as usize),
        ("accepting_conns", usize::from(!service.clients.is_paused.load(Relaxed))),
        ("threads", settings.cache.threads),
        ("log_watchers", service.watchers.count()),
    ];
    report.add_all("", connections);
    report.add_all("", service.stats.server.read().named().chain(service.watchers.counts.read().named()));
    commands(report, service);
    contents(report, service, &cache_stats);
    report.add_all("", NEVER.map(|name| (name, 0u64)));
    report.add("slab_reassign_last_busy_status", "none");
    if let Some(flash) = &service.flash {
        super::flash::general(report, flash, &cache_stats);
    }
    if let Some(age) = service.host.certificate_age() {
        report.add_all("", service.stats.tls.read().named());
        report.add("time_since_server_cert_refresh", age.as_secs());
    }
}

fn commands(report: &mut Report, service: &Service) {
    let counts = service.stats.counts();
    let classes = service.stats.all_classes();
    report.add("cmd_get", classes.get_hits() + counts.get_misses);
    report.add("cmd_touch", classes.touch_hits + counts.touch_misses);
    report.add_all("", classes.commands().chain(counts.named()));
}

fn contents(report: &mut Report, service: &Service, cache_stats: &CacheStats) {
    let events: ClassEvents = cache_stats.sum(|class| class.events);
    let state = [
        ("limit_maxbytes", cache_stats.limit),
        ("bytes", cache_stats.sum(|class| class.bytes)),
        ("curr_items", cache_stats.sum(ClassStats::item_count) + cache_stats.on_flash.only_on_flash()),
        ("evictions", events.evicted),
        ("hash_power_level", cache_stats.index_slots.ilog2().into()),
        ("hash_bytes", cache_stats.index),
        ("hash_is_expanding", cache_stats.index_is_growing.into()),
        ("slab_global_page_pool", cache_stats.limit.saturating_sub(cache_stats.in_use) / PAGE as u64),
        (
            "lru_crawler_running",
            (cache_stats.crawler_is_due && service.live(|settings| settings.crawler)).into(),
        ),
    ];
    // These three appear only by class, or under another name.
    let totals =
        events.named().filter(|(name, _)| !["evicted", "evicted_nonzero", "outofmemory"].contains(name));
    report.add_all("", state.into_iter().chain(cache_stats.events.named()).chain(totals));
}
