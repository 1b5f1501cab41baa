//! The classic text commands (`get`, `set`, `delete`, `incr` and their kin): their lines parsed,
//! and their replies encoded.
//!
//! Every text line starts at [`parse`], which passes the meta commands on to [`meta`] and all
//! others to [`admin_parser`].

use super::fixed_reply::FixedReply;
use super::line::{ParseError, error_line, valid_key, value_len};
use super::output::{Output, Writer};
use super::request::{Body, Command, Dialect, Request};
use super::words::{Words, number, signed};
use super::{admin_parser, meta};
use crate::cache::{Arithmetic, Delete, Expiry, Fetch, Hit, MAX_KEY_LEN, Mode, Now, Outcome, Status, Store};

/// What a command line turned out to hold.
pub enum ParsedLine<'a> {
    /// One request, which has been filled in. A store's value is still [`Body::Incomplete`].
    Request,
    /// One or more valid keys to fetch, with no space at either end.
    Keys { keys: &'a [u8], touch: Option<Expiry>, with_cas: bool },
}

pub fn is_multiget(line: &[u8]) -> bool {
    let start = &line[..line.len().min(128)];
    matches!(Words::new(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

#[inline(always)]
pub fn parse<'a>(
    request: &mut Request<'a>,
    mut words: Words<'a>,
    now: Now,
) -> Result<ParsedLine<'a>, ParseError> {
    match words.next().unwrap_or_default() {
        b"get" => return keys(words, None, false),
        b"gets" => return keys(words, None, true),
        name @ (b"gat" | b"gats") => {
            let exptime =
                signed(words.next().ok_or(&FixedReply::BAD_FORMAT)?).ok_or(&FixedReply::BAD_EXPTIME)?;
            return keys(words, Some(Expiry::from_exptime(exptime, now)), name == b"gats");
        }
        b"set" => store(request, words, Mode::Set, false, now)?,
        b"mg" => meta::get(request, words, now)?,
        b"ms" => meta::set(request, words, now)?,
        b"" => return Err(ParseError(&FixedReply::BAD_FORMAT, None)),
        name => parse_other(request, name, words, now)?,
    }
    Ok(ParsedLine::Request)
}

#[inline(never)]
fn parse_other<'a>(
    request: &mut Request<'a>,
    name: &[u8],
    words: Words<'a>,
    now: Now,
) -> Result<(), ParseError> {
    const BAD_DELTA: FixedReply = FixedReply::text("CLIENT_ERROR invalid numeric delta argument");
    match name {
        b"add" => store(request, words, Mode::Add, false, now)?,
        b"replace" => store(request, words, Mode::Replace, false, now)?,
        b"append" => store(request, words, Mode::Append, false, now)?,
        b"prepend" => store(request, words, Mode::Prepend, false, now)?,
        b"cas" => store(request, words, Mode::Set, true, now)?,
        b"delete" => delete(request, words)?,
        b"incr" | b"decr" => {
            let delta = number(key_and_argument(request, words)?).ok_or(&BAD_DELTA)?;
            let decrements = name == b"decr";
            request.command = Command::Arithmetic(Arithmetic { decrements, delta, ..Arithmetic::default() });
        }
        b"touch" => {
            let exptime = signed(key_and_argument(request, words)?).ok_or(&FixedReply::BAD_EXPTIME)?;
            let touch = Some(Expiry::from_exptime(exptime, now));
            request.command = Command::Fetch(Fetch { wants_value: false, touch, ..Fetch::GET });
        }
        b"md" => meta::delete(request, words, now)?,
        b"ma" => meta::arithmetic(request, words, now)?,
        b"me" => meta::inspect(request, words, now)?,
        b"mn" => request.command = Command::Fixed(&const { FixedReply::success("MN") }),
        _ => *request = admin_parser::parse(name, words, now),
    }
    Ok(())
}

#[inline(always)]
fn keys(words: Words, touch: Option<Expiry>, with_cas: bool) -> Result<ParsedLine, ParseError> {
    let keys = words.rest();
    // Every window of one byte more than a key must hold a space.
    let mut unchecked = keys;
    while let Some(window) = unchecked.get(..=MAX_KEY_LEN) {
        unchecked = &unchecked[memchr::memrchr(b' ', window).ok_or(&FixedReply::BAD_FORMAT)? + 1..];
    }
    if keys.is_empty() {
        Err(ParseError(&FixedReply::BAD_FORMAT, None))
    } else {
        Ok(ParsedLine::Keys { keys, touch, with_cas })
    }
}

/// Reads what follows a command's arguments. All of it is ignored but a last `noreply`.
#[inline]
fn ending(words: Words) -> Dialect {
    Dialect::Text { noreply: words.last().is_some_and(|word| word == b"noreply") }
}

/// Reads the line of a client that has yet to log in. Only the length of its `set` matters, and clients
/// put anything in the other fields.
pub fn login_len(mut words: Words) -> Option<usize> {
    words.next().filter(|&name| name == b"set").and_then(|_| value_len(words.nth(3)?))
}

#[inline(always)]
fn store<'a>(
    request: &mut Request<'a>,
    mut words: Words<'a>,
    mode: Mode,
    has_cas: bool,
    now: Now,
) -> Result<(), ParseError> {
    let (Some(key), Some(flags), Some(exptime), Some(len)) =
        (words.key(), words.next(), words.next(), words.next())
    else {
        return Err(ParseError(&FixedReply::BAD_FORMAT, None));
    };
    request.dialect = ending(words);
    let len = value_len(len).ok_or(&FixedReply::BAD_FORMAT)?;
    let if_cas = if has_cas { words.next().and_then(number) } else { None };
    match (valid_key(key), number(flags), signed(exptime)) {
        (Ok(key), Some(flags), Some(exptime)) if if_cas.is_some() == has_cas => {
            let store =
                Store { mode, flags, expiry: Expiry::from_exptime(exptime, now), if_cas, ..Store::SET };
            request.key = key;
            request.command = Command::Store(store, Body::Incomplete { len });
            Ok(())
        }
        _ => Err(ParseError(&FixedReply::BAD_FORMAT, Some(len))),
    }
}

/// Fills in a request's key and style, and returns its one argument.
fn key_and_argument<'a>(
    request: &mut Request<'a>,
    mut words: Words<'a>,
) -> Result<&'a [u8], &'static FixedReply> {
    let (key, argument) = words.key().zip(words.next()).ok_or(&FixedReply::BAD_FORMAT)?;
    request.dialect = ending(words);
    request.key = valid_key(key)?;
    Ok(argument)
}

fn delete<'a>(request: &mut Request<'a>, mut words: Words<'a>) -> Result<(), &'static FixedReply> {
    const USAGE: FixedReply =
        FixedReply::text("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]");
    let key = words.key().ok_or(&FixedReply::BAD_FORMAT)?;
    let (first, second, None) = (words.next(), words.next(), words.next()) else {
        return Err(&FixedReply::ERROR);
    };
    request.dialect = Dialect::Text { noreply: second.or(first).is_some_and(|word| word == b"noreply") };
    request.key = valid_key(key)?;
    request.command = Command::Delete(Delete::default());
    // Old clients and proxies send a hold time. It means nothing now, but the item must go.
    let is_time = |word: &[u8]| {
        let digits = word.strip_prefix(b"-").or(word.strip_prefix(b"+")).unwrap_or(word);
        !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
    };
    match (first, second) {
        (None | Some(b"noreply"), None) => Ok(()),
        (Some(time), None | Some(b"noreply")) if is_time(time) => Ok(()),
        _ => Err(&USAGE),
    }
}

#[inline(always)]
pub fn encode_value_line(out: &mut Output, key: &[u8], hit: Hit, with_cas: bool) {
    let meta = hit.meta;
    let len = hit.len as u64;
    out.compose(
        key.len() + 16 + 3 * Writer::NUMBER,
        #[inline(always)]
        |writer| {
            writer.put(b"VALUE ").put(key).put(b" ").number(meta.flags.into()).put(b" ").number(len);
            if with_cas {
                writer.put(b" ").number(meta.cas);
            }
            writer.put(b"\r\n");
        },
    );
}

#[inline]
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
