//! A connection's bytes: lines, values and binary packets. Nothing that a server sends is trusted.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use bytes::{Buf, BufMut};

use super::transport::Transport;

/// A dump's line has a key of up to 750 bytes, once it is escaped.
const MAX_LINE: u64 = 8 << 10;

/// The largest `-I`, with room for a packet's key and flags.
const MAX_VALUE: usize = (1 << 30) + 1024;

pub mod opcode {
    pub const GET: u8 = 0x00;
    pub const SET: u8 = 0x01;
    pub const ADD: u8 = 0x02;
    pub const STAT: u8 = 0x10;
    pub const SASL_AUTH: u8 = 0x21;
}

/// A reply in the binary protocol.
pub struct ReplyPacket {
    pub status: u16,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

/// A blocking connection, with the requests that have yet to be sent.
pub struct Wire {
    stream: BufReader<Box<dyn Transport>>,
    line: Vec<u8>,
    /// Requests that [`Wire::flush`] will send.
    pub requests: Vec<u8>,
}

/// What a server said, made safe to show on a terminal.
pub fn printable(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' }).collect()
}

pub fn unexpected(reply: &[u8]) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("it answered '{:.100}'", printable(reply)))
}

/// Puts the two commonest failures in an operator's words, and gives every timeout the kind `TimedOut`.
fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => {
            io::Error::new(ErrorKind::TimedOut, "it stopped answering")
        }
        ErrorKind::UnexpectedEof => io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"),
        _ => error,
    }
}

impl Wire {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        Self { stream: BufReader::with_capacity(64 << 10, transport), line: Vec::new(), requests: Vec::new() }
    }

    pub fn put(&mut self, parts: &[&[u8]]) {
        for part in parts {
            self.requests.extend_from_slice(part);
        }
    }

    pub fn put_packet(&mut self, opcode: u8, extras: &[u8], key: &[u8], value: &[u8]) {
        self.requests.put_slice(&[0x80, opcode]);
        self.requests.put_u16(key.len() as u16);
        self.requests.put_slice(&[extras.len() as u8, 0, 0, 0]);
        self.requests.put_u32((extras.len() + key.len() + value.len()) as u32);
        // The opaque field ends in CRLF, so a server that speaks only text answers with an error instead of waiting.
        self.put(&[b"\0\0\r\n", &[0; 8], extras, key, value]);
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let stream = self.stream.get_mut();
        let sent = stream.write_all(&self.requests).and_then(|()| stream.flush());
        self.requests.clear();
        sent.map_err(explain)
    }

    /// The next line, without its ending.
    pub fn line(&mut self) -> io::Result<&[u8]> {
        self.line.clear();
        let len = (&mut self.stream).take(MAX_LINE).read_until(b'\n', &mut self.line).map_err(explain)?;
        match self.line.strip_suffix(b"\n") {
            Some(line) => Ok(line.strip_suffix(b"\r").unwrap_or(line)),
            None if len as u64 == MAX_LINE => Err(unexpected(&self.line)),
            None => Err(explain(ErrorKind::UnexpectedEof.into())),
        }
    }

    /// Sends a command, and returns the first line of its reply.
    pub fn ask(&mut self, parts: &[&[u8]]) -> io::Result<&[u8]> {
        self.put(parts);
        self.put(&[b"\r\n"]);
        self.flush()?;
        self.line()
    }

    /// Memory is taken as the bytes arrive, not as they are announced.
    fn bytes(&mut self, len: usize) -> io::Result<Vec<u8>> {
        if len > MAX_VALUE {
            return Err(unexpected(format!("a value of {len} bytes").as_bytes()));
        } else if let Some(bytes) = self.stream.buffer().get(..len).map(<[u8]>::to_vec) {
            self.stream.consume(len);
            return Ok(bytes);
        }
        let mut bytes = Vec::with_capacity(len.min(1 << 20));
        let read = (&mut self.stream).take(len as u64).read_to_end(&mut bytes).map_err(explain)?;
        if read == len { Ok(bytes) } else { Err(explain(ErrorKind::UnexpectedEof.into())) }
    }

    /// A value of the text protocols, and its line ending.
    pub fn value(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let value = self.bytes(len)?;
        match self.line()? {
            [] => Ok(value),
            other => Err(unexpected(other)),
        }
    }

    pub fn packet(&mut self) -> io::Result<ReplyPacket> {
        // A line of text may be shorter than a header.
        if let [first, ..] = self.stream.fill_buf().map_err(explain)?
            && *first != 0x81
        {
            return Err(unexpected(self.stream.buffer().trim_ascii_end()));
        }
        let header = self.bytes(24)?;
        let key_len = usize::from((&header[2..]).get_u16());
        let extras_len = usize::from(header[4]);
        let value_len = ((&header[8..]).get_u32() as usize).checked_sub(key_len + extras_len);
        Ok(ReplyPacket {
            status: (&header[6..]).get_u16(),
            cas: (&header[16..]).get_u64(),
            extras: self.bytes(extras_len)?,
            key: self.bytes(key_len)?,
            value: self.bytes(value_len.ok_or_else(|| unexpected(&header))?)?,
        })
    }
}
