//! Markdown tables with the contenders side by side, printed a row at a time.

use crate::contender::{Contender, Rounds, quantile};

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

    /// Prints one row, from each contender's rounds. The ratio has a spread, or else the first figure has.
    pub fn row(&self, label: &str, contenders: &[Rounds<N>]) {
        let mut cells = Vec::new();
        for (index, &(_, decimals)) in self.columns.iter().enumerate() {
            match (index, contenders) {
                (0, [ours]) => cells.push(with_spread(ours.column(0), decimals)),
                _ => cells.extend(contenders.iter().map(|rounds| number(rounds.median(index), decimals))),
            }
            if let (0, [ours, peer]) = (index, contenders) {
                let ratios = ours.column(0).into_iter().zip(peer.column(0)).map(|(ours, peer)| ours / peer);
                cells.push(with_spread(ratios.collect(), 2));
            }
        }
        println!("| {label} | {} |", cells.join(" | "));
    }
}

/// The median, and half the distance between the quartiles.
fn with_spread(mut samples: Vec<f64>, decimals: usize) -> String {
    let [low, median, high] = [0.25, 0.5, 0.75].map(|fraction| quantile(&mut samples, fraction));
    match samples.len() {
        1 => number(median, decimals),
        _ => format!("{} ±{}", number(median, decimals), number((high - low) / 2.0, decimals)),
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
