//! The table of families.

use ratatui::Frame;
use ratatui::layout::Constraint::Length;
use ratatui::layout::Rect;
use ratatui::widgets::Table;

use super::history::RateHistory;
use super::units::{bytes, count, seconds};
use super::widgets::{cells, panel, titled, unavailable};
use crate::cli::client::StatsMap;
use crate::service::escape::family_label;

const TITLE: &str = "families";

/// After the pattern. The last is the age at which items are evicted, with a mark if the family is protected.
const COLUMNS: [(&str, u16); 7] =
    [("items", 5), ("bytes", 8), ("gets/s", 6), ("missed", 6), ("sets/s", 6), ("evict/s", 7), ("at age", 7)];

/// One family's lines of `stats families`.
struct Family<'a> {
    stats: &'a StatsMap,
    rank: usize,
    label: String,
}

impl Family<'_> {
    fn number(&self, field: &str) -> f64 {
        self.stats.number(&format!("family_{}_{field}", self.rank))
    }
}

fn families(stats: &StatsMap) -> Vec<Family<'_>> {
    let family = |rank| {
        let [prefix, infix, suffix] =
            ["prefix", "infix", "suffix"].map(|part| stats.text(&format!("family_{rank}_{part}")));
        let label = match prefix? {
            "*" => "*".into(),
            prefix => family_label(prefix, infix.unwrap_or(""), suffix.unwrap_or("")),
        };
        Some(Family { stats, rank, label })
    };
    (1..).map_while(family).collect()
}

/// A row of text for each family that holds or does anything. None if the server doesn't tell.
pub struct FamilyTable(Option<Vec<Vec<String>>>);

impl FamilyTable {
    pub fn new(history: &RateHistory) -> Self {
        let Some(latest) = history.latest.as_ref().filter(|sample| !sample.families.0.is_empty()) else {
            return Self(None);
        };
        let before = history.previous.as_ref().map(|sample| families(&sample.families)).unwrap_or_default();
        let row = |family: Family| {
            // Ranks change between samples, and patterns don't.
            let before = before.iter().find(|other| other.label == family.label);
            let [gets, misses, sets, evictions] = ["gets", "misses", "sets", "evictions"].map(|field| {
                before.map_or(0.0, |before| history.per_second(family.number(field) - before.number(field)))
            });
            let missed =
                if gets > 0.0 { format!("{:.1}%", (misses / gets).min(1.0) * 100.0) } else { String::new() };
            let age =
                Some(family.number("eviction_age")).filter(|&age| age > 0.0).map(seconds).unwrap_or_default();
            let mark = if family.number("protected") > 0.0 { "+" } else { " " };
            let items = family.number("items");
            let held = [count(items), bytes(family.number("bytes"))];
            let done = [count(gets), missed, count(sets), count(evictions), age + mark];
            let reserve = family.number("reserve");
            let label = match reserve {
                0.0 => family.label,
                _ => format!(
                    "{} ({:.0}% of {})",
                    family.label,
                    family.number("reserve_used") / reserve * 100.0,
                    bytes(reserve)
                ),
            };
            (items + gets + sets + reserve > 0.0)
                .then(|| [label].into_iter().chain(held).chain(done).collect())
        };
        Self(Some(families(&latest.families).into_iter().filter_map(row).collect()))
    }

    pub fn height(&self) -> u16 {
        1 + self.0.as_ref().map_or(1, Vec::len) as u16
    }

    pub fn draw(&self, frame: &mut Frame, area: Rect) {
        let Some(rows) = &self.0 else { return frame.render_widget(unavailable(panel(TITLE)), area) };
        let room = area.width.saturating_sub(COLUMNS.iter().map(|(_, width)| width + 1).sum()).max(1);
        let width = rows.iter().map(|row| row[0].len()).fold(TITLE.len(), usize::max).min(room.into());
        let rows = rows.iter().cloned().map(|mut row| {
            row[0] = shortened(&row[0], width);
            cells(row)
        });
        let widths = [width as u16].into_iter().chain(COLUMNS.map(|(_, width)| width)).map(Length);
        frame.render_widget(Table::new(rows, widths).block(titled(TITLE, width, &COLUMNS)), area);
    }
}

/// Patterns of one application differ most at their ends, so more is kept of that.
fn shortened(label: &str, width: usize) -> String {
    let chars: Vec<_> = label.chars().collect();
    if chars.len() <= width {
        return label.into();
    }
    let start = width / 3;
    chars[..start].iter().chain(&['\u{2026}']).chain(&chars[chars.len() - (width - start - 1)..]).collect()
}
