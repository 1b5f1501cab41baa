//! The groups of `stats`. `/metrics` is built from the same lines.

mod classes;
mod general;
mod insight;

use std::fmt::Display;

use super::{Endpoint, Service};
use crate::cache::{FlashLog, Now};
use crate::protocol::Group;

/// Names and values, in order.
#[derive(Default)]
pub struct Report(Vec<(String, String)>);

impl Report {
    fn add(&mut self, name: impl Display, value: impl Display) {
        self.0.push((name.to_string(), value.to_string()));
    }

    fn add_all<V: Display>(
        &mut self,
        prefix: impl Display,
        stats: impl IntoIterator<Item = (&'static str, V)>,
    ) {
        stats.into_iter().for_each(|(name, value)| self.add(format_args!("{prefix}{name}"), value));
    }
}

impl IntoIterator for Report {
    type Item = (String, String);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

pub fn group(service: &Service, group: Group, now: Now) -> Report {
    let mut report = Report::default();
    match group {
        Group::General => general::general(&mut report, service, now),
        Group::Settings => service.live(|settings| report.add_all("", settings.describe())),
        Group::Items => classes::items(&mut report, service, now),
        Group::Slabs => classes::slabs(&mut report, service, now),
        // When it is on, it is a job.
        Group::Sizes => report.add("sizes_status", "disabled"),
        Group::Conns => connections(&mut report, service, now),
        Group::Extstore => flash_pages(&mut report, service, now),
        Group::HotKeys => insight::hot_keys(&mut report, service, now),
        Group::Latency => insight::latency(&mut report, service, now),
        Group::Memory => insight::memory(&mut report, service, now),
        Group::Sizing => insight::sizing(&mut report, service),
        Group::Embercache => insight::own(&mut report, service),
    }
    report
}

pub fn reset(service: &Service, now: Now) {
    service.stats.reset();
    service.watchers.counts.reset();
    service.cache.reset_counts(now);
    service.flash.iter().for_each(|flash| flash.counts.reset());
}

fn connections(report: &mut Report, service: &Service, now: Now) {
    for endpoint in service.clients.endpoints.lock().iter() {
        let idle = (now.secs - service.started.secs).to_string();
        let stats = [("addr", &*endpoint.name), ("state", "conn_listening"), ("secs_since_last_cmd", &idle)];
        report.add_all(format_args!("{}:", endpoint.id), stats);
    }
    for client in service.clients.statuses() {
        let (listener, idle) = (&client.endpoint, client.idle_secs(now).to_string());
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
    }
}

/// Each page of the files: which page of the log it holds, counted from 1, and its live bytes.
fn flash_pages(report: &mut Report, service: &Service, now: Now) {
    let Some(flash) = &service.flash else { return };
    let (live, page_len) = (service.cache.flash_bytes_by_page(now), flash.page_len());
    let (slots, kept) =
        (flash.geometry.capacity() / page_len, flash.floor() / page_len..flash.head().div_ceil(page_len));
    for slot in 0..slots {
        let page =
            Some(kept.start + (slot + slots - kept.start % slots) % slots).filter(|page| kept.contains(page));
        let bytes = page.and_then(|page| live.get(&page).copied()).unwrap_or(0);
        report.add_all(
            format_args!("{slot}:"),
            [("version", page.map_or(0, |page| page + 1)), ("bytes", bytes)],
        );
    }
}
