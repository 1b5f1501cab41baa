//! A group of statistics, as it is built up.

use std::fmt::{self, Display};

use ahash::AHashMap;

/// A statistic's value. `stats` shows it, and `/metrics` takes its number.
#[derive(Clone, Debug)]
pub enum Value {
    Count(u64),
    /// With the digits that are shown after the point.
    Decimal(f64, usize),
    Text(String),
}

impl Value {
    pub fn number(&self) -> Option<f64> {
        match *self {
            Self::Count(count) => Some(count as f64),
            Self::Decimal(number, _) => Some(number),
            Self::Text(_) => None,
        }
    }
}

impl Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Count(count) => count.fmt(out),
            Self::Decimal(number, digits) => write!(out, "{number:.digits$}"),
            Self::Text(text) => text.fmt(out),
        }
    }
}

macro_rules! value_from {
    ($($from:ty => $variant:ident($convert:expr),)*) => {
        $(impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$variant($convert(value))
            }
        })*
    };
}

value_from! {
    bool => Count(u64::from),
    u32 => Count(u64::from),
    u64 => Count(u64::from),
    usize => Count(|count| count as u64),
    &str => Text(String::from),
    String => Text(String::from),
}

/// Names and values, in order.
#[derive(Default)]
pub struct Report(Vec<(String, Value)>);

impl Report {
    pub(super) fn add(&mut self, name: impl Display, value: impl Into<Value>) {
        self.0.push((name.to_string(), value.into()));
    }

    /// Puts the lines in the order of these names, and any others after them.
    pub(super) fn sort_like(&mut self, names: &str) {
        let places: AHashMap<_, usize> = names.split(' ').zip(0..).collect();
        self.0.sort_by_cached_key(|(name, _)| places.get(name.as_str()).copied().unwrap_or(usize::MAX));
    }

    pub(super) fn add_all<V: Into<Value>>(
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
    type Item = (String, Value);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
