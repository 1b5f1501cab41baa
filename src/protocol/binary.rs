//! The binary protocol: its requests parsed, and its replies encoded. Both have this header.
//!
//! ```text
//! 0       1        2         4        5      6        8          12       16    24
//! +-------+--------+---------+--------+------+--------+----------+--------+-----+--------+-----+-------+
//! | magic | opcode | key len | extras | type | status | body len | opaque | CAS | extras | key | value |
//! +-------+--------+---------+--------+------+--------+----------+--------+-----+--------+-----+-------+
//! ```

use bytes::Buf;

use super::admin::Admin;
use super::admin_parser;
use super::fixed_reply::{Code, Notice};
use super::output::Output;
use super::parser_state::State;
use super::request::{Body, Command, Request, Style};
use super::words::Words;
use crate::cache::{Arithmetic, Delete, Expiry, Fetch, Hit, MAX_KEY_LEN, Mode, Now, Outcome, Status, Store};

pub const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;
const HEADER: usize = 24;

/// The longest SASL message. It is buffered whole for a client that has yet to log in, so it must
/// be small.
const MAX_CREDENTIALS: usize = 4096;

const INVALID: Notice = Notice::new("", Code::Invalid).closing();

/// What an opcode does. A loud opcode and its quiet twin share one.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Get { returns_key: bool, touches: bool },
    Touch,
    Store(Mode),
    Delete,
    Increment,
    Decrement,
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    Mechanisms,
    Authenticate,
    Unknown,
}

/// What each opcode does, and whether it is quiet: silent on a get's miss, or on any other's success.
const OPCODES: [(Kind, bool); 256] = {
    let loud_and_quiet = [
        (Kind::Get { returns_key: false, touches: false }, 0x00, Some(0x09)),
        (Kind::Get { returns_key: true, touches: false }, 0x0c, Some(0x0d)),
        (Kind::Get { returns_key: false, touches: true }, 0x1d, Some(0x1e)),
        (Kind::Get { returns_key: true, touches: true }, 0x23, Some(0x24)),
        (Kind::Store(Mode::Set), 0x01, Some(0x11)),
        (Kind::Store(Mode::Add), 0x02, Some(0x12)),
        (Kind::Store(Mode::Replace), 0x03, Some(0x13)),
        (Kind::Store(Mode::Append), 0x0e, Some(0x19)),
        (Kind::Store(Mode::Prepend), 0x0f, Some(0x1a)),
        (Kind::Delete, 0x04, Some(0x14)),
        (Kind::Increment, 0x05, Some(0x15)),
        (Kind::Decrement, 0x06, Some(0x16)),
        (Kind::Quit, 0x07, Some(0x17)),
        (Kind::Flush, 0x08, Some(0x18)),
        (Kind::Noop, 0x0a, None),
        (Kind::Version, 0x0b, None),
        (Kind::Stat, 0x10, None),
        (Kind::Touch, 0x1c, None),
        (Kind::Mechanisms, 0x20, None),
        (Kind::Authenticate, 0x21, None),
        (Kind::Authenticate, 0x22, None),
    ];
    let mut table = [(Kind::Unknown, false); 256];
    let mut row = 0;
    while row < loud_and_quiet.len() {
        let (kind, loud, quiet): (Kind, usize, Option<usize>) = loud_and_quiet[row];
        table[loud] = (kind, false);
        if let Some(quiet) = quiet {
            table[quiet] = (kind, true);
        }
        row += 1;
    }
    table
};

/// Whether a request of this kind may have parts of these lengths.
#[inline]
fn is_well_formed(kind: Kind, extras: usize, key: usize, value: usize) -> bool {
    let is_keyed = (1..=MAX_KEY_LEN).contains(&key);
    match kind {
        Kind::Get { touches: false, .. } | Kind::Delete => is_keyed && extras == 0 && value == 0,
        Kind::Get { touches: true, .. } | Kind::Touch => is_keyed && extras == 4 && value == 0,
        Kind::Store(Mode::Append | Mode::Prepend) => is_keyed && extras == 0,
        Kind::Store(_) => is_keyed && extras == 8,
        Kind::Increment | Kind::Decrement => is_keyed && extras == 20 && value == 0,
        Kind::Quit | Kind::Noop | Kind::Version | Kind::Mechanisms => extras + key + value == 0,
        Kind::Flush => matches!(extras, 0 | 4) && key + value == 0,
        Kind::Stat => key <= MAX_KEY_LEN && extras + value == 0,
        Kind::Authenticate => is_keyed && extras == 0 && value <= MAX_CREDENTIALS,
        Kind::Unknown => true,
    }
}

/// Takes one request off the front of `input`, or gives nothing if more bytes are needed.
#[inline]
pub fn parse<'a>(state: &mut State, request: &mut Request<'a>, input: &mut &'a [u8], now: Now) -> Option<()> {
    if input[0] != REQUEST_MAGIC {
        request.command = Command::Answer(&Notice::HANG_UP);
        return Some(());
    }
    let (header, mut rest) = input.split_first_chunk::<HEADER>()?;
    let opcode = header[1];
    let key_len = usize::from((&header[2..]).get_u16());
    let extras_len = usize::from(header[4]);
    let body_len = (&header[8..]).get_u32() as usize;
    let cas = (&header[16..]).get_u64();
    request.style = Style::Binary { opcode, opaque: (&header[12..]).get_u32() };
    let (kind, _) = OPCODES[usize::from(opcode)];
    let Some(value_len) = body_len
        .checked_sub(key_len + extras_len)
        .filter(|&len| is_well_formed(kind, extras_len, key_len, len))
    else {
        request.command = Command::Answer(&INVALID);
        return Some(());
    };
    if kind == Kind::Unknown {
        *input = rest;
        state.swallow(body_len);
        request.command = Command::Answer(&Notice::ERROR);
        return Some(());
    }
    let mut extras = rest.split_off(..extras_len)?;
    let key = rest.split_off(..key_len)?;
    let if_cas = Some(cas).filter(|&cas| cas != 0);
    let expiry = |exptime: u32| Expiry::from_exptime(exptime.into(), now);
    request.key = key;
    match kind {
        Kind::Get { touches, .. } => {
            let touch = touches.then(|| expiry(extras.get_u32()));
            request.command = Command::Fetch(Fetch { touch, ..Fetch::GET });
        }
        Kind::Touch => {
            let touch = Some(expiry(extras.get_u32()));
            request.command = Command::Fetch(Fetch { wants_value: false, touch, ..Fetch::GET });
        }
        Kind::Store(mode) => {
            let (flags, exptime) =
                if extras.is_empty() { (0, 0) } else { (extras.get_u32(), extras.get_u32()) };
            // With a CAS, add and replace are both compare-and-swap.
            let mode =
                if if_cas.is_some() && matches!(mode, Mode::Add | Mode::Replace) { Mode::Set } else { mode };
            let store = Store { mode, flags, expiry: expiry(exptime), if_cas, ..Store::SET };
            request.command = Command::Store(store, Body::Coming { len: value_len });
            state.take_value(&mut request.command, &mut rest, b"")?;
        }
        Kind::Delete => request.command = Command::Delete(Delete { if_cas, ..Delete::default() }),
        Kind::Increment | Kind::Decrement => {
            let delta = extras.get_u64();
            let initial = extras.get_u64();
            let exptime = extras.get_u32();
            let create = (exptime != u32::MAX).then(|| (initial, expiry(exptime)));
            let decrements = kind == Kind::Decrement;
            request.command = Command::Arithmetic(Arithmetic {
                decrements,
                delta,
                if_cas,
                create,
                ..Arithmetic::default()
            });
        }
        _ => request.command = keyless(kind, extras, key, rest.split_off(..value_len)?, now),
    }
    *input = rest;
    Some(())
}

/// The commands that name no item.
fn keyless<'a>(kind: Kind, mut extras: &[u8], key: &'a [u8], value: &'a [u8], now: Now) -> Command<'a> {
    match kind {
        Kind::Flush => Command::Admin(Admin::flush(extras.try_get_u32().unwrap_or(0).into(), now)),
        Kind::Quit => Command::Answer(&const { Notice::OK.closing() }),
        Kind::Noop => Command::Answer(&Notice::OK),
        Kind::Version => Command::Admin(Admin::Version),
        Kind::Stat => match admin_parser::stats(&Words::new(key).collect::<Vec<_>>()) {
            // Its lines aren't statistics, and have no binary form.
            Ok(Admin::Dump(..)) => Command::Answer(&Notice::UNKNOWN_GROUP),
            parsed => parsed.map_or_else(Command::Answer, Command::Admin),
        },
        Kind::Mechanisms => Command::Admin(Admin::Mechanisms),
        Kind::Authenticate => Command::Admin(Admin::Authenticate { mechanism: key, message: value }),
        _ => Command::Answer(&Notice::ERROR),
    }
}

/// Encodes the reply to one request, whose opcode and opaque number it echoes.
#[derive(Clone, Copy)]
pub struct Packet {
    pub opcode: u8,
    pub opaque: u32,
}

impl Packet {
    fn kind(self) -> Kind {
        OPCODES[usize::from(self.opcode)].0
    }

    fn is_quiet(self) -> bool {
        OPCODES[usize::from(self.opcode)].1
    }

    /// Writes all of a reply but its value.
    #[inline]
    fn begin(self, out: &mut Output, code: Code, cas: u64, extras: &[u8], key: &[u8], value_len: usize) {
        let mut header = [0; HEADER];
        header[0] = REPLY_MAGIC;
        header[1] = self.opcode;
        header[4] = extras.len() as u8;
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[6..8].copy_from_slice(&(code as u16).to_be_bytes());
        header[8..12].copy_from_slice(&((extras.len() + key.len() + value_len) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque.to_be_bytes());
        header[16..].copy_from_slice(&cas.to_be_bytes());
        out.compose(HEADER + extras.len() + key.len(), |pen| _ = pen.put(&header).put(extras).put(key));
    }

    pub fn pair(self, out: &mut Output, key: &[u8], value: &[u8]) {
        self.begin(out, Code::Success, 0, b"", key, value.len());
        out.put(value);
    }

    pub fn status(self, out: &mut Output, code: Code) {
        if code != Code::Success || !self.is_quiet() {
            self.begin(out, code, 0, b"", b"", code.message().len());
            out.put(code.message().as_bytes());
        }
    }

    fn returns_key(self) -> bool {
        matches!(self.kind(), Kind::Get { returns_key: true, .. })
    }

    #[inline]
    pub fn hit(self, out: &mut Output, key: &[u8], hit: Hit) {
        let meta = hit.item.meta();
        let len = if hit.sends_value { hit.item.plain_len() } else { 0 };
        self.begin(
            out,
            Code::Success,
            meta.cas,
            &meta.flags.to_be_bytes(),
            if self.returns_key() { key } else { b"" },
            len,
        );
        if hit.sends_value {
            out.value(&hit.item);
        }
    }

    pub fn miss(self, out: &mut Output, key: &[u8]) {
        if self.is_quiet() {
            return;
        }
        if self.returns_key() {
            self.begin(out, Code::NotFound, 0, b"", key, 0);
        } else {
            self.status(out, Code::NotFound);
        }
    }

    #[inline]
    pub fn outcome(self, out: &mut Output, outcome: &Outcome) {
        let code = match (outcome.status, self.kind()) {
            (Status::Done, _) if self.is_quiet() => return,
            (Status::Done, Kind::Increment | Kind::Decrement) => {
                self.begin(out, Code::Success, outcome.cas, b"", b"", 8);
                out.put(&outcome.number.to_be_bytes());
                return;
            }
            (Status::Done, _) => return self.begin(out, Code::Success, outcome.cas, b"", b"", 0),
            (Status::NotStored, Kind::Store(Mode::Add)) | (Status::Exists, _) => Code::Exists,
            (Status::NotStored, Kind::Store(Mode::Replace)) | (Status::NotFound, _) => Code::NotFound,
            (Status::NotStored, _) => Code::NotStored,
            (Status::NotNumeric, _) => Code::NotNumeric,
            (Status::TooLarge, _) => Code::TooLarge,
            (Status::NoMemory, _) => Code::NoMemory,
        };
        self.status(out, code);
    }
}
