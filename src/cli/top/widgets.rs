//! The parts that the panels are drawn with.

use ratatui::layout::Constraint::Length;
use ratatui::style::{Color, Stylize};
use ratatui::text::Text;
use ratatui::widgets::{Block, Borders, Paragraph, Row, Table, Wrap};

pub const ACCENT: Color = Color::Yellow;

/// The name and width of a column of figures.
pub type Column = (&'static str, u16);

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

pub fn row(label: &str, figures: impl IntoIterator<Item = String>) -> Row<'static> {
    let figures = figures.into_iter().map(|figure| Text::from(figure).right_aligned());
    Row::new([Text::from(label.to_owned())].into_iter().chain(figures))
}

/// The width of a table's first column: what its title and longest label need, if the other columns leave that much.
pub fn label_width(title: &str, longest: Option<usize>, columns: &[Column], table_width: u16) -> usize {
    let room = table_width.saturating_sub(columns.iter().map(|(_, width)| width + 1).sum()).max(1);
    longest.unwrap_or(0).max(title.len()).min(room.into())
}

/// A table in a panel whose top line also names the columns, which saves a row.
pub fn titled_table(
    title: &str,
    label_width: usize,
    columns: &[Column],
    rows: impl Iterator<Item = Row<'static>>,
) -> Table<'static> {
    let names: String =
        columns.iter().map(|&(name, width)| format!(" {name:>0$}", usize::from(width))).collect();
    let widths = [label_width as u16].into_iter().chain(columns.iter().map(|&(_, width)| width));
    Table::new(rows, widths.map(Length)).block(panel(format_args!("{title:label_width$}{names}")))
}
