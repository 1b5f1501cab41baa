//! Answers a request in the form that it came in. The session says what happened, and never looks
//! at the protocol itself.

use std::fmt::Display;

use super::binary::Packet;
use super::fixed_reply::{Code, Notice};
use super::output::Output;
use super::request::{Request, Style};
use super::{meta, text};
use crate::cache::{Hit, Now, Outcome};

/// The release of memcached whose behaviour this matches. Clients gate features on the number.
pub const VERSION: &str = "1.6.45";

#[inline(always)]
pub fn hit(out: &mut Output, request: &Request, hit: Hit, now: Now) {
    match request.style {
        Style::Get { with_cas, is_last } => {
            text::encode_value(out, request.key, hit, with_cas);
            end_of_keys(out, is_last);
        }
        Style::Meta { .. } => meta::encode_hit(out, request, hit, now),
        Style::Binary { opcode, opaque } => Packet { opcode, opaque }.hit(out, request.key, hit),
        style => notice(out, style, &Notice::success("TOUCHED")),
    }
}

#[inline]
pub fn miss(out: &mut Output, request: &Request) {
    match request.style {
        Style::Get { is_last, .. } => end_of_keys(out, is_last),
        Style::Meta { quiet: true, .. } => {}
        Style::Meta { .. } => meta::encode_miss(out, request),
        Style::Binary { opcode, opaque } => Packet { opcode, opaque }.miss(out, request.key),
        style => notice(out, style, &Notice::text("NOT_FOUND")),
    }
}

#[inline]
fn end_of_keys(out: &mut Output, is_last: bool) {
    if is_last {
        out.put(b"END\r\n");
    }
}

#[inline(always)]
pub fn outcome(out: &mut Output, request: &Request, outcome: &Outcome, now: Now) {
    match request.style {
        Style::Text { noreply: true } => {}
        Style::Meta { quiet, .. } => meta::encode_outcome(out, request, outcome, quiet, now),
        Style::Binary { opcode, opaque } => Packet { opcode, opaque }.outcome(out, outcome),
        _ => text::encode_outcome(out, &request.command, outcome),
    }
}

/// A client that said `noreply` isn't reading, so it isn't sent errors either.
pub fn notice(out: &mut Output, style: Style, notice: &Notice) {
    match (style, notice.code) {
        (Style::Text { noreply: true } | Style::Get { is_last: false, .. }, _) | (_, None) => {}
        (Style::Binary { opcode, opaque }, Some(code)) => Packet { opcode, opaque }.status(out, code),
        _ => {
            out.line(notice.line);
        }
    }
}

/// A line of text, or the value of a binary reply.
pub fn message(out: &mut Output, style: Style, text: &str) {
    match style {
        Style::Text { noreply: true } => {}
        Style::Binary { opcode, opaque } => Packet { opcode, opaque }.pair(out, b"", text.as_bytes()),
        _ => {
            out.line(text);
        }
    }
}

pub fn version(out: &mut Output, style: Style) {
    let prefix = if matches!(style, Style::Binary { .. }) { "" } else { "VERSION " };
    message(out, style, &format!("{prefix}{VERSION}"));
}

/// A whole group of statistics.
pub fn stats<N: Display, V: Display>(
    out: &mut Output,
    style: Style,
    stats: impl IntoIterator<Item = (N, V)>,
) {
    for (name, value) in stats {
        match style {
            Style::Binary { opcode, opaque } => {
                Packet { opcode, opaque }.pair(
                    out,
                    name.to_string().as_bytes(),
                    value.to_string().as_bytes(),
                );
            }
            _ => {
                out.line(&format!("STAT {name} {value}"));
            }
        }
    }
    notice(out, style, &Notice::new("END", Code::Success));
}

/// The lines of `stats detail dump`, which binary sends as one value.
pub fn detail(out: &mut Output, style: Style, lines: &str) {
    match style {
        Style::Binary { .. } => stats(out, style, [("detailed", format!("{lines}END\r\n"))]),
        _ => {
            out.put(lines.as_bytes()).line("END");
        }
    }
}
