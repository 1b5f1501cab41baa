//! Keys are arbitrary bytes. These keep them to one word of text wherever they are shown.

use std::fmt::Display;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};

/// As memcached's dumps and watchers write keys.
pub fn uri(key: &[u8]) -> impl Display {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    percent_encode(key, RESERVED)
}

/// For people: only spaces, `%` and what isn't printable ASCII are encoded.
pub fn readable(key: &[u8]) -> impl Display {
    const UNPRINTABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
    percent_encode(key, UNPRINTABLE)
}

/// Whether a key can stand in a command line as it is.
pub fn is_plain(key: &[u8]) -> bool {
    str::from_utf8(key).is_ok_and(|key| !key.chars().any(|c| c == ' ' || c.is_control()))
}

/// Joins the parts of a family's pattern, which have been escaped, with a star for each variable part.
pub fn family_label(prefix: &str, infix: &str, suffix: &str) -> String {
    if infix.is_empty() { format!("{prefix}*{suffix}") } else { format!("{prefix}*{infix}*{suffix}") }
}
