//! `stats compression`: what it saves, and what it costs.

use super::lines::{Report, Value};
use crate::cache::Now;
use crate::service::Service;

pub fn compression(report: &mut Report, service: &Service, now: Now) {
    let compression = &service.cache.compression;
    let in_ram = service.cache.stats(now).compressed;
    let trainer_stats = compression.trainer_stats();
    report.add("status", if service.settings.cache.compresses { "on" } else { "off" });
    let ratio = in_ram.plain_bytes.max(1) as f64 / in_ram.stored_bytes.max(1) as f64;
    report.add("ratio", Value::Decimal(ratio, 2));
    report.add("items", in_ram.items);
    report.add("plain_bytes", in_ram.plain_bytes);
    report.add("stored_bytes", in_ram.stored_bytes);
    report.add("active_dictionaries", trainer_stats.active_dictionaries);
    report.add("retired_dictionaries", trainer_stats.retired_dictionaries);
    report.add("dictionary_bytes", trainer_stats.dictionary_bytes);
    report.add("sample_bytes", trainer_stats.sample_bytes);
    report.add("context_bytes", compression.context_bytes());
    for (name, count) in compression.counts().named() {
        match name.strip_suffix("_ns") {
            Some(work) => report.add(format_args!("{work}_seconds"), Value::Decimal(count as f64 / 1e9, 6)),
            None => report.add(name, count),
        }
    }
}
