//! `stats items` and `stats slabs`, summed over the shards.

use super::lines::Report;
use crate::cache::{ClassStats, Now, PAGE, Queue};
use crate::service::Service;

/// A class that has lost its last item stays, so that its evictions still add up to the total.
fn has_items_or_losses(class: &ClassStats) -> bool {
    class.pages > 0 || class.events.evicted > 0
}

pub fn items(report: &mut Report, service: &Service, now: Now) {
    for (id, class) in service.cache.stats(now).classes().filter(|(_, class)| has_items_or_losses(class)) {
        let items = |queue: Queue| class.items[queue as usize];
        let age = |queue: Queue| u64::from(class.ages[queue as usize]);
        let warm = || Queue::WARM.into_iter().chain([Queue::ReservedWarm]);
        let state = [
            ("number", class.item_count() + class.only_on_flash),
            ("number_hot", Queue::HOT.map(items).iter().sum()),
            ("number_warm", warm().map(items).sum()),
            ("number_cold", Queue::COLD.map(items).iter().sum::<u64>() + class.only_on_flash),
            ("number_temp", items(Queue::Temp)),
            ("number_noexp", items(Queue::Kept)),
            ("age_hot", Queue::HOT.into_iter().map(age).max().unwrap_or(0)),
            ("age_warm", warm().map(age).max().unwrap_or(0)),
            ("age", Queue::ALL.into_iter().map(age).max().unwrap_or(0)),
            ("mem_requested", class.bytes),
            ("evicted_time", class.evicted_time.into()),
            // A pin can't leak, and never holds up a tail.
            ("tailrepairs", 0),
            ("lrutail_reflocked", 0),
        ];
        let counts = class.events.named().chain(service.stats.class(id).hits_by_queue());
        report.add_all(format_args!("items:{id}:"), state.into_iter().chain(counts));
    }
}

pub fn slabs(report: &mut Report, service: &Service, now: Now) {
    let cache_stats = service.cache.stats(now);
    let mut active = 0u64;
    for (id, class) in cache_stats.classes() {
        let counts = service.stats.class(id);
        if !has_items_or_losses(class) && counts.commands().all(|(_, count)| count == 0) {
            continue;
        }
        let state = [
            ("chunk_size", class.chunk_size(id)),
            ("chunks_per_page", (PAGE as u64 / class.chunk_size(id)).max(1)),
            ("total_pages", class.pages),
            ("total_chunks", class.item_count() + class.free_chunks(id)),
            ("used_chunks", class.item_count()),
            ("free_chunks", class.free_chunks(id)),
            // memcached counts these among the free chunks too.
            ("free_chunks_end", 0),
        ];
        report.add_all(format_args!("{id}:"), state.into_iter().chain(counts.commands()));
        active += 1;
    }
    report.add_all("", [("active_slabs", active), ("total_malloced", cache_stats.item_pages)]);
}
