//! A packet of the binary protocol.

pub const HEADER: usize = 24;
pub const REQUEST: u8 = 0x80;
pub const RESPONSE: u8 = 0x81;

pub mod opcode {
    pub const GET: u8 = 0x00;
    pub const SET: u8 = 0x01;
    pub const ADD: u8 = 0x02;
    pub const REPLACE: u8 = 0x03;
    pub const DELETE: u8 = 0x04;
    pub const INCREMENT: u8 = 0x05;
    pub const DECREMENT: u8 = 0x06;
    pub const QUIT: u8 = 0x07;
    pub const FLUSH: u8 = 0x08;
    pub const GETQ: u8 = 0x09;
    pub const NOOP: u8 = 0x0a;
    pub const VERSION: u8 = 0x0b;
    pub const GETK: u8 = 0x0c;
    pub const GETKQ: u8 = 0x0d;
    pub const APPEND: u8 = 0x0e;
    pub const PREPEND: u8 = 0x0f;
    pub const STAT: u8 = 0x10;
    pub const SETQ: u8 = 0x11;
    pub const TOUCH: u8 = 0x1c;
    pub const GAT: u8 = 0x1d;
    pub const SASL_LIST_MECHS: u8 = 0x20;
    pub const SASL_AUTH: u8 = 0x21;
}

pub mod status {
    pub const OK: u16 = 0x00;
    pub const NOT_FOUND: u16 = 0x01;
    pub const EXISTS: u16 = 0x02;
    pub const TOO_LARGE: u16 = 0x03;
    pub const INVALID: u16 = 0x04;
    pub const NOT_STORED: u16 = 0x05;
    pub const NOT_A_NUMBER: u16 = 0x06;
    pub const AUTH_ERROR: u16 = 0x20;
    pub const UNKNOWN_COMMAND: u16 = 0x81;
    pub const OUT_OF_MEMORY: u16 = 0x82;
}

/// A request, as in `Packet { key: b"k", ..Packet::new(opcode::GET) }`, or a response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Packet<'a> {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: &'a [u8],
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn new(opcode: u8) -> Self {
        Self { opcode, ..Self::default() }
    }

    /// Appends this packet as a request.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let body = [self.extras, self.key, self.value];
        out.extend([REQUEST, self.opcode]);
        out.extend((self.key.len() as u16).to_be_bytes());
        out.extend([self.extras.len() as u8, 0]);
        out.extend(self.status.to_be_bytes());
        out.extend(body.iter().map(|part| part.len() as u32).sum::<u32>().to_be_bytes());
        out.extend(self.opaque.to_be_bytes());
        out.extend(self.cas.to_be_bytes());
        body.iter().for_each(|part| out.extend_from_slice(part));
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.encode(&mut bytes);
        bytes
    }

    /// The response at the start of `input` and its length, once all of it is there.
    pub fn decode(input: &'a [u8]) -> Option<(Self, usize)> {
        let header = input.get(..HEADER)?;
        assert_eq!(header[0], RESPONSE, "not a binary response: {}", header.escape_ascii());
        let length = HEADER + big_endian(&header[8..12]) as usize;
        let (extras, rest) = input.get(HEADER..length)?.split_at(header[4].into());
        let (key, value) = rest.split_at(big_endian(&header[2..4]) as usize);
        let status = big_endian(&header[6..8]) as u16;
        let opaque = big_endian(&header[12..16]) as u32;
        let cas = big_endian(&header[16..]);
        Some((Self { opcode: header[1], status, opaque, cas, extras, key, value }, length))
    }
}

pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
