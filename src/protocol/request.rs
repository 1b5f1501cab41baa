//! A parsed request: what to do, and how the client wants to be answered.
//!
//! Every protocol parses into the one [`Request`] type, so each command is run by one piece of
//! code.

use arrayvec::ArrayVec;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;

use super::admin::AdminCommand;
use super::fixed_reply::FixedReply;
use crate::cache::{Arithmetic, Delete, Fetch, MAX_KEY_LEN, Store};

/// Room for a key that was sent in base64.
pub type KeyBuffer = ArrayVec<u8, MAX_KEY_LEN>;

/// One command, or one key of a multiget. It borrows from the connection's input, so parsing copies
/// and allocates nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request<'a> {
    /// As it was sent. For a command that has a key, [`Request::plain_key`] is a valid one.
    pub key: &'a [u8],
    pub command: Command<'a>,
    pub dialect: Dialect,
    /// A meta command's flags, which say what its reply holds and in what order.
    pub flags: &'a [u8],
}

/// What a request asks for, whichever protocol it came in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command<'a> {
    /// One key: a multiget is a run of these.
    Fetch(Fetch),
    Store(Store, Body<'a>),
    Delete(Delete),
    Arithmetic(Arithmetic),
    /// `me`.
    Inspect,
    Admin(AdminCommand<'a>),
    /// The reply is known from the request alone, as it is for a malformed one.
    Fixed(&'static FixedReply),
}

impl Command<'_> {
    #[inline]
    pub fn is_keyed(&self) -> bool {
        !matches!(self, Self::Admin(_) | Self::Fixed(_))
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

/// The value of a store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Body<'a> {
    Complete(&'a [u8]),
    /// A large value that hasn't all arrived. The parser stops in front of it.
    Incomplete {
        len: usize,
    },
}

/// The form that a request's reply takes, with the parts of the request that decide it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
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

impl Dialect {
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
        Self { key: b"", command: Command::Fixed(&FixedReply::ERROR), dialect: Dialect::TEXT, flags: b"" };

    /// The key's own bytes, or none if it isn't the base64 that it claims to be.
    #[inline]
    pub fn plain_key<'b>(&self, buffer: &'b mut KeyBuffer) -> &'b [u8]
    where
        'a: 'b,
    {
        if matches!(self.dialect, Dialect::Meta { base64: true, .. }) {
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
