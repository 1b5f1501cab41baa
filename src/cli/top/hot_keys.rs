//! The table of hot keys.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::widgets::Paragraph;

use super::history::RateHistory;
use super::units::{bytes, count};
use super::widgets::{Column, label_width, panel, row, titled_table, unavailable};
use crate::cli::client::StatsMap;

const TITLE: &str = "hot keys";
const COLUMNS: [Column; 2] = [("requests/s", 10), ("bytes/s", 10)];

/// A key is worth a row if it has this share of the server's requests or bytes, and at least so many a second.
const NOTABLE_SHARE: f64 = 0.001;
const FEWEST_REQUESTS: f64 = 1.0;
const FEWEST_BYTES: f64 = 1024.0;

struct HotKey<'a> {
    key: &'a str,
    requests: Option<f64>,
    bytes: Option<f64>,
}

pub struct HotKeyTable<'a> {
    /// None if no server tells.
    keys: Option<Vec<HotKey<'a>>>,
    is_forbidden: bool,
}

/// The keys of one measure, with their rates.
fn ranking<'a>(hot: &'a StatsMap, measure: &str) -> Vec<(&'a str, f64)> {
    let seconds = hot.number("window_seconds").max(1.0);
    let entry = |rank| {
        let key = hot.text(&format!("{measure}_{rank}_key"))?;
        Some((key, hot.number(&format!("{measure}_{rank}_count")) / seconds))
    };
    (1..).map_while(entry).collect()
}

/// One server's hot keys, taken in turn from its ranking by requests and its ranking by bytes.
fn notable_keys(history: &RateHistory) -> Option<Vec<HotKey<'_>>> {
    let hot = history.current().map(|sample| &sample.hot_keys).filter(|hot| !hot.0.is_empty())?;
    let rankings = [ranking(hot, "requests"), ranking(hot, "bytes")];
    let least = [
        (history.traffic.front().map_or(0.0, |traffic| traffic.requests) * NOTABLE_SHARE)
            .max(FEWEST_REQUESTS),
        (history.rate(&["bytes_read", "bytes_written"]) * NOTABLE_SHARE).max(FEWEST_BYTES),
    ];
    let mut keys = Vec::<HotKey>::new();
    for rank in 0..rankings[0].len().max(rankings[1].len()) {
        for (ranking, least) in rankings.iter().zip(least) {
            let Some(&(key, _)) = ranking.get(rank).filter(|&&(_, rate)| rate >= least) else { continue };
            let [requests, bytes] = rankings
                .each_ref()
                .map(|ranking| ranking.iter().find(|&&(other, _)| other == key).map(|&(_, rate)| rate));
            if keys.iter().all(|other| other.key != key) {
                keys.push(HotKey { key, requests, bytes });
            }
        }
    }
    Some(keys)
}

impl<'a> HotKeyTable<'a> {
    /// Each server's hottest come before any server's next.
    pub fn new(servers: &'a [RateHistory]) -> Self {
        let lists: Vec<_> = servers.iter().filter_map(notable_keys).collect();
        let is_told = !lists.is_empty();
        let mut ranked: Vec<_> = lists.into_iter().flat_map(|keys| keys.into_iter().enumerate()).collect();
        ranked.sort_by_key(|(rank, hot)| (*rank, std::cmp::Reverse(hot.requests.unwrap_or(0.0) as u64)));
        Self {
            keys: is_told.then(|| ranked.into_iter().map(|(_, hot)| hot).collect()),
            is_forbidden: servers.iter().any(|server| server.forbids("hotkeys")),
        }
    }

    /// No wider than the keys need, so that the numbers stand beside them.
    fn key_width(&self, width: u16) -> usize {
        label_width(TITLE, self.keys.iter().flatten().map(|hot| hot.key.len()).max(), &COLUMNS, width)
    }

    /// A long key goes on over several lines.
    pub fn height(&self, width: u16) -> u16 {
        let width = self.key_width(width);
        let lines: usize = self.keys.iter().flatten().map(|hot| hot.key.len().div_ceil(width)).sum();
        1 + lines.max(1) as u16
    }

    pub fn draw(&self, frame: &mut Frame, area: Rect) {
        let keys = match &self.keys {
            None => return frame.render_widget(unavailable(panel(TITLE), self.is_forbidden), area),
            Some(keys) if keys.is_empty() => {
                return frame.render_widget(Paragraph::new("No key stands out.").block(panel(TITLE)), area);
            }
            Some(keys) => keys,
        };
        let width = self.key_width(area.width);
        let rows = keys.iter().map(|hot| {
            let lines: Vec<_> = hot.key.as_bytes().chunks(width).map(String::from_utf8_lossy).collect();
            let rates = [hot.requests.map(count), hot.bytes.map(bytes)].map(Option::unwrap_or_default);
            row(&lines.join("\n"), rates).height(lines.len() as u16)
        });
        frame.render_widget(titled_table(TITLE, width, &COLUMNS, rows), area);
    }
}
