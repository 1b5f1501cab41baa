//! The classic text commands.

use super::output::Output;
use super::request::{Command, Notice, Request, Style};
use super::words::{Words, number, signed};
use super::{admin, meta};
use crate::cache::{Arithmetic, Delete, Expiry, Fetch, Hit, MAX_KEY_LEN, Mode, Now, Outcome, Status, Store};

/// What a command line asks of the bytes around it.
pub enum Line<'a> {
    Complete(Request<'a>),
    /// A value of this length follows.
    Store(Request<'a>, Store, usize),
    /// A value of this length follows, and is to be passed over.
    Refused(Request<'a>, usize),
    /// One or more valid keys, with no space at either end.
    Keys {
        keys: &'a [u8],
        touch: Option<Expiry>,
        with_cas: bool,
    },
}

impl Line<'_> {
    pub fn answer(notice: &'static Notice) -> Self {
        Self::Complete(Request::answer(notice, Style::TEXT))
    }
}

pub fn is_multiget(line: &[u8]) -> bool {
    let start = &line[..line.len().min(128)];
    matches!(Words::new(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

/// A value's length. With its terminator it fits an `i32`, as clients expect.
#[inline(always)]
pub fn value_len(word: &[u8]) -> Option<usize> {
    number(word).filter(|&len| len <= i32::MAX as usize - 2)
}

#[inline(always)]
pub fn parse(mut words: Words, now: Now) -> Line {
    match words.next().unwrap_or_default() {
        b"get" => keys(words, None, false),
        b"set" => store(words, Mode::Set, false, now),
        b"mg" => meta::get(words, now),
        b"ms" => meta::set(words, now),
        name => parse_other(name, words, now),
    }
}

#[inline(never)]
fn parse_other<'a>(name: &[u8], mut words: Words<'a>, now: Now) -> Line<'a> {
    match name {
        b"gets" => keys(words, None, true),
        b"gat" | b"gats" => match words.next().map(signed) {
            None => Line::answer(&Notice::ERROR),
            Some(None) => Line::answer(&Notice::BAD_EXPTIME),
            Some(Some(exptime)) => keys(words, Some(Expiry::from_exptime(exptime, now)), name == b"gats"),
        },
        b"add" => store(words, Mode::Add, false, now),
        b"replace" => store(words, Mode::Replace, false, now),
        b"append" => store(words, Mode::Append, false, now),
        b"prepend" => store(words, Mode::Prepend, false, now),
        b"cas" => store(words, Mode::Set, true, now),
        b"delete" => delete(words),
        b"incr" | b"decr" => with_argument(words, |delta| match number(delta) {
            Some(delta) => Command::Arithmetic(Arithmetic {
                decrements: name == b"decr",
                delta,
                ..Arithmetic::default()
            }),
            None => Command::Answer(&const { Notice::text("CLIENT_ERROR invalid numeric delta argument") }),
        }),
        b"touch" => with_argument(words, |exptime| match signed(exptime) {
            Some(exptime) => Command::Fetch(Fetch {
                wants_value: false,
                touch: Some(Expiry::from_exptime(exptime, now)),
                ..Fetch::GET
            }),
            None => Command::Answer(&Notice::BAD_EXPTIME),
        }),
        b"md" => meta::delete(words, now),
        b"ma" => meta::arithmetic(words, now),
        b"me" => meta::inspect(words),
        b"mn" => Line::answer(&const { Notice::success("MN") }),
        _ => Line::Complete(admin::parse(name, words, now)),
    }
}

#[inline(always)]
fn keys(words: Words, touch: Option<Expiry>, with_cas: bool) -> Line {
    let keys = words.rest();
    // Every window of one byte more than a key must hold a space.
    let mut unchecked = keys;
    while let Some(window) = unchecked.get(..=MAX_KEY_LEN) {
        let Some(space) = memchr::memrchr(b' ', window) else { return Line::answer(&Notice::BAD_FORMAT) };
        unchecked = &unchecked[space + 1..];
    }
    match (keys, touch) {
        ([], None) => Line::answer(&Notice::ERROR),
        ([], Some(_)) => Line::answer(&const { Notice::success("END") }),
        _ => Line::Keys { keys, touch, with_cas },
    }
}

/// Reads a command's optional last word. Gives nothing if there are more.
#[inline(always)]
fn ending(mut words: Words) -> Option<Style> {
    let noreply = words.next().is_some_and(|word| word == b"noreply");
    words.next().is_none().then_some(Style::Text { noreply })
}

#[inline(always)]
fn store(mut words: Words, mode: Mode, has_cas: bool, now: Now) -> Line {
    let (Some(key), Some(flags), Some(exptime), Some(len)) =
        (words.key(), words.next(), words.next(), words.next())
    else {
        return Line::answer(&Notice::ERROR);
    };
    let cas = if has_cas { words.next() } else { None };
    let Some(style) = ending(words).filter(|_| cas.is_some() == has_cas) else {
        return Line::answer(&Notice::ERROR);
    };
    let refusal = Request::answer(&Notice::BAD_FORMAT, style);
    let Some(len) = value_len(len) else { return Line::Complete(refusal) };
    let if_cas = cas.and_then(number);
    match (number(flags), signed(exptime)) {
        (Some(flags), Some(exptime)) if key.len() <= MAX_KEY_LEN && if_cas.is_some() == has_cas => {
            let store =
                Store { mode, flags, expiry: Expiry::from_exptime(exptime, now), if_cas, ..Store::SET };
            Line::Store(Request { key, ..refusal }, store, len)
        }
        _ => Line::Refused(refusal, len),
    }
}

fn keyed<'a>(key: &'a [u8], command: Command<'a>, style: Style) -> Line<'a> {
    Line::Complete(if key.len() <= MAX_KEY_LEN {
        Request::new(key, command, style)
    } else {
        Request::answer(&Notice::BAD_FORMAT, style)
    })
}

fn with_argument<'a>(mut words: Words<'a>, command: impl FnOnce(&[u8]) -> Command<'a>) -> Line<'a> {
    match (words.key(), words.next(), ending(words)) {
        (Some(key), Some(argument), Some(style)) => keyed(key, command(argument), style),
        _ => Line::answer(&Notice::ERROR),
    }
}

fn delete(mut words: Words) -> Line {
    const USAGE: Notice =
        Notice::text("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]");
    let (Some(key), first, second, None) = (words.key(), words.next(), words.next(), words.next()) else {
        return Line::answer(&Notice::ERROR);
    };
    // Old clients send a hold time, which may only be 0.
    let noreply = second.or(first).is_some_and(|word| word == b"noreply");
    let is_valid =
        matches!((first, second), (None | Some(b"0" | b"noreply"), None) | (Some(b"0"), Some(b"noreply")));
    keyed(
        key,
        if is_valid { Command::Delete(Delete::default()) } else { Command::Answer(&USAGE) },
        Style::Text { noreply },
    )
}

#[inline(always)]
pub fn encode_value(out: &mut Output, key: &[u8], hit: Hit, with_cas: bool) {
    let meta = hit.item.meta();
    out.put(b"VALUE ")
        .put(key)
        .put(b" ")
        .number(meta.flags.into())
        .put(b" ")
        .number(hit.item.value_len() as u64);
    if with_cas {
        out.put(b" ").number(meta.cas);
    }
    out.put(b"\r\n").value(&hit.item, hit.pin).put(b"\r\n");
}

/// The line for a failure that every text command words alike.
pub fn error_line(status: Status) -> Option<&'static str> {
    match status {
        Status::NotNumeric => Some("CLIENT_ERROR cannot increment or decrement non-numeric value"),
        Status::TooLarge => Some("SERVER_ERROR object too large for cache"),
        Status::NoMemory => Some("SERVER_ERROR out of memory storing object"),
        _ => None,
    }
}

#[inline(always)]
pub fn encode_outcome(out: &mut Output, command: &Command, outcome: &Outcome) {
    match (outcome.status, command) {
        (Status::Done, Command::Store(..)) => out.put(b"STORED\r\n"),
        (Status::Done, Command::Arithmetic(_)) => out.number(outcome.number).put(b"\r\n"),
        (Status::Done, _) => out.line("DELETED"),
        (Status::NotStored, _) => out.line("NOT_STORED"),
        (Status::Exists, _) => out.line("EXISTS"),
        (status, _) => out.line(error_line(status).unwrap_or("NOT_FOUND")),
    };
}
