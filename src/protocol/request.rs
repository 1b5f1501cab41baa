//! A parsed request: what to do, and how the client wants to be answered.

use arrayvec::ArrayVec;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;

use super::admin::Admin;
use super::binary::Code;
use crate::cache::{Arithmetic, Delete, Fetch, MAX_KEY_LEN, Store};

/// Room for a key that was sent in base64.
pub type KeyBuffer = ArrayVec<u8, MAX_KEY_LEN>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request<'a> {
    /// As it was sent. For a command that has a key, [`Request::plain_key`] is a valid one.
    pub key: &'a [u8],
    pub command: Command<'a>,
    pub style: Style,
    /// A meta command's flags, which say what its reply holds and in what order.
    pub flags: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command<'a> {
    /// One key: a multiget is a run of these.
    Fetch(Fetch),
    Store(Store, Body<'a>),
    Delete(Delete),
    Arithmetic(Arithmetic),
    /// `me`.
    Inspect,
    Admin(Admin<'a>),
    /// The reply is known from the request alone, as it is for a malformed one.
    Answer(&'static Notice),
}

impl Command<'_> {
    #[inline]
    pub fn is_keyed(&self) -> bool {
        !matches!(self, Self::Admin(_) | Self::Answer(_))
    }

    /// Whether it depends on what its key holds, and so must read an item that is on flash.
    pub fn reads_item(&self) -> bool {
        match self {
            Self::Store(store, _) => !store.is_unconditional(),
            Self::Delete(delete) => !delete.is_unconditional(),
            command => command.is_keyed(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Body<'a> {
    Whole(&'a [u8]),
    /// A large value that hasn't all arrived. The parser stops in front of it.
    Coming {
        len: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Text {
        noreply: bool,
    },
    /// One key of `get`, `gets`, `gat` or `gats`.
    Get {
        with_cas: bool,
        is_last: bool,
    },
    Meta {
        quiet: bool,
        base64: bool,
    },
    Binary {
        opcode: u8,
        opaque: u32,
    },
}

impl Style {
    pub const TEXT: Self = Self::Text { noreply: false };

    /// The bytes that follow a value.
    pub fn terminator(self) -> &'static [u8] {
        if matches!(self, Self::Binary { .. }) { b"" } else { b"\r\n" }
    }
}

impl<'a> Request<'a> {
    /// What a parser starts from. It fills in the rest in place, since moving a request costs as
    /// much as parsing one.
    pub const BLANK: Self =
        Self { key: b"", command: Command::Answer(&Notice::ERROR), style: Style::TEXT, flags: b"" };

    /// The key's own bytes, or none if it isn't the base64 that it claims to be.
    #[inline]
    pub fn plain_key<'b>(&self, buffer: &'b mut KeyBuffer) -> &'b [u8]
    where
        'a: 'b,
    {
        if matches!(self.style, Style::Meta { base64: true, .. }) {
            decode(self.key, buffer)
        } else {
            self.key
        }
    }
}

#[cold]
fn decode<'a>(key: &[u8], buffer: &'a mut KeyBuffer) -> &'a [u8] {
    *buffer = [0; MAX_KEY_LEN].into();
    let len = BASE64.decode_slice(key, buffer).unwrap_or(0);
    &buffer[..len]
}

/// A fixed reply, in the text dialects and in binary.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Notice {
    /// Empty if there is none.
    pub line: &'static str,
    pub(super) code: Option<Code>,
    /// The connection can't go on afterwards.
    pub closes: bool,
}

impl Notice {
    pub const OK: Self = Self::new("OK", Code::Success);
    pub const ERROR: Self = Self::new("ERROR", Code::UnknownCommand);
    pub const BAD_FORMAT: Self = Self::text("CLIENT_ERROR bad command line format");
    pub const BAD_CHUNK: Self = Self::text("CLIENT_ERROR bad data chunk");
    pub const BAD_EXPTIME: Self = Self::text("CLIENT_ERROR invalid exptime argument");
    pub const UNKNOWN_GROUP: Self = Self::new("ERROR", Code::NotFound);
    pub const UNAUTHENTICATED: Self = Self::forbidden("CLIENT_ERROR unauthenticated");
    /// It has a line, which is never sent, only to tell it from [`Notice::HANG_UP`].
    pub const QUIT: Self = Self { line: "quit", code: None, closes: true };
    /// For input that can't be the protocol at all.
    pub const HANG_UP: Self = Self { line: "", code: None, closes: true };

    pub(super) const fn new(line: &'static str, code: Code) -> Self {
        Self { line, code: Some(code), closes: false }
    }

    /// For a command that binary doesn't have.
    pub const fn text(line: &'static str) -> Self {
        Self::new(line, Code::Invalid)
    }

    pub const fn success(line: &'static str) -> Self {
        Self::new(line, Code::Success)
    }

    pub const fn forbidden(line: &'static str) -> Self {
        Self::new(line, Code::AuthError)
    }

    pub const fn closing(self) -> Self {
        Self { closes: true, ..self }
    }
}
