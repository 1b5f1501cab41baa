//! `stats compression`: what it saves, and what it costs.

use super::lines::{Report, Value};
use crate::cache::Now;
use crate::service::Service;

pub fn compression(report: &mut Report, service: &Service, now: Now) {
    let compression = &service.cache.compression;
    let in_ram = service.cache.stats(now).compressed;
    let trainer_stats = compression.trainer_stats();
    report.add("status", if service.settings.cache.compresses { "on" } else { "off" });
    report.add(
        "ratio",
        Value::Decimal(in_ram.plain_bytes.max(1) as f64 / in_ram.stored_bytes.max(1) as f64, 2),
    );
    let items =
        [("items", in_ram.items), ("plain_bytes", in_ram.plain_bytes), ("stored_bytes", in_ram.stored_bytes)];
    report.add_all("", items);
    let memory = [
        ("active_dictionaries", trainer_stats.active_dictionaries),
        ("retired_dictionaries", trainer_stats.retired_dictionaries),
        ("dictionary_bytes", trainer_stats.dictionary_bytes),
        ("sample_bytes", trainer_stats.sample_bytes),
        ("context_bytes", compression.context_bytes()),
    ];
    report.add_all("", memory);
    for (name, count) in compression.counts().named() {
        match name.strip_suffix("_ns") {
            Some(work) => report.add(format_args!("{work}_seconds"), Value::Decimal(count as f64 / 1e9, 6)),
            None => report.add(name, count),
        }
    }
}
