//! Answers a request in the form that it came in. The session says what happened, and never looks
//! at the protocol itself.

use std::fmt::Display;

use super::binary::BinaryReply;
use super::fixed_reply::{BinaryStatus, FixedReply};
use super::output::Output;
use super::request::{Dialect, Request};
use super::{meta, text};
use crate::cache::{Hit, Item, Now, Outcome};

/// The release of memcached whose behaviour this matches. Clients gate features on the number.
pub const VERSION: &str = "1.6.45";

/// The whole reply for an item that isn't compressed.
#[inline(always)]
pub fn hit(out: &mut Output, request: &Request, hit: Hit, item: Item, now: Now) {
    before_value(out, request, hit, now);
    if hit.sends_value {
        after_value(out.value(&item), request.dialect);
    }
}

/// A hit's reply as far as its value. If it sends none, that is all of it.
#[inline(always)]
pub fn before_value(out: &mut Output, request: &Request, hit: Hit, now: Now) {
    match request.dialect {
        Dialect::Get { with_cas, .. } => text::encode_value_line(out, request.key, hit, with_cas),
        Dialect::Meta { .. } => meta::encode_hit_line(out, request, hit, now),
        Dialect::Binary { opcode, opaque } => BinaryReply { opcode, opaque }.begin_hit(out, request.key, hit),
        dialect => fixed(out, dialect, &FixedReply::success("TOUCHED")),
    }
}

#[inline(always)]
pub fn after_value(out: &mut Output, dialect: Dialect) {
    match dialect {
        Dialect::Get { is_last: true, .. } => out.put(b"\r\nEND\r\n"),
        Dialect::Binary { .. } => out,
        _ => out.put(b"\r\n"),
    };
}

#[inline]
pub fn miss(out: &mut Output, request: &Request) {
    match request.dialect {
        Dialect::Get { is_last: true, .. } => _ = out.put(b"END\r\n"),
        Dialect::Get { is_last: false, .. } | Dialect::Meta { quiet: true, .. } => {}
        Dialect::Meta { .. } => meta::encode_miss(out, request),
        Dialect::Binary { opcode, opaque } => BinaryReply { opcode, opaque }.miss(out, request.key),
        dialect => fixed(out, dialect, &FixedReply::text("NOT_FOUND")),
    }
}

#[inline(always)]
pub fn outcome(out: &mut Output, request: &Request, outcome: &Outcome, now: Now) {
    match request.dialect {
        Dialect::Text { noreply: true } => {}
        Dialect::Meta { quiet, .. } => meta::encode_outcome(out, request, outcome, quiet, now),
        Dialect::Binary { opcode, opaque } => BinaryReply { opcode, opaque }.outcome(out, outcome),
        _ => text::encode_outcome(out, &request.command, outcome),
    }
}

/// A client that said `noreply` isn't reading, so it isn't sent errors either.
pub fn fixed(out: &mut Output, dialect: Dialect, fixed: &FixedReply) {
    match (dialect, fixed.code) {
        (Dialect::Text { noreply: true } | Dialect::Get { is_last: false, .. }, _) | (_, None) => {}
        (Dialect::Binary { opcode, opaque }, Some(code)) => BinaryReply { opcode, opaque }.status(out, code),
        _ => {
            out.line(fixed.line);
        }
    }
}

/// A line of text, or the value of a binary reply.
pub fn message(out: &mut Output, dialect: Dialect, text: &str) {
    match dialect {
        Dialect::Text { noreply: true } => {}
        Dialect::Binary { opcode, opaque } => BinaryReply { opcode, opaque }.pair(out, b"", text.as_bytes()),
        _ => {
            out.line(text);
        }
    }
}

/// Asks for a further step of a SASL login, which only the binary protocol has.
pub fn challenge(out: &mut Output, dialect: Dialect, challenge: &[u8]) {
    if let Dialect::Binary { opcode, opaque } = dialect {
        BinaryReply { opcode, opaque }.challenge(out, challenge);
    }
}

pub fn version(out: &mut Output, dialect: Dialect) {
    let prefix = if matches!(dialect, Dialect::Binary { .. }) { "" } else { "VERSION " };
    message(out, dialect, &format!("{prefix}{VERSION}"));
}

/// A whole group of statistics.
pub fn stats<N: Display, V: Display>(
    out: &mut Output,
    dialect: Dialect,
    stats: impl IntoIterator<Item = (N, V)>,
) {
    for (name, value) in stats {
        match dialect {
            Dialect::Binary { opcode, opaque } => {
                BinaryReply { opcode, opaque }.pair(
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
    fixed(out, dialect, &FixedReply::new("END", BinaryStatus::Success));
}

/// The lines of `stats detail dump`, which binary sends as one value.
pub fn detail(out: &mut Output, dialect: Dialect, lines: &str) {
    match dialect {
        Dialect::Binary { .. } => stats(out, dialect, [("detailed", format!("{lines}END\r\n"))]),
        _ => {
            out.put(lines.as_bytes()).line("END");
        }
    }
}
