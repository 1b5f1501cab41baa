//! Cuts a connection's bytes into requests, wherever the reads happened to end.

use super::binary;
use super::request::{Body, Command, Notice, Request, Style};
use super::text::{self, Line};
use super::words::Words;
use crate::cache::{Expiry, Fetch, Now, PAGE};

/// The longest command line, apart from a multiget's.
pub const MAX_LINE: usize = 8 << 10;

/// A multiget is taken in whole before it is answered, because a client that writes all of it
/// before reading would otherwise deadlock with us.
pub const MAX_MULTIGET_LINE: usize = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// The classic commands and the meta ones.
    Text,
    Binary,
}

/// Small and `Copy`, so that the caller can go back to any request that it couldn't run yet.
#[derive(Clone, Copy, Debug)]
pub struct Parser {
    /// Decided by the first byte, unless the listener fixes it.
    dialect: Option<Dialect>,
    /// Off until the client has authenticated.
    pub allows_long_lines: bool,
    state: State,
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// At the start of a request, of which this many bytes are known to hold no line feed.
    Start { searched: u32 },
    /// Within a checked multiget line: its keys take `keys` more bytes, and then it has `end` more.
    Keys { keys: u32, end: u32, touch: Option<Expiry>, with_cas: bool },
    /// Within the body of a request that was refused.
    Swallowing { bytes: u32 },
}

const START: State = State::Start { searched: 0 };

impl Parser {
    pub fn new(dialect: Option<Dialect>) -> Self {
        Self { dialect, allows_long_lines: true, state: START }
    }

    /// Has the next `bytes` bytes passed over.
    pub fn swallow(&mut self, bytes: usize) {
        self.state = State::Swallowing { bytes: bytes as u32 };
    }

    pub fn is_swallowing(&self) -> bool {
        matches!(self.state, State::Swallowing { bytes: 1.. })
    }

    /// Takes one request off the front of `input`. If it needs more bytes, what is left of `input`
    /// must come first in the next call.
    #[inline(always)]
    pub fn next<'a>(&mut self, input: &mut &'a [u8], now: Now) -> Option<Request<'a>> {
        let searched = match self.state {
            State::Start { searched } => searched as usize,
            State::Keys { keys, end, touch, with_cas } => {
                return Some(self.next_key(input, keys, end, touch, with_cas));
            }
            State::Swallowing { bytes } => {
                let present = input.len().min(bytes as usize);
                *input = &input[present..];
                self.state = if present == bytes as usize {
                    START
                } else {
                    State::Swallowing { bytes: bytes - present as u32 }
                };
                0
            }
        };
        let first = *input.first()?;
        match self.dialect.get_or_insert(if first == binary::REQUEST_MAGIC {
            Dialect::Binary
        } else {
            Dialect::Text
        }) {
            Dialect::Binary => binary::parse(self, input, now),
            Dialect::Text => self.next_line(input, searched, now),
        }
    }

    #[inline(always)]
    fn next_line<'a>(&mut self, input: &mut &'a [u8], searched: usize, now: Now) -> Option<Request<'a>> {
        let line_feed = memchr::memchr(b'\n', &input[searched..]).map(|at| searched + at);
        let len = line_feed.unwrap_or(input.len());
        if len >= MAX_LINE
            && (len >= MAX_MULTIGET_LINE || !self.allows_long_lines || !text::is_multiget(input))
        {
            return Some(Request::answer(&Notice::HANG_UP, Style::TEXT));
        }
        self.state = if line_feed.is_some() { START } else { State::Start { searched: len as u32 } };
        let whole = *input;
        let line = &whole[..line_feed?];
        *input = &whole[len + 1..];
        let request = match text::parse(Words::new(line.strip_suffix(b"\r").unwrap_or(line)), now) {
            Line::Complete(request) => request,
            Line::Refused(request, body_len) => {
                self.swallow(body_len + 2);
                request
            }
            Line::Keys { keys, touch, with_cas } => {
                let start = keys.as_ptr().addr() - whole.as_ptr().addr();
                *input = &whole[start..];
                self.next_key(
                    input,
                    keys.len() as u32,
                    (len + 1 - start - keys.len()) as u32,
                    touch,
                    with_cas,
                )
            }
            Line::Store(mut request, store, len) => {
                request.command = match take_body(input, len, b"\r\n") {
                    Some(Ok(body)) => Command::Store(store, body),
                    Some(Err(notice)) => Command::Answer(notice),
                    None => {
                        *input = whole;
                        return None;
                    }
                };
                request
            }
        };
        Some(request)
    }

    #[inline(always)]
    fn next_key<'a>(
        &mut self,
        input: &mut &'a [u8],
        keys: u32,
        end: u32,
        touch: Option<Expiry>,
        with_cas: bool,
    ) -> Request<'a> {
        let mut words = Words::new(&input[..keys as usize]);
        let key = words.key().unwrap_or_default();
        let left = words.rest().len() as u32;
        let is_last = left == 0;
        *input = &input[(keys - left + if is_last { end } else { 0 }) as usize..];
        self.state = if is_last { START } else { State::Keys { keys: left, end, touch, with_cas } };
        Request::new(key, Command::Fetch(Fetch { touch, ..Fetch::GET }), Style::Get { with_cas, is_last })
    }
}

/// Takes a value and its terminator off `input`, or says that a large one is still coming.
#[inline(always)]
pub(super) fn take_body<'a>(
    input: &mut &'a [u8],
    len: usize,
    terminator: &[u8],
) -> Option<Result<Body<'a>, &'static Notice>> {
    let Some(body) = input.split_off(..len + terminator.len()) else {
        return (len >= PAGE).then_some(Ok(Body::Coming { len }));
    };
    Some(if body.ends_with(terminator) { Ok(Body::Whole(&body[..len])) } else { Err(&Notice::BAD_CHUNK) })
}
