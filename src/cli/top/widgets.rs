//! The parts that the panels are drawn with.

use ratatui::layout::Constraint;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Text};
use ratatui::widgets::{Block, Borders, LineGauge, Paragraph, Row, Table, Wrap};

pub const ACCENT: Color = Color::Yellow;

pub fn panel(title: impl std::fmt::Display) -> Block<'static> {
    Block::new().borders(Borders::TOP).border_style(Color::DarkGray).title(format!("{title} ").reset().bold())
}

pub fn unavailable(block: Block, is_forbidden: bool) -> Paragraph {
    let reason = if is_forbidden {
        "This login may not see these, or the server has -X."
    } else {
        "This server doesn't report these."
    };
    Paragraph::new(reason).wrap(Wrap { trim: true }).block(block)
}

pub fn bar(ratio: f64, label: Line) -> LineGauge {
    let bar = LineGauge::default().ratio(ratio.clamp(0.0, 1.0)).label(label);
    bar.filled_symbol("\u{2588}").unfilled_symbol(" ").filled_style(ACCENT)
}

/// A label, then numbers.
pub fn cells(texts: Vec<String>) -> Row<'static> {
    Row::new(
        texts.into_iter().enumerate().map(|(column, text)| {
            if column == 0 { Text::from(text) } else { Text::from(text).right_aligned() }
        }),
    )
}

pub fn table<const N: usize>(
    rows: impl Iterator<Item = Vec<String>>,
    widths: [Constraint; N],
) -> Table<'static> {
    Table::new(rows.map(cells), widths)
}

/// A panel whose top line also names the columns of its table, which saves a row.
pub fn titled(title: &str, width: usize, columns: &[(&str, u16)]) -> Block<'static> {
    let names: String =
        columns.iter().map(|&(name, width)| format!(" {name:>0$}", usize::from(width))).collect();
    panel(format_args!("{title:width$}{names}"))
}
