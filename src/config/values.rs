//! Reading an option's value. An error says what was expected; the caller adds the option's name.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Templates compute numbers, so a whole one may come as `1024.0` or `1.5e3`. Any fraction is dropped.
pub fn number<T: FromStr + PartialOrd + Display>(value: &str, range: RangeInclusive<T>) -> Result<T, String> {
    let truncated =
        || value.parse::<f64>().ok().filter(|number| number.is_finite())?.trunc().to_string().parse().ok();
    let number = value.parse().ok().or_else(truncated).filter(|number| range.contains(number));
    number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
}

/// Bytes, from a number of `unit`s or a number with a suffix such as `m`, `MB`, `Mi` or `MiB`. All are
/// powers of 1,024, and the number may have a fraction.
pub fn size(value: &str, unit: u64, range: RangeInclusive<u64>) -> Result<u64, String> {
    let lower = value.to_ascii_lowercase();
    let count = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let scale = match &lower[count.len()..] {
        "" => Some(unit),
        "k" | "kb" | "ki" | "kib" => Some(KIB),
        "m" | "mb" | "mi" | "mib" => Some(MIB),
        "g" | "gb" | "gi" | "gib" => Some(GIB),
        "t" | "tb" | "ti" | "tib" => Some(1024 * GIB),
        _ => None,
    };
    let count = count.trim_end().parse::<f64>().ok().filter(|&count| count >= 0.0);
    let bytes = count.zip(scale).map(|(count, scale)| (count * scale as f64) as u64);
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
