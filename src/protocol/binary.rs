//! The binary protocol: its requests parsed, and its replies encoded. Both have this header.
//!
//! ```text
//! 0       1        2         4        5      6        8          12       16    24
//! +-------+--------+---------+--------+------+--------+----------+--------+-----+--------+-----+-------+
//! | magic | opcode | key len | extras | type | status | body len | opaque | CAS | extras | key | value |
//! +-------+--------+---------+--------+------+--------+----------+--------+-----+--------+-----+-------+
//! ```

use bytes::Buf;

use super::admin::AdminCommand;
use super::admin_parser;
use super::fixed_reply::{BinaryStatus, FixedReply};
use super::output::Output;
use super::parser_state::ParserState;
use super::request::{Body, Command, Dialect, Request};
use super::words::Words;
use crate::cache::{Arithmetic, Delete, Expiry, Fetch, Hit, MAX_KEY_LEN, Mode, Now, Outcome, Status, Store};

pub const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;
const HEADER: usize = 24;

/// The longest SASL message. It is buffered whole for a client that has yet to log in, so it must
/// be small.
const MAX_CREDENTIALS: usize = 4096;

const INVALID: FixedReply = FixedReply::new("", BinaryStatus::Invalid).closing();

/// What an opcode does. A loud opcode and its quiet twin share one.
#[derive(Clone, Copy, PartialEq)]
enum Operation {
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
    Authenticate { is_first: bool },
    Unknown,
}

/// What each opcode does, and whether it is quiet: silent on a get's miss, or on any other's success.
const OPCODES: [(Operation, bool); 256] = {
    let loud_and_quiet = [
        (Operation::Get { returns_key: false, touches: false }, 0x00, Some(0x09)),
        (Operation::Get { returns_key: true, touches: false }, 0x0c, Some(0x0d)),
        (Operation::Get { returns_key: false, touches: true }, 0x1d, Some(0x1e)),
        (Operation::Get { returns_key: true, touches: true }, 0x23, Some(0x24)),
        (Operation::Store(Mode::Set), 0x01, Some(0x11)),
        (Operation::Store(Mode::Add), 0x02, Some(0x12)),
        (Operation::Store(Mode::Replace), 0x03, Some(0x13)),
        (Operation::Store(Mode::Append), 0x0e, Some(0x19)),
        (Operation::Store(Mode::Prepend), 0x0f, Some(0x1a)),
        (Operation::Delete, 0x04, Some(0x14)),
        (Operation::Increment, 0x05, Some(0x15)),
        (Operation::Decrement, 0x06, Some(0x16)),
        (Operation::Quit, 0x07, Some(0x17)),
        (Operation::Flush, 0x08, Some(0x18)),
        (Operation::Noop, 0x0a, None),
        (Operation::Version, 0x0b, None),
        (Operation::Stat, 0x10, None),
        (Operation::Touch, 0x1c, None),
        (Operation::Mechanisms, 0x20, None),
        (Operation::Authenticate { is_first: true }, 0x21, None),
        (Operation::Authenticate { is_first: false }, 0x22, None),
    ];
    let mut table = [(Operation::Unknown, false); 256];
    let mut row = 0;
    while row < loud_and_quiet.len() {
        let (kind, loud, quiet): (Operation, usize, Option<usize>) = loud_and_quiet[row];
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
fn is_well_formed(kind: Operation, extras: usize, key: usize, value: usize) -> bool {
    let is_keyed = (1..=MAX_KEY_LEN).contains(&key);
    match kind {
        Operation::Get { touches: false, .. } | Operation::Delete => is_keyed && extras == 0 && value == 0,
        Operation::Get { touches: true, .. } | Operation::Touch => is_keyed && extras == 4 && value == 0,
        Operation::Store(Mode::Append | Mode::Prepend) => is_keyed && extras == 0,
        Operation::Store(_) => is_keyed && extras == 8,
        Operation::Increment | Operation::Decrement => is_keyed && extras == 20 && value == 0,
        Operation::Quit | Operation::Noop | Operation::Version | Operation::Mechanisms => {
            extras + key + value == 0
        }
        Operation::Flush => matches!(extras, 0 | 4) && key + value == 0,
        Operation::Stat => key <= MAX_KEY_LEN && extras + value == 0,
        Operation::Authenticate { .. } => is_keyed && extras == 0 && value <= MAX_CREDENTIALS,
        Operation::Unknown => true,
    }
}

/// Takes one request off the front of `input`, or gives nothing if more bytes are needed.
#[inline]
pub fn parse<'a>(
    state: &mut ParserState,
    request: &mut Request<'a>,
    input: &mut &'a [u8],
    now: Now,
) -> Option<()> {
    if input[0] != REQUEST_MAGIC {
        request.command = Command::Fixed(&FixedReply::HANG_UP);
        return Some(());
    }
    let (header, mut rest) = input.split_first_chunk::<HEADER>()?;
    let opcode = header[1];
    let key_len = usize::from((&header[2..]).get_u16());
    let extras_len = usize::from(header[4]);
    let body_len = (&header[8..]).get_u32() as usize;
    let cas = (&header[16..]).get_u64();
    request.dialect = Dialect::Binary { opcode, opaque: (&header[12..]).get_u32() };
    let (kind, _) = OPCODES[usize::from(opcode)];
    let Some(value_len) = body_len
        .checked_sub(key_len + extras_len)
        .filter(|&len| is_well_formed(kind, extras_len, key_len, len))
    else {
        request.command = Command::Fixed(&INVALID);
        return Some(());
    };
    if kind == Operation::Unknown {
        *input = rest;
        state.swallow(body_len);
        request.command = Command::Fixed(&FixedReply::ERROR);
        return Some(());
    }
    let mut extras = rest.split_off(..extras_len)?;
    let key = rest.split_off(..key_len)?;
    let if_cas = Some(cas).filter(|&cas| cas != 0);
    let expiry = |exptime: u32| Expiry::from_exptime(exptime.into(), now);
    request.key = key;
    match kind {
        Operation::Get { touches, .. } => {
            let touch = touches.then(|| expiry(extras.get_u32()));
            request.command = Command::Fetch(Fetch { touch, ..Fetch::GET });
        }
        Operation::Touch => {
            let touch = Some(expiry(extras.get_u32()));
            request.command = Command::Fetch(Fetch { wants_value: false, touch, ..Fetch::GET });
        }
        Operation::Store(mode) => {
            let (flags, exptime) =
                if extras.is_empty() { (0, 0) } else { (extras.get_u32(), extras.get_u32()) };
            // With a CAS, add and replace are both compare-and-swap.
            let mode =
                if if_cas.is_some() && matches!(mode, Mode::Add | Mode::Replace) { Mode::Set } else { mode };
            let store = Store { mode, flags, expiry: expiry(exptime), if_cas, ..Store::SET };
            request.command = Command::Store(store, Body::Incomplete { len: value_len });
            state.take_value(&mut request.command, &mut rest, b"")?;
        }
        Operation::Delete => request.command = Command::Delete(Delete { if_cas, ..Delete::default() }),
        Operation::Increment | Operation::Decrement => {
            let delta = extras.get_u64();
            let initial = extras.get_u64();
            let exptime = extras.get_u32();
            let create = (exptime != u32::MAX).then(|| (initial, expiry(exptime)));
            let decrements = kind == Operation::Decrement;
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
fn keyless<'a>(kind: Operation, mut extras: &[u8], key: &'a [u8], value: &'a [u8], now: Now) -> Command<'a> {
    match kind {
        Operation::Flush => {
            Command::Admin(AdminCommand::flush(extras.try_get_u32().unwrap_or(0).into(), now))
        }
        Operation::Quit => Command::Fixed(&const { FixedReply::OK.closing() }),
        Operation::Noop => Command::Fixed(&FixedReply::OK),
        Operation::Version => Command::Admin(AdminCommand::Version),
        Operation::Stat => match admin_parser::stats(&Words::new(key).collect::<Vec<_>>()) {
            // Its lines aren't statistics, and have no binary form.
            Ok(AdminCommand::Dump(..)) => Command::Fixed(&FixedReply::UNKNOWN_GROUP),
            parsed => parsed.map_or_else(Command::Fixed, Command::Admin),
        },
        Operation::Mechanisms => Command::Admin(AdminCommand::Mechanisms),
        Operation::Authenticate { is_first } => {
            Command::Admin(AdminCommand::Authenticate { mechanism: key, message: value, is_first })
        }
        _ => Command::Fixed(&FixedReply::ERROR),
    }
}

/// Encodes the reply to one request, whose opcode and opaque number it echoes.
#[derive(Clone, Copy)]
pub struct BinaryReply {
    pub opcode: u8,
    pub opaque: u32,
}

impl BinaryReply {
    fn kind(self) -> Operation {
        OPCODES[usize::from(self.opcode)].0
    }

    fn is_quiet(self) -> bool {
        OPCODES[usize::from(self.opcode)].1
    }

    /// Writes all of a reply but its value.
    #[inline]
    fn begin(
        self,
        out: &mut Output,
        code: BinaryStatus,
        cas: u64,
        extras: &[u8],
        key: &[u8],
        value_len: usize,
    ) {
        let mut header = [0; HEADER];
        header[0] = REPLY_MAGIC;
        header[1] = self.opcode;
        header[4] = extras.len() as u8;
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[6..8].copy_from_slice(&(code as u16).to_be_bytes());
        header[8..12].copy_from_slice(&((extras.len() + key.len() + value_len) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque.to_be_bytes());
        header[16..].copy_from_slice(&cas.to_be_bytes());
        out.compose(HEADER + extras.len() + key.len(), |writer| _ = writer.put(&header).put(extras).put(key));
    }

    pub fn challenge(self, out: &mut Output, challenge: &[u8]) {
        self.begin(out, BinaryStatus::AuthContinue, 0, b"", b"", challenge.len());
        out.put(challenge);
    }

    pub fn pair(self, out: &mut Output, key: &[u8], value: &[u8]) {
        self.begin(out, BinaryStatus::Success, 0, b"", key, value.len());
        out.put(value);
    }

    pub fn status(self, out: &mut Output, code: BinaryStatus) {
        if code != BinaryStatus::Success || !self.is_quiet() {
            self.begin(out, code, 0, b"", b"", code.message().len());
            out.put(code.message().as_bytes());
        }
    }

    fn returns_key(self) -> bool {
        matches!(self.kind(), Operation::Get { returns_key: true, .. })
    }

    #[inline]
    pub fn begin_hit(self, out: &mut Output, key: &[u8], hit: Hit) {
        let meta = hit.meta;
        let len = if hit.sends_value { hit.len } else { 0 };
        self.begin(
            out,
            BinaryStatus::Success,
            meta.cas,
            &meta.flags.to_be_bytes(),
            if self.returns_key() { key } else { b"" },
            len,
        );
    }

    pub fn miss(self, out: &mut Output, key: &[u8]) {
        if self.is_quiet() {
            return;
        }
        if self.returns_key() {
            self.begin(out, BinaryStatus::NotFound, 0, b"", key, 0);
        } else {
            self.status(out, BinaryStatus::NotFound);
        }
    }

    #[inline]
    pub fn outcome(self, out: &mut Output, outcome: &Outcome) {
        let code = match (outcome.status, self.kind()) {
            (Status::Done, _) if self.is_quiet() => return,
            (Status::Done, Operation::Increment | Operation::Decrement) => {
                self.begin(out, BinaryStatus::Success, outcome.cas, b"", b"", 8);
                out.put(&outcome.number.to_be_bytes());
                return;
            }
            (Status::Done, _) => return self.begin(out, BinaryStatus::Success, outcome.cas, b"", b"", 0),
            (Status::NotStored, Operation::Store(Mode::Add)) | (Status::Exists, _) => BinaryStatus::Exists,
            (Status::NotStored, Operation::Store(Mode::Replace)) | (Status::NotFound, _) => {
                BinaryStatus::NotFound
            }
            (Status::NotStored, _) => BinaryStatus::NotStored,
            (Status::NotNumeric, _) => BinaryStatus::NotNumeric,
            (Status::TooLarge, _) => BinaryStatus::TooLarge,
            (Status::NoMemory, _) => BinaryStatus::NoMemory,
        };
        self.status(out, code);
    }
}
