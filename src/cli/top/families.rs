//! The table of families, on all servers together.

use std::collections::BTreeMap;

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Stylize;
use ratatui::widgets::Row;

use super::family_counts::{Counts, Family, FamilyTrend, MissShare, families_in};
use super::history::RateHistory;
use super::units::{bytes, count, seconds};
use super::widgets::{Column, label_width, panel, row, titled_table, unavailable};

/// The columns after the pattern. The last is the age at which items are evicted, with a mark if the family is protected.
const COLUMNS: [Column; 8] = [
    ("missed", 6),
    ("gets/s", 6),
    ("sets/s", 6),
    ("evict/s", 7),
    ("items", 5),
    ("bytes", 8),
    ("flash", 8),
    ("at age", 7),
];
const FLASH_COLUMN: usize = 6;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Order {
    /// By misses a second, after those whose share of misses has risen.
    #[default]
    Misses,
    Gets,
    Sets,
    Evictions,
    Bytes,
}

impl Order {
    pub fn next(self) -> Self {
        match self {
            Self::Misses => Self::Gets,
            Self::Gets => Self::Sets,
            Self::Sets => Self::Evictions,
            Self::Evictions => Self::Bytes,
            Self::Bytes => Self::Misses,
        }
    }

    fn title(self) -> &'static str {
        match self {
            Self::Misses => "families by misses",
            Self::Gets => "families by gets",
            Self::Sets => "families by sets",
            Self::Evictions => "families by evicted",
            Self::Bytes => "families by bytes",
        }
    }
}

/// What the user has chosen with the keys.
#[derive(Default)]
pub struct Selection {
    pub order: Order,
    /// How many rows have been scrolled away.
    pub first: usize,
}

struct FamilyRow {
    label: String,
    rates: Counts,
    missed: Option<MissShare>,
    has_risen: bool,
    items: f64,
    bytes: f64,
    flash_bytes: f64,
    /// The lowest on any server, or 0.
    eviction_age: f64,
    is_protected: bool,
    reserve: f64,
    reserve_used: f64,
}

impl FamilyRow {
    fn new(trend: &FamilyTrend, on_each: &[Family]) -> Self {
        let each = |field: &'static str| on_each.iter().map(move |family| family.number(field));
        let (missed, has_risen) = trend.miss_share().unzip();
        Self {
            label: trend.label.into(),
            rates: trend.rates(),
            missed,
            has_risen: has_risen == Some(true),
            items: each("items").sum(),
            bytes: each("bytes").sum(),
            flash_bytes: each("flash_bytes").sum(),
            eviction_age: each("eviction_age").filter(|&age| age > 0.0).reduce(f64::min).unwrap_or(0.0),
            is_protected: each("protected").all(|protected| protected > 0.0),
            reserve: each("reserve").sum(),
            reserve_used: each("reserve_used").sum(),
        }
    }

    fn is_idle(&self) -> bool {
        self.items + self.flash_bytes + self.rates.gets + self.rates.sets + self.reserve == 0.0
    }

    /// The highest comes first. The later figures settle ties.
    fn rank(&self, order: Order) -> [f64; 4] {
        let (held, Counts { gets, sets, evictions, .. }) = (self.bytes + self.flash_bytes, self.rates);
        let has_risen = f64::from(self.has_risen && order == Order::Misses);
        let figure = match order {
            Order::Misses => self.missed.map_or(0.0, |missed| missed.share * gets),
            Order::Gets => gets,
            Order::Sets => sets,
            Order::Evictions => evictions,
            Order::Bytes => held,
        };
        [has_risen, figure, gets + sets, held]
    }

    fn name(&self) -> String {
        match self.reserve {
            0.0 => self.label.clone(),
            size => format!("{} ({:.0}% of {})", self.label, self.reserve_used / size * 100.0, bytes(size)),
        }
    }

    fn figures(&self) -> [String; COLUMNS.len()] {
        /// With a wider margin, the share could be nearly anything.
        const WIDEST_MARGIN: f64 = 0.25;
        let arrow = if self.has_risen { "\u{2191}" } else { "" };
        let missed = self.missed.map_or(String::new(), |missed| match missed {
            MissShare { margin: WIDEST_MARGIN.., .. } => "?".into(),
            _ => format!("{arrow}{}{:.0}%", if missed.is_precise() { "" } else { "~" }, missed.share * 100.0),
        });
        let age = if self.eviction_age > 0.0 { seconds(self.eviction_age) } else { String::new() };
        let [gets, sets, evictions] = [self.rates.gets, self.rates.sets, self.rates.evictions].map(count);
        let mark = if self.is_protected { "+" } else { " " };
        [
            missed,
            gets,
            sets,
            evictions,
            count(self.items),
            bytes(self.bytes),
            bytes(self.flash_bytes),
            age + mark,
        ]
    }
}

/// A row for each family that holds or does anything.
pub struct FamilyTable {
    /// None if no server tells.
    rows: Option<Vec<FamilyRow>>,
    is_forbidden: bool,
}

impl FamilyTable {
    pub fn new(servers: &[RateHistory], order: Order) -> Self {
        let answering = || servers.iter().filter_map(|server| Some((server, server.current()?)));
        let histories: Vec<_> = answering().map(|(server, _)| &server.families).collect();
        let mut by_label = BTreeMap::<String, Vec<Family>>::new();
        for family in answering().flat_map(|(_, sample)| families_in(&sample.families)) {
            by_label.entry(family.label.clone()).or_default().push(family);
        }
        let summarize = |(label, on_each): (&String, &Vec<Family>)| {
            FamilyRow::new(&FamilyTrend { label, histories: &histories }, on_each)
        };
        let mut rows: Vec<_> = by_label.iter().map(summarize).filter(|row| !row.is_idle()).collect();
        // No figure is negative, and such floats sort as their bits do.
        rows.sort_by_key(|row| std::cmp::Reverse(row.rank(order).map(|figure| figure.abs().to_bits())));
        let is_forbidden = servers.iter().any(|server| server.forbids("families"));
        Self { rows: (!by_label.is_empty()).then_some(rows), is_forbidden }
    }

    pub fn height(&self) -> u16 {
        1 + self.rows.as_ref().map_or(1, Vec::len) as u16
    }

    /// It scrolls no further than to the last row.
    pub fn draw(&self, frame: &mut Frame, area: Rect, selection: &mut Selection) {
        let Some(rows) = &self.rows else {
            return frame.render_widget(unavailable(panel("families"), self.is_forbidden), area);
        };
        let has_flash = rows.iter().any(|row| row.flash_bytes > 0.0);
        let is_shown = |column: &usize| has_flash || *column != FLASH_COLUMN;
        let columns: Vec<_> = (0..COLUMNS.len()).filter(is_shown).map(|column| COLUMNS[column]).collect();
        let title = selection.order.title();
        let width = label_width(title, rows.iter().map(|row| row.name().len()).max(), &columns, area.width);

        let lines = usize::from(area.height.saturating_sub(1));
        selection.first = selection.first.min(rows.len().saturating_sub(lines));
        let rest = &rows[selection.first..];
        let shown = if rest.len() > lines && lines > 1 { lines - 1 } else { lines };
        let line = |family: &FamilyRow| {
            let figures = family.figures().into_iter().enumerate().filter(|(column, _)| is_shown(column));
            let line = row(&shortened(&family.name(), width), figures.map(|(_, text)| text));
            if family.has_risen { line.red().bold() } else { line }
        };
        let more =
            (rest.len() > shown).then(|| Row::new([format!("\u{2193} {} more", rest.len() - shown)]).dim());
        let table = titled_table(title, width, &columns, rest.iter().take(shown).map(line).chain(more));
        frame.render_widget(table, area);
    }
}

/// Cuts out the middle. One application's patterns differ most at their ends, so the end gets two thirds of the room.
fn shortened(label: &str, width: usize) -> String {
    let chars: Vec<_> = label.chars().collect();
    if chars.len() <= width {
        return label.into();
    }
    let start = width / 3;
    chars[..start].iter().chain(&['\u{2026}']).chain(&chars[chars.len() - (width - start - 1)..]).collect()
}
