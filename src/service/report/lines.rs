//! A group of statistics, as it is built up.

use std::fmt::Display;

/// Names and values, in order.
#[derive(Default)]
pub struct Report(Vec<(String, String)>);

impl Report {
    pub(super) fn add(&mut self, name: impl Display, value: impl Display) {
        self.0.push((name.to_string(), value.to_string()));
    }

    pub(super) fn add_all<V: Display>(
        &mut self,
        prefix: impl Display,
        stats: impl IntoIterator<Item = (&'static str, V)>,
    ) {
        for (name, value) in stats {
            self.add(format_args!("{prefix}{name}"), value);
        }
    }
}

impl IntoIterator for Report {
    type Item = (String, String);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
