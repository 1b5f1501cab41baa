//! The groups of `stats`. Each is a function that reads counters and adds lines to a [`Report`].
//! `/metrics` is built from the same lines.

mod classes;
mod compression;
mod extensions;
mod families;
mod flash;
mod general;
mod lines;
mod order;

pub use self::extensions::hit_ratios;
pub use self::families::{figures_of, label_of};
pub use self::lines::Report;

use super::escape::readable;
use super::{Endpoint, Service};
use crate::cache::Now;
use crate::protocol::StatsGroup;

pub fn group(service: &Service, group: StatsGroup, now: Now) -> Report {
    let mut report = Report::default();
    match group {
        StatsGroup::General => {
            general::general(&mut report, service, now);
            report.sort_like(order::GENERAL);
        }
        StatsGroup::Settings => {
            service.live(|settings| report.add_all("", settings.describe()));
            report.sort_like(order::SETTINGS);
        }
        StatsGroup::Items => classes::items(&mut report, service, now),
        StatsGroup::Slabs => classes::slabs(&mut report, service, now),
        // With `track_sizes`, the session answers this itself, by a scan.
        StatsGroup::Sizes => report.add("sizes_status", "disabled"),
        StatsGroup::Conns => connections(&mut report, service, now),
        StatsGroup::Extstore => flash::regions(&mut report, service, now),
        StatsGroup::Families => families::families(&mut report, service, now),
        StatsGroup::HotKeys => extensions::hot_keys(&mut report, service, now),
        StatsGroup::Latency => extensions::latency(&mut report, service, now),
        StatsGroup::Memory => extensions::memory(&mut report, service, now),
        StatsGroup::Sizing => extensions::sizing(&mut report, service, now),
        StatsGroup::Flash => flash::own(&mut report, service, now),
        StatsGroup::Compression => compression::compression(&mut report, service, now),
        StatsGroup::Embercache => extensions::own(&mut report, service),
    }
    report
}

pub fn reset(service: &Service, now: Now) {
    service.stats.reset();
    service.watchers.counts.reset();
    service.cache.reset_counts(now);
    if let Some(flash) = &service.flash {
        flash.counts.reset();
        flash.own_counts.reset();
        *flash.read_times.lock() = Default::default();
    }
}

fn connections(report: &mut Report, service: &Service, now: Now) {
    for endpoint in service.clients.endpoints.lock().iter() {
        let idle = (now.secs - service.started.secs).to_string();
        let stats = [("addr", &*endpoint.name), ("state", "conn_listening"), ("secs_since_last_cmd", &idle)];
        report.add_all(format_args!("{}:", endpoint.id), stats);
    }
    for client in service.clients.statuses() {
        let listener = &client.endpoint;
        let idle = client.idle_secs(now).to_string();
        let peer = client
            .peer
            .map_or(listener.name.clone(), |peer| Endpoint::network_name(listener.transport, peer));
        let stats = [
            ("addr", &*peer),
            ("listen_addr", &listener.name),
            ("state", client.state()),
            ("secs_since_last_cmd", &idle),
        ];
        report.add_all(format_args!("{}:", client.id), stats);
        let user = client.user.lock().as_deref().map(|user| ("user", readable(user).to_string()));
        report.add_all(format_args!("{}:", client.id), user);
    }
}
