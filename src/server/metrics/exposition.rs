//! Turns the groups of `stats` into Prometheus's text format.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::MetricType::{self, COUNTER, GAUGE, HISTOGRAM};
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily};

use super::names::{self, Mapping};
use crate::cache::{FamilyStats, Now, SIZING_PERCENTS};
use crate::config::Settings;
use crate::process::{limits, usage};
use crate::protocol::{StatsGroup, VERSION};
use crate::service::{Service, report};
use crate::stats::Distribution;

const BUCKET_MICROS: [u64; 16] =
    [5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 500_000, 2_500_000];

/// What the exporter adds when it is given the server's pid file. [`process_numbers`] has the values.
const PROCESS: &[Mapping] = &[
    ("cpu_seconds_total", "cpu", COUNTER, "CPU time of the process."),
    ("start_time_seconds", "started", GAUGE, "When the process started, as Unix time."),
    ("resident_memory_bytes", "resident", GAUGE, "Memory of the process that is in RAM."),
    ("virtual_memory_bytes", "virtual", GAUGE, "Address space of the process, most of it only reserved."),
    ("open_fds", "open_fds", GAUGE, "Open file descriptors."),
    ("max_fds", "max_fds", GAUGE, "The limit on file descriptors."),
];

type Numbers = BTreeMap<String, f64>;
type Labels<'a> = &'a [(&'a str, &'a str)];

/// The metrics of one scrape, by name.
#[derive(Default)]
struct MetricFamilies(BTreeMap<String, MetricFamily>);

impl MetricFamilies {
    fn push(&mut self, name: &str, help: &str, kind: MetricType, labels: Labels, mut metric: Metric) {
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        metric.set_label(labels.iter().map(pair).collect());
        let family = self.0.entry(name.into()).or_default();
        family.set_name(name.into());
        family.set_help(help.into());
        family.set_field_type(kind);
        family.mut_metric().push(metric);
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, labels: Labels, value: f64) {
        let mut metric = Metric::default();
        if kind == COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        self.push(name, help, kind, labels, metric);
    }

    fn add_mapped(&mut self, prefix: &str, mappings: &[Mapping], numbers: &Numbers, labels: Labels) {
        for &(name, stat, kind, help) in mappings {
            if let Some(&value) = numbers.get(stat) {
                self.add(&format!("{prefix}_{name}"), help, kind, labels, value);
            }
        }
    }

    fn add_commands(&mut self, name: &str, numbers: &Numbers, labels: Labels) {
        // `cmd_set` includes `cas`, which has series of its own.
        let cas: f64 =
            ["cas_hits", "cas_misses", "cas_badval"].iter().filter_map(|stat| numbers.get(*stat)).sum();
        for &(command, status, stat) in names::COMMANDS {
            let Some(&count) = numbers.get(stat) else { continue };
            let labels = [&[("command", command)], labels, &[("status", status)]].concat();
            let count = if command == "set" { (count - cas).max(0.0) } else { count };
            self.add(name, "Requests, by command and result.", COUNTER, &labels, count);
        }
    }

    fn add_key_families(&mut self, service: &Service, now: Now) {
        let label_of = |family: &FamilyStats| report::label_of(family, &service.settings);
        let figures_of = |family: &FamilyStats| -> Numbers {
            report::figures_of(family)
                .filter_map(|(name, value)| Some((name.into(), value.number()?)))
                .collect()
        };
        for family in service.cache.policy.family_stats(now) {
            let label = label_of(&family);
            self.add_mapped(
                "embercache_family",
                names::BY_FAMILY,
                &figures_of(&family),
                &[("family", &label)],
            );
            // They have names of their own, so that a sum over families counts nothing twice.
            for inner in &family.within {
                let labels = [("reserve", &*label), ("family", &label_of(inner))];
                self.add_mapped("embercache_reserve_family", names::BY_FAMILY, &figures_of(inner), &labels);
            }
        }
    }
}

fn histogram(times: &Distribution) -> Metric {
    let bucket = |micros: u64| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(micros as f64 / 1e6);
        bucket.set_cumulative_count(times.histogram.count_between(0, micros * 1000));
        bucket
    };
    let mut metric = Metric::default();
    let mut histogram = Histogram::default();
    histogram.set_bucket(BUCKET_MICROS.map(bucket).into());
    histogram.set_sample_count(times.histogram.len());
    histogram.set_sample_sum(times.total.as_secs_f64());
    metric.set_histogram(histogram);
    metric
}

fn process_numbers(general: &Numbers) -> Numbers {
    let pair = |first: &str, second: &str| general.get(first).zip(general.get(second));
    let memory = usage::memory();
    let numbers = [
        ("cpu", pair("rusage_user", "rusage_system").map(|(user, system)| user + system)),
        ("started", pair("time", "uptime").map(|(time, uptime)| time - uptime)),
        ("resident", memory.as_ref().map(|memory| memory.resident as f64)),
        ("virtual", memory.as_ref().map(|memory| memory.reserved as f64)),
        ("open_fds", usage::open_descriptors().map(|count| count as f64)),
        ("max_fds", limits::max_descriptors().map(|count| count as f64)),
    ];
    numbers.into_iter().filter_map(|(name, number)| Some((name.into(), number?))).collect()
}

/// The settings that the exporter has metrics for.
fn setting_numbers(settings: &Settings) -> Numbers {
    let numbers = [
        ("lru_crawler", settings.crawler.into()),
        ("lru_crawler_sleep", settings.crawler_sleep_micros.into()),
        ("lru_crawler_tocrawl", settings.crawler_limit.into()),
        ("lru_maintainer_thread", 1.0),
        ("hot_lru_pct", settings.lru.hot_percent.into()),
        ("warm_lru_pct", settings.lru.warm_percent.into()),
        ("hot_max_factor", settings.lru.hot_factor),
        ("warm_max_factor", settings.lru.warm_factor),
    ];
    numbers.into_iter().map(|(name, number)| (name.into(), number)).collect()
}

pub fn render(service: &Service, now: Now) -> prometheus::Result<String> {
    let numbers = |groups: &[StatsGroup]| -> Numbers {
        let stats = groups.iter().flat_map(|&group| report::group(service, group, now));
        stats.filter_map(|(name, value)| Some((name, value.number()?))).collect()
    };
    let mut families = MetricFamilies::default();
    let general = numbers(&[StatsGroup::General, StatsGroup::Embercache]);
    families.add("memcached_up", "Whether the server answers.", GAUGE, &[], 1.0);
    for (name, help, version) in [
        ("memcached_version", "The memcached release that the server matches.", VERSION),
        ("embercache_version", "The server's own version.", env!("CARGO_PKG_VERSION")),
    ] {
        families.add(name, help, GAUGE, &[("version", version)], 1.0);
    }
    families.add_mapped("memcached", names::GENERAL, &general, &[]);
    families.add_mapped("embercache", names::OWN, &general, &[]);
    families.add_mapped("embercache", names::SIZING, &numbers(&[StatsGroup::Sizing]), &[]);
    families.add_mapped("memcached", names::SETTINGS, &service.live(setting_numbers), &[]);
    families.add_commands("memcached_commands_total", &general, &[]);
    families.add_mapped("memcached_process", PROCESS, &process_numbers(&general), &[]);
    families.add_key_families(service, now);

    let slabs = numbers(&[StatsGroup::Items, StatsGroup::Slabs]);
    let mut classes = BTreeMap::<&str, Numbers>::new();
    families.add_mapped("memcached", names::SLAB_TOTALS, &slabs, &[]);
    for (name, &value) in &slabs {
        if let Some((class, stat)) = name.trim_start_matches("items:").split_once(':') {
            classes.entry(class).or_default().insert(stat.into(), value);
        }
    }
    for (class, stats) in &classes {
        families.add_mapped("memcached", names::BY_CLASS, stats, &[("slab", class)]);
        families.add_commands("memcached_slab_commands_total", stats, &[("slab", class)]);
        for &(queue, stat) in names::QUEUES {
            let Some(&hits) = stats.get(stat) else { continue };
            let labels = [("lru", queue), ("slab", class)];
            families.add(
                "memcached_slab_lru_hits_total",
                "Hits, by the item's queue.",
                COUNTER,
                &labels,
                hits,
            );
        }
    }

    families.add_mapped("embercache_memory", names::MEMORY, &numbers(&[StatsGroup::Memory]), &[]);
    let compression = numbers(&[StatsGroup::Compression]);
    families.add_mapped("embercache_compression", names::COMPRESSION, &compression, &[]);
    let flash = numbers(&[StatsGroup::Flash]);
    families.add_mapped("embercache_flash", names::FLASH, &flash, &[]);
    for (name, &count) in &flash {
        if let Some(reason) = name.strip_prefix("lost_to_").or(name.strip_prefix("lost_")) {
            let help = "Items that flash lost or turned away, by reason.";
            families.add("embercache_flash_lost_items_total", help, COUNTER, &[("reason", reason)], count);
        }
    }
    if let Some(flash) = &service.flash {
        let times = histogram(&flash.read_times.lock().read(false, now.secs));
        let help = "Time from asking flash for an item to having it.";
        families.push("embercache_flash_read_duration_seconds", help, HISTOGRAM, &[], times);
    }
    let ratios = report::hit_ratios(service, now).into_iter().flatten();
    for (percent, ratio) in SIZING_PERCENTS.into_iter().zip(ratios) {
        let help = "The hit ratio that recent gets would have had, by memory as a percentage of the limit.";
        let labels = [("memory_percent", &*percent.to_string())];
        families.add("embercache_sizing_hit_ratio", help, GAUGE, &labels, ratio.into());
    }
    for (kind, times) in service.stats.latencies(false, now.secs) {
        let help = "Time from reading a command to writing its reply.";
        let labels = [("command", kind.name())];
        families.push("embercache_command_duration_seconds", help, HISTOGRAM, &labels, histogram(&times));
    }
    TextEncoder::new().encode_to_string(&families.0.into_values().collect::<Vec<_>>())
}
