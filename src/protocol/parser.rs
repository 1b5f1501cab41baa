//! Cuts a connection's bytes into requests, wherever the reads happened to end.
//!
//! The [`Parser`] finds the end of each request and hands it to [`text`] or [`binary`]. It keeps no
//! bytes: what it leaves of the input, the caller must offer again.

use super::binary;
use super::fixed_reply::FixedReply;
use super::line::ParseError;
use super::parser_state::{MultigetKeys, ParserState, START};
use super::request::{Body, Command, Dialect, Request};
use super::text::{self, ParsedLine};
use super::words::{Words, find};
use crate::cache::{Fetch, Now, Store};

/// The longest command line, apart from a multiget's. Valid ones are far shorter, so input that has
/// no line feed by then isn't this protocol.
pub const MAX_LINE: usize = 8 << 10;

/// A multiget is taken in whole before it is answered, because a client that writes all of it
/// before reading would otherwise deadlock with us.
pub const MAX_MULTIGET_LINE: usize = 32 << 20;

/// One of the two protocols. A connection speaks the same one for life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// The classic commands and the meta ones.
    Text,
    Binary,
}

impl Protocol {
    /// As memcached names a listener's or a connection's. One that has none yet goes by the first byte.
    pub fn name(protocol: Option<Self>) -> &'static str {
        match protocol {
            None => "auto-negotiate",
            Some(Self::Text) => "ascii",
            Some(Self::Binary) => "binary",
        }
    }
}

/// One connection's position in its stream of requests.
///
/// It is small and `Copy`, so that the caller can go back to any request that it couldn't run yet.
/// The requests are the same however the input is divided among calls.
#[derive(Clone, Copy, Debug)]
pub struct Parser {
    /// Decided by the first byte, unless the listener fixes it.
    protocol: Option<Protocol>,
    state: ParserState,
}

impl Parser {
    pub fn new(protocol: Option<Protocol>) -> Self {
        Self { protocol, state: START }
    }

    pub fn protocol(&self) -> Option<Protocol> {
        self.protocol
    }

    /// Has the next `bytes` bytes passed over.
    pub fn swallow(&mut self, bytes: usize) {
        self.state.swallow(bytes);
    }

    pub fn is_awaiting_value(&self) -> bool {
        matches!(self.state, ParserState::AwaitingValue)
    }

    /// Whether a new parser would make the same of the input that it has left.
    #[inline]
    pub fn is_between_requests(&self) -> bool {
        matches!(self.state, ParserState::Start { .. } | ParserState::AwaitingValue)
    }

    pub fn is_swallowing(&self) -> bool {
        matches!(self.state, ParserState::Swallowing { .. })
    }

    /// What a new parser needs before the input that this one has left, unless this one is swallowing.
    pub fn unwind(&self, now: Now) -> Vec<u8> {
        let ParserState::Keys(MultigetKeys { touch, with_cas, .. }) = self.state else { return Vec::new() };
        let ending = if with_cas { "s" } else { "" };
        match touch {
            None => format!("get{ending} "),
            Some(expiry) => format!("gat{ending} {} ", expiry.to_exptime(now)),
        }
        .into()
    }

    /// Passes over what is left of a multiget line.
    pub fn skip_keys(&mut self, input: &mut &[u8]) {
        if let ParserState::Keys(MultigetKeys { len, ending, .. }) = self.state {
            *input = &input[(len + ending) as usize..];
            self.state = START;
        }
    }

    /// As [`Parser::next_as`], for a client that has logged in.
    #[cfg(any(test, feature = "internals"))]
    pub fn next<'a>(&mut self, input: &mut &'a [u8], now: Now) -> Option<Request<'a>> {
        self.next_as(true, input, now)
    }

    /// As [`Parser::fill`], for callers to which speed matters less.
    #[inline(never)]
    pub fn next_as<'a>(&mut self, is_logged_in: bool, input: &mut &'a [u8], now: Now) -> Option<Request<'a>> {
        let mut request = Request::BLANK;
        self.fill(&mut request, is_logged_in, input, now).map(|()| request)
    }

    /// Takes one request off the front of `input`, into a blank one. If it needs more bytes it gives
    /// nothing, and what is left of `input` must come first in the next call. Until the client has logged in,
    /// lines are short, and a `set` is a login.
    #[inline(always)]
    pub fn fill<'a>(
        &mut self,
        request: &mut Request<'a>,
        is_logged_in: bool,
        input: &mut &'a [u8],
        now: Now,
    ) -> Option<()> {
        let searched = match self.state {
            ParserState::Start { searched } => searched as usize,
            ParserState::AwaitingValue => {
                self.state = START;
                0
            }
            ParserState::Keys(keys) => {
                self.take_key(request, input, keys);
                return Some(());
            }
            ParserState::Swallowing { bytes } => {
                let present = input.len().min(bytes as usize);
                *input = &input[present..];
                self.swallow(bytes as usize - present);
                0
            }
        };
        let detected =
            if *input.first()? == binary::REQUEST_MAGIC { Protocol::Binary } else { Protocol::Text };
        match self.protocol.get_or_insert(detected) {
            Protocol::Binary => binary::parse(&mut self.state, request, input, now),
            Protocol::Text => self.take_line(request, is_logged_in, input, searched, now),
        }
    }

    #[inline(always)]
    fn take_line<'a>(
        &mut self,
        request: &mut Request<'a>,
        is_logged_in: bool,
        input: &mut &'a [u8],
        searched: usize,
        now: Now,
    ) -> Option<()> {
        let line_feed = find(b'\n', &input[searched..]).map(|at| searched + at);
        let len = line_feed.unwrap_or(input.len());
        if len >= MAX_LINE && (len >= MAX_MULTIGET_LINE || !is_logged_in || !text::is_multiget(input)) {
            request.command = Command::Fixed(&FixedReply::HANG_UP);
            return Some(());
        }
        self.state = if line_feed.is_some() { START } else { ParserState::Start { searched: len as u32 } };
        let line = &input[..line_feed?];
        let mut rest = &input[len + 1..];
        let words = Words::new(line.strip_suffix(b"\r").unwrap_or(line));
        let login_len = if is_logged_in { None } else { text::login_len(words) };
        let parsed = match login_len {
            Some(len) => {
                request.key = b"login";
                request.command = Command::Store(Store::SET, Body::Incomplete { len });
                Ok(ParsedLine::Request)
            }
            None => text::parse(request, words, now),
        };
        match parsed {
            Ok(ParsedLine::Request) => self.state.take_value(&mut request.command, &mut rest, b"\r\n")?,
            Ok(ParsedLine::Keys { keys, touch, with_cas }) => {
                let start = keys.as_ptr().addr() - line.as_ptr().addr();
                let ending = (len + 1 - start - keys.len()) as u32;
                rest = &input[start..];
                self.take_key(
                    request,
                    &mut rest,
                    MultigetKeys { len: keys.len() as u32, ending, touch, with_cas },
                );
            }
            Err(ParseError(fixed, value_len)) => {
                request.command = Command::Fixed(fixed);
                self.swallow(value_len.map_or(0, |len| len + 2));
            }
        }
        *input = rest;
        Some(())
    }

    #[inline(always)]
    fn take_key<'a>(&mut self, request: &mut Request<'a>, input: &mut &'a [u8], keys: MultigetKeys) {
        let mut words = Words::new(&input[..keys.len as usize]);
        request.key = words.key().unwrap_or_default();
        let left = words.untrimmed().len() as u32;
        let is_last = left == 0;
        request.command = Command::Fetch(Fetch { touch: keys.touch, ..Fetch::GET });
        request.dialect = Dialect::Get { with_cas: keys.with_cas, is_last };
        *input = &input[(keys.len - left + if is_last { keys.ending } else { 0 }) as usize..];
        self.state = if is_last { START } else { ParserState::Keys(MultigetKeys { len: left, ..keys }) };
    }
}
