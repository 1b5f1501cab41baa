//! The same requests and replies in text, meta and binary. No I/O and no allocation, so that the
//! load generator can use it too.

use super::packet::{Packet, big_endian, opcode, status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Text,
    Meta,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Set,
    Add,
    Append,
    Cas(u64),
}

#[derive(Clone, Copy, Debug)]
pub enum Request<'a> {
    /// Asks for the value and flags, and for the CAS too if `cas`.
    Get {
        cas: bool,
    },
    Store {
        mode: Mode,
        value: &'a [u8],
        flags: u32,
        ttl: u32,
    },
    Incr(u64),
    Delete,
    Touch(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply<'a> {
    /// Only text names the key. Meta answers an increment this way too.
    Value {
        key: &'a [u8],
        data: &'a [u8],
        flags: u32,
        cas: u64,
    },
    /// Closes a text `get`, after its values if it had any.
    End,
    Number(u64),
    Done,
    NotFound,
    NotStored,
    Exists,
    Error(&'a [u8]),
}

impl Dialect {
    pub const ALL: [Self; 3] = [Self::Text, Self::Meta, Self::Binary];

    pub fn encode(self, key: &[u8], request: Request, out: &mut Vec<u8>) {
        match self {
            Self::Text => encode_text(key, request, Line(out)),
            Self::Meta => encode_meta(key, request, Line(out)),
            Self::Binary => return encode_binary(key, request, out),
        };
        out.extend_from_slice(b"\r\n");
        if let Request::Store { value, .. } = request {
            out.extend_from_slice(value);
            out.extend_from_slice(b"\r\n");
        }
    }

    /// The reply at the start of `input` and its length, once all of it is there.
    pub fn decode(self, input: &[u8]) -> Option<(Reply<'_>, usize)> {
        match self {
            Self::Text | Self::Meta => decode_line(self, input),
            Self::Binary => Packet::decode(input).map(|(packet, length)| (binary_reply(packet), length)),
        }
    }
}

/// A command line being written.
struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    fn put(self, prefix: &str, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(prefix.as_bytes());
        self.0.extend_from_slice(bytes);
        self
    }

    fn number(self, prefix: &str, number: impl itoa::Integer) -> Self {
        self.put(prefix, itoa::Buffer::new().format(number).as_bytes())
    }

    fn unless_zero(self, prefix: &str, number: u32) -> Self {
        if number == 0 { self } else { self.number(prefix, number) }
    }
}

fn encode_text<'a>(key: &[u8], request: Request, line: Line<'a>) -> Line<'a> {
    match request {
        Request::Get { cas } => line.put(if cas { "gets " } else { "get " }, key),
        Request::Store { mode, value, flags, ttl } => {
            let verb = match mode {
                Mode::Set => "set ",
                Mode::Add => "add ",
                Mode::Append => "append ",
                Mode::Cas(_) => "cas ",
            };
            let line = line.put(verb, key).number(" ", flags).number(" ", ttl).number(" ", value.len());
            if let Mode::Cas(cas) = mode { line.number(" ", cas) } else { line }
        }
        Request::Incr(delta) => line.put("incr ", key).number(" ", delta),
        Request::Delete => line.put("delete ", key),
        Request::Touch(ttl) => line.put("touch ", key).number(" ", ttl),
    }
}

fn encode_meta<'a>(key: &[u8], request: Request, line: Line<'a>) -> Line<'a> {
    match request {
        Request::Get { cas } => line.put("mg ", key).put(" v f", if cas { b" c" } else { b"" }),
        Request::Store { mode, value, flags, ttl } => {
            let line = line.put("ms ", key).number(" ", value.len());
            let line = line.unless_zero(" F", flags).unless_zero(" T", ttl);
            match mode {
                Mode::Set => line,
                Mode::Add => line.put(" M", b"E"),
                Mode::Append => line.put(" M", b"A"),
                Mode::Cas(cas) => line.number(" C", cas),
            }
        }
        Request::Incr(delta) => line.put("ma ", key).number(" v D", delta),
        Request::Delete => line.put("md ", key),
        Request::Touch(ttl) => line.put("mg ", key).number(" T", ttl),
    }
}

fn encode_binary(key: &[u8], request: Request, out: &mut Vec<u8>) {
    let mut put = |opcode, extras: &[u8], value: &[u8], cas| {
        Packet { key, extras, value, cas, ..Packet::new(opcode) }.encode(out);
    };
    match request {
        Request::Get { .. } => put(opcode::GET, &[], &[], 0),
        Request::Store { mode, value, flags, ttl } => {
            let extras = (u64::from(flags) << 32 | u64::from(ttl)).to_be_bytes();
            match mode {
                Mode::Set => put(opcode::SET, &extras, value, 0),
                Mode::Add => put(opcode::ADD, &extras, value, 0),
                Mode::Append => put(opcode::APPEND, &[], value, 0),
                Mode::Cas(cas) => put(opcode::SET, &extras, value, cas),
            }
        }
        Request::Incr(delta) => {
            // An expiry of all ones means that a missing counter is not created.
            let mut extras = [0xff; 20];
            extras[..8].copy_from_slice(&delta.to_be_bytes());
            put(opcode::INCREMENT, &extras, &[], 0);
        }
        Request::Delete => put(opcode::DELETE, &[], &[], 0),
        Request::Touch(ttl) => put(opcode::TOUCH, &ttl.to_be_bytes(), &[], 0),
    }
}

fn decode_line(dialect: Dialect, input: &[u8]) -> Option<(Reply<'_>, usize)> {
    let length = memchr::memchr(b'\n', input)? + 1;
    let line = input[..length].strip_suffix(b"\r\n").expect("a line ends in CRLF");
    let value = |key, size: u64, flags: Option<u64>, cas: Option<u64>, unparsed: &[u8]| {
        assert!(unparsed.is_empty(), "a malformed reply: {}", line.escape_ascii());
        let end = length + size as usize + 2;
        let data = input.get(length..end)?.strip_suffix(b"\r\n").expect("a value ends in CRLF");
        Some((Reply::Value { key, data, flags: flags.unwrap_or(0) as u32, cas: cas.unwrap_or(0) }, end))
    };
    let reply = match (dialect, line.trim_ascii_end()) {
        (Dialect::Text, [b'V', b'A', b'L', b'U', b'E', b' ', rest @ ..]) => {
            let (key, mut rest) = rest.split_at(memchr::memchr(b' ', rest).expect("a key"));
            let (flags, size) = (field(&mut rest, b" "), field(&mut rest, b" ").expect("a size"));
            return value(key, size, flags, field(&mut rest, b" "), rest);
        }
        (Dialect::Meta, [b'V', b'A', rest @ ..]) => {
            let mut rest = rest;
            let size = field(&mut rest, b" ").expect("a size");
            return value(&[], size, field(&mut rest, b" f"), field(&mut rest, b" c"), rest);
        }
        (Dialect::Text, b"END") => Reply::End,
        (Dialect::Text, b"STORED" | b"DELETED" | b"TOUCHED") | (Dialect::Meta, b"HD") => Reply::Done,
        (Dialect::Text, b"NOT_FOUND") | (Dialect::Meta, b"NF" | b"EN") => Reply::NotFound,
        (Dialect::Text, b"NOT_STORED") | (Dialect::Meta, b"NS") => Reply::NotStored,
        (Dialect::Text, b"EXISTS") | (Dialect::Meta, b"EX") => Reply::Exists,
        (Dialect::Text, digits @ [b'0'..=b'9', ..]) => Reply::Number(decimal(digits)),
        _ => Reply::Error(line),
    };
    Some((reply, length))
}

fn binary_reply(packet: Packet<'_>) -> Reply<'_> {
    let Packet { extras, key, value, cas, .. } = packet;
    match (packet.status, packet.opcode) {
        (status::OK, opcode::GET) => Reply::Value { key, data: value, flags: big_endian(extras) as u32, cas },
        (status::OK, opcode::INCREMENT) => Reply::Number(big_endian(value)),
        (status::OK, _) => Reply::Done,
        (status::NOT_STORED, _) | (status::EXISTS, opcode::ADD) => Reply::NotStored,
        (status::NOT_FOUND, _) => Reply::NotFound,
        (status::EXISTS, _) => Reply::Exists,
        _ => Reply::Error(value),
    }
}

/// Takes `prefix` and the number after it off the front of `rest`, if they are there.
fn field<const N: usize>(rest: &mut &[u8], prefix: &[u8; N]) -> Option<u64> {
    let mut digits @ [b'0'..=b'9', ..] = rest.strip_prefix(prefix)? else { return None };
    let mut number = 0;
    while let [digit @ b'0'..=b'9', after @ ..] = digits {
        (number, digits) = (number * 10 + u64::from(digit - b'0'), after);
    }
    *rest = digits;
    Some(number)
}

pub(super) fn decimal(digits: &[u8]) -> u64 {
    let mut rest = digits;
    let number = field(&mut rest, b"").filter(|_| rest.is_empty());
    number.unwrap_or_else(|| panic!("not a number: {}", digits.escape_ascii()))
}
