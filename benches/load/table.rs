//! Markdown tables with the contenders side by side, printed a row at a time.

use crate::contender::Contender;

/// A figure's name, and how many decimals it is shown with.
pub type Column = (&'static str, usize);

pub struct Table<const N: usize> {
    columns: [Column; N],
}

impl<const N: usize> Table<N> {
    /// Prints the header. With a peer, the first figure also gets a ratio.
    pub fn start(subject: &str, contenders: &[Contender], columns: [Column; N]) -> Self {
        let mut cells = Vec::new();
        for (index, (figure, _)) in columns.iter().enumerate() {
            match contenders {
                [ours, peer] => {
                    cells.extend([format!("{figure}: {}", ours.name), peer.name.into()]);
                    cells.extend((index == 0).then(|| format!("{} / {}", ours.name, peer.name)));
                }
                _ => cells.push(figure.to_string()),
            }
        }
        println!("\n| {subject} | {} |\n|---|{}", cells.join(" | "), "--:|".repeat(cells.len()));
        Self { columns }
    }

    /// Prints one row, from each contender's figures.
    pub fn row(&self, label: &str, figures: &[[f64; N]]) {
        let mut cells = Vec::new();
        for (index, &(_, decimals)) in self.columns.iter().enumerate() {
            cells.extend(figures.iter().map(|figures| number(figures[index], decimals)));
            if let (0, [ours, peer]) = (index, figures) {
                cells.push(number(ours[0] / peer[0], 2));
            }
        }
        println!("| {label} | {} |", cells.join(" | "));
    }
}

/// Prints a scenario's title, and the method that its figures came from.
pub fn heading(title: &str, method: &str) {
    println!("\n## {title}\n\n{method}");
}

/// With commas between the thousands.
pub fn number(value: f64, decimals: usize) -> String {
    let mut text = format!("{value:.decimals$}");
    let mut digits = text.find('.').unwrap_or(text.len());
    while digits > 3 {
        digits -= 3;
        text.insert(digits, ',');
    }
    text
}
