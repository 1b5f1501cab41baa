//! The flash tier's part of plain `stats`, `stats extstore` and `stats flash`.

use super::lines::{Report, Value};
use crate::cache::{CacheStats, FlashLog, Now};
use crate::flash::Flash;
use crate::service::Service;

/// The files' bytes: those of live records, those that compaction could free, and those that are free.
fn occupancy(flash: &Flash, cache_stats: &CacheStats) -> [u64; 3] {
    let layout = flash.layout();
    let region_len = flash.region_len();
    let free =
        layout.free_places as u64 * region_len + (layout.head.next_multiple_of(region_len) - layout.head);
    // An entry's length is rounded up.
    let live = cache_stats.on_flash.bytes.min(flash.geometry.capacity() - free);
    [live, flash.geometry.capacity() - free - live, free]
}

pub fn general(report: &mut Report, flash: &Flash, cache_stats: &CacheStats) {
    let layout = flash.layout();
    let [live, dead, _] = occupancy(flash, cache_stats);
    let state = [
        ("extstore_pages_used", layout.kept.len() as u64),
        ("extstore_pages_free", layout.free_places as u64),
        ("extstore_objects_used", cache_stats.on_flash.items),
        ("extstore_bytes_used", live),
        ("extstore_bytes_fragmented", dead),
        ("extstore_limit_maxbytes", flash.geometry.capacity()),
        ("extstore_io_queue", flash.queued() as u64),
    ];
    report.add_all("", flash.counts.read().named().chain(cache_stats.flash_events.named()).chain(state));
    // How full RAM is, as a percentage. Items go to flash from 100 on.
    report.add(
        "extstore_memory_pressure",
        Value::Decimal(cache_stats.in_use as f64 * 100.0 / cache_stats.limit as f64, 2),
    );
}

/// Each place of the files: which region of the log it holds, counted from 1, and its live bytes.
pub fn regions(report: &mut Report, service: &Service, now: Now) {
    let Some(flash) = &service.flash else { return };
    let usage = service.cache.flash_usage(now);
    let mut places = vec![(0, 0); flash.geometry.places() as usize];
    for (number, region) in flash.layout().kept {
        places[region.place as usize] = (number + 1, usage.regions.get(&number).map_or(0, |live| live.bytes));
    }
    for (place, (version, bytes)) in places.into_iter().enumerate() {
        report.add_all(format_args!("{place}:"), [("version", version), ("bytes", bytes)]);
    }
}

pub fn own(report: &mut Report, service: &Service, now: Now) {
    let Some(flash) = &service.flash else { return };
    let cache_stats = service.cache.stats(now);
    let counts = flash.counts.read();
    let own = flash.own_counts.read();
    let [live, dead, free] = occupancy(flash, &cache_stats);
    report.add("io", flash.read_method.name());
    let amplification = own.disk_bytes_written.max(1) as f64 / own.new_bytes_written.max(1) as f64;
    report.add("write_amplification", Value::Decimal(amplification, 2));
    let state = [
        ("live_bytes", live),
        ("dead_bytes", dead),
        ("free_bytes", free),
        ("clean_items", cache_stats.on_flash.in_ram),
        ("last_day_bytes_written", flash.written_in_last_day(now)),
        ("write_budget_bytes", service.settings.flash.write_budget.unwrap_or(0)),
        ("lost_to_space", cache_stats.flash_events.extstore_objects_evicted),
        ("lost_to_slow_disk", counts.extstore_objects_dropped),
        ("lost_to_faults", cache_stats.flash_events.miss_from_extstore),
    ];
    report.add_all("", state.into_iter().chain(own.named()));
    super::extensions::times(report, "read", &flash.read_times.lock().read(true, now.secs));
}
