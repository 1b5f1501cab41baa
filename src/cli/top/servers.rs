//! The table of servers, for when there are several.

use ratatui::Frame;
use ratatui::layout::Constraint::Length;
use ratatui::layout::Rect;
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::Table;

use super::history::RateHistory;
use super::source::StatsSample;
use super::units::{count, micros, percent, seconds};
use super::widgets::{cells, titled};

const TITLE: &str = "servers";
const COLUMNS: [(&str, u16); 8] = [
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
        count(server.rate(&["evictions", "extstore_objects_evicted"])),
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
    let room = area.width.saturating_sub(COLUMNS.iter().map(|(_, width)| width + 1).sum()).max(1);
    let width =
        servers.iter().map(|server| server.address.len()).fold(TITLE.len(), usize::max).min(room.into());
    let row = |server: &&RateHistory| {
        let figures = server.current().map(|sample| figures(server, sample));
        cells([server.address.clone()].into_iter().chain(figures.into_iter().flatten()).collect())
    };
    let widths = [width as u16].into_iter().chain(COLUMNS.map(|(_, width)| width)).map(Length);
    frame.render_widget(
        Table::new(servers.iter().map(row), widths).block(titled(TITLE, width, &COLUMNS)),
        area,
    );
    for (line, failure) in
        area.rows().skip(1).zip(servers.iter().map_while(|server| server.failure.as_deref()))
    {
        frame.render_widget(Line::from(failure).red().bold(), line);
    }
}
