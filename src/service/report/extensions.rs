//! The groups that memcached doesn't have.

use super::lines::{Report, Value};
use crate::cache::{Now, SIZING_PERCENTS};
use crate::service::Service;
use crate::service::escape::readable;
use crate::stats::Distribution;

pub fn hot_keys(report: &mut Report, service: &Service, now: Now) {
    /// About a screenful. Further down, the sample is too thin to rank keys.
    const TOP: usize = 20;
    let (rankings, span) = service.stats.hot_keys(TOP, now.secs);
    report.add("window_seconds", span.min(now.secs.saturating_sub(service.started.secs) + 1));
    for (measure, keys) in ["requests", "bytes"].into_iter().zip(rankings) {
        for (rank, hot) in (1..).zip(keys) {
            report.add(format_args!("{measure}_{rank}_key"), readable(&hot.key).to_string());
            report.add(format_args!("{measure}_{rank}_count"), hot.count);
        }
    }
}

pub fn latency(report: &mut Report, service: &Service, now: Now) {
    for (kind, distribution) in service.stats.latencies(true, now.secs) {
        times(report, kind.name(), &distribution);
    }
}

pub fn times(report: &mut Report, subject: &str, times: &Distribution) {
    report.add(format_args!("{subject}_count"), times.histogram.len());
    for (name, quantile) in [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)] {
        let micros = times.histogram.value_at_quantile(quantile) as f64 / 1000.0;
        report.add(format_args!("{subject}_{name}_us"), Value::Decimal(micros, 1));
    }
}

pub fn memory(report: &mut Report, service: &Service, now: Now) {
    let cache_stats = service.cache.stats(now);
    let usage = service.host.usage();
    let items = cache_stats.sum(|class| class.bytes);
    let slabs = cache_stats.item_pages;
    let free_chunks = cache_stats.free_chunks;
    let within_limit = [
        ("limit", cache_stats.limit),
        ("item", items),
        ("chunk_slack", slabs - items - free_chunks),
        ("free_chunk", free_chunks),
        ("index", cache_stats.index + cache_stats.left_to_bookkeeping),
        ("flash_index", cache_stats.flash_index),
        ("flushed", cache_stats.flushed),
        (
            "detached",
            cache_stats.in_use.saturating_sub(
                slabs
                    + cache_stats.index
                    + cache_stats.flash_index
                    + cache_stats.policy
                    + cache_stats.compression
                    + cache_stats.flushed,
            ),
        ),
        ("free", cache_stats.limit.saturating_sub(cache_stats.in_use + cache_stats.left_to_bookkeeping)),
        ("policy", cache_stats.policy),
        ("compression", cache_stats.compression),
        ("transit", cache_stats.in_flight),
    ];
    let outside = [
        ("arena", cache_stats.touched),
        ("bookkeeping", cache_stats.bookkeeping),
        ("connection_buffer", service.slow_clients.buffered() as u64),
        ("flash_buffer", service.flash.as_ref().map_or(0, |flash| flash.buffer_bytes())),
        ("program", usage.resident_files),
    ];
    let other = usage.resident.saturating_sub(outside.iter().map(|(_, bytes)| bytes).sum());
    for (name, bytes) in within_limit
        .into_iter()
        .chain([("resident", usage.resident)])
        .chain(outside)
        .chain([("other", other)])
    {
        report.add(format_args!("{name}_bytes"), bytes);
    }
}

pub fn sizing(report: &mut Report, service: &Service, now: Now) {
    let sizing = service.cache.policy.sizing();
    let status = match sizing.hit_ratios {
        Some(_) => "ready",
        None if sizing.has_sample => "collecting",
        None => "unavailable",
    };
    report.add("status", status);
    let sample = [
        ("recent_gets", sizing.gets),
        ("sample_gets", sizing.sampled_gets),
        ("sample_keys", sizing.sampled_keys),
    ];
    report.add_all("", sample);
    let mut add_curve = |name: &str, ratios: Option<[f32; SIZING_PERCENTS.len()]>| {
        for (percent, ratio) in SIZING_PERCENTS.into_iter().zip(ratios.into_iter().flatten()) {
            report.add(format_args!("{name}_at_{percent}_pct"), Value::Decimal(ratio.into(), 3));
        }
    };
    add_curve("hit_ratio", hit_ratios(service, now));
    add_curve("ram_hit_ratio", sizing.hit_ratios.filter(|_| service.flash.is_some()));
}

/// The share of gets that would hit at each of the [`SIZING_PERCENTS`], in RAM or on flash.
pub fn hit_ratios(service: &Service, now: Now) -> Option<[f32; SIZING_PERCENTS.len()]> {
    let Service { cache, flash, .. } = service;
    let Some(flash) = flash else { return cache.policy.sizing().hit_ratios };
    let held = cache.stats(now).on_flash;
    let by_index = cache.options().flash_index_capacity() as f32 * held.bytes as f32 / held.items as f32;
    // With nothing on flash yet, that is not a number, and the files alone count.
    let room = (flash.geometry.capacity() as f32).min(by_index);
    cache.policy.sizing().with_flash(room / cache.shards.memory_limit() as f32)
}

pub fn own(report: &mut Report, service: &Service) {
    report.add("embercache_version", env!("CARGO_PKG_VERSION"));
    report.add("shards", service.cache.shards.count());
    report.add_all("", service.stats.own.read().named());
    report.add("log_lines_dropped", service.host.dropped_log_lines());
    let (made, failed) = service.host.upgrades();
    report.add_all("", [("upgrades", made), ("upgrades_failed", failed)]);
    report.add("net_io", "epoll");
    let (items, values) = (&service.stats.item_prefetch, &service.stats.value_prefetch);
    report.add("prefetch_items", if items.uses_loads() { "loads" } else { "hints" });
    report.add("prefetch_values", if values.uses_loads() { "loads" } else { "none" });
    report.add("prefetch_trials", items.trials() + values.trials());
    if let Some(flash) = &service.flash {
        report.add("flash_direct_io", flash.is_direct);
    }
}
