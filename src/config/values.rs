//! Reading an option's value. An error says what was expected; the caller adds the option's name.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

pub fn number<T: FromStr + PartialOrd + Display>(value: &str, range: RangeInclusive<T>) -> Result<T, String> {
    let number = value.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
}

/// Bytes, from a number of `unit`s or a number with a suffix of k, m, g or t.
pub fn size(value: &str, unit: u64, range: RangeInclusive<u64>) -> Result<u64, String> {
    let lower = value.to_ascii_lowercase();
    let (digits, suffix) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let scale = match suffix.strip_suffix("ib").or(suffix.strip_suffix('b')).unwrap_or(suffix) {
        _ if suffix.is_empty() => Some(unit),
        "k" => Some(1 << 10),
        "m" => Some(1 << 20),
        "g" => Some(1 << 30),
        "t" => Some(1 << 40),
        _ => None,
    };
    let bytes = digits.parse::<u64>().ok().zip(scale).and_then(|(count, scale)| count.checked_mul(scale));
    let expected =
        || format!("expected a size from {} to {}", show_size(*range.start()), show_size(*range.end()));
    bytes.filter(|bytes| range.contains(bytes)).ok_or_else(expected)
}

pub fn show_size(bytes: u64) -> String {
    let unit = [(40, "t"), (30, "g"), (20, "m"), (10, "k")]
        .into_iter()
        .find(|(shift, _)| bytes > 0 && bytes.is_multiple_of(1 << shift));
    unit.map_or(bytes.to_string(), |(shift, suffix)| format!("{}{suffix}", bytes >> shift))
}

pub fn choice<T: Copy>(value: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let names = || choices.iter().map(|&(name, _)| name);
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value)).map(|&(_, choice)| choice);
    found.ok_or_else(|| {
        format!("expected one of {}{}", names().collect::<Vec<_>>().join(", "), suggestion(value, names()))
    })
}

/// "; did you mean x?", with the nearest of `names`.
pub fn suggestion<'a>(wrong: &str, names: impl Iterator<Item = &'a str>) -> String {
    let nearest =
        names.map(|name| (strsim::jaro_winkler(wrong, name), name)).max_by(|a, b| a.0.total_cmp(&b.0));
    nearest
        .filter(|&(likeness, _)| likeness > 0.5)
        .map_or(String::new(), |(_, name)| format!("; did you mean {name}?"))
}

pub fn yes_no(on: bool) -> String {
    if on { "yes" } else { "no" }.into()
}
