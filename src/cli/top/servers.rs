//! The table of servers, for when there are several.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Stylize;
use ratatui::text::Line;

use super::history::RateHistory;
use super::source::StatsSample;
use super::units::{count, micros, percent, seconds};
use super::widgets::{Column, label_width, row, titled_table};
use crate::cli::client::EVICTIONS;

const TITLE: &str = "servers";
const COLUMNS: [Column; 8] = [
    ("up", 6),
    ("req/s", 6),
    ("hits", 6),
    ("evict/s", 7),
    ("items", 5),
    ("full", 4),
    ("clients", 7),
    ("get p99", 7),
];

fn figures(
    server: &RateHistory,
    StatsSample { general, latency, .. }: &StatsSample,
) -> [String; COLUMNS.len()] {
    let traffic = server.traffic.front().copied().unwrap_or_default();
    [
        seconds(general.number("uptime")),
        count(traffic.requests),
        traffic.hit_ratio().map(percent).unwrap_or_default(),
        count(server.rate(&EVICTIONS)),
        count(general.number("curr_items")),
        format!("{:.0}%", general.number("bytes") / general.number("limit_maxbytes").max(1.0) * 100.0),
        count(general.number("curr_connections")),
        latency.text("get_p99_us").map(|_| micros(latency.number("get_p99_us"))).unwrap_or_default(),
    ]
}

/// Those that don't answer come first, so that they are seen if there is no room for all.
pub fn draw(frame: &mut Frame, area: Rect, servers: &[RateHistory]) {
    let mut servers: Vec<_> = servers.iter().collect();
    servers.sort_by_key(|server| server.failure.is_none());
    let longest = servers.iter().map(|server| server.address.len()).max();
    let width = label_width(TITLE, longest, &COLUMNS, area.width);
    let rows = servers.iter().map(|server| {
        row(&server.address, server.current().into_iter().flat_map(|sample| figures(server, sample)))
    });
    frame.render_widget(titled_table(TITLE, width, &COLUMNS, rows), area);
    let failures = servers.iter().map_while(|server| server.failure.as_deref());
    for (line, failure) in area.rows().skip(1).zip(failures) {
        frame.render_widget(Line::from(failure).red().bold(), line);
    }
}
