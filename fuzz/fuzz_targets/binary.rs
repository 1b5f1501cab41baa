//! A session of binary packets, whose lengths may be lies.
#![no_main]

use arbitrary::Arbitrary;
use embercache_fuzz::{Key, MAX_REQUESTS, Server, Value};

#[derive(Arbitrary, Debug)]
enum Extras<'a> {
    None,
    Expiry([u8; 4]),
    Store([u8; 8]),
    Arithmetic([u8; 20]),
    Bytes(&'a [u8]),
}

#[derive(Arbitrary, Debug)]
struct Packet<'a> {
    opcode: u8,
    extras: Extras<'a>,
    key: Option<Key<'a>>,
    value: Option<Value<'a>>,
    cas: u8,
    /// A byte of the header, and what to write over it.
    damage: Option<(u8, u8)>,
}

impl Packet<'_> {
    fn encode(&self) -> Vec<u8> {
        let extras: &[u8] = match &self.extras {
            Extras::None => &[],
            Extras::Expiry(bytes) => bytes,
            Extras::Store(bytes) => bytes,
            Extras::Arithmetic(bytes) => bytes,
            Extras::Bytes(bytes) => bytes,
        };
        let key = self.key.as_ref().map(Key::to_vec).unwrap_or_default();
        let body = [extras, &key, &self.value.as_ref().map(Value::to_vec).unwrap_or_default()].concat();
        let mut header = [0; 24];
        (header[0], header[1], header[4], header[23]) = (0x80, self.opcode, extras.len() as u8, self.cas);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[8..12].copy_from_slice(&(body.len() as u32).to_be_bytes());
        if let Some((at, byte)) = self.damage {
            header[usize::from(at) % 24] = byte;
        }
        [&header, &body[..]].concat()
    }
}

libfuzzer_sys::fuzz_target!(|session: (Server, u8, Vec<Packet>)| {
    let (server, piece, packets) = session;
    let input: Vec<_> = packets.iter().take(MAX_REQUESTS).map(Packet::encode).collect();
    server.converse(&input.concat(), piece);
});
