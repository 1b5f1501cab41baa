//! Numbers in a few characters.

fn scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    format!("{value:.*}{}", usize::from(value < 99.95 && (unit > 0 || value.fract() != 0.0)), units[unit])
}

/// At most 5 characters.
pub fn count(value: f64) -> String {
    scaled(value, 1000.0, &["", "k", "M", "G", "T"])
}

/// At most 6.
pub fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

/// At most 8.
pub fn bytes(value: f64) -> String {
    scaled(value, 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

/// At most 6.
pub fn micros(value: f64) -> String {
    scaled(value, 1000.0, &["\u{b5}s", "ms", "s"])
}

/// At most 6.
pub fn seconds(value: f64) -> String {
    match value {
        ..1.0 => format!("{:.0}ms", value * 1000.0),
        ..100.0 => format!("{value:.1}s"),
        ..6000.0 => format!("{:.0}min", value / 60.0),
        ..360_000.0 => format!("{:.1}h", value / 3600.0),
        _ => format!("{:.0}d", value / 86_400.0),
    }
}
