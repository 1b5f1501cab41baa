//! Requests that are sent together, and the check of their replies.

use std::sync::Once;

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::dataset::{KEY_BYTES, Sizes, key, stamp};
use crate::support::{Dialect, Mode, Reply, Request};

#[derive(Clone, Copy, Debug)]
enum Expected {
    Stored,
    /// This item, or a miss.
    Item(u64, [u8; KEY_BYTES]),
    End,
}

pub struct Batch {
    dialect: Dialect,
    sizes: Sizes,
    pub bytes: Vec<u8>,
    expected: Vec<Expected>,
    /// How many keys are stored or asked for.
    pub keys: u64,
}

impl Batch {
    pub fn new(dialect: Dialect, sizes: &Sizes) -> Self {
        Self { dialect, sizes: sizes.clone(), bytes: Vec::new(), expected: Vec::new(), keys: 0 }
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.expected.clear();
        self.keys = 0;
    }

    pub fn set(&mut self, number: u64) {
        let (key, size) = (key(number), self.sizes.of(number));
        let set = Request::Store { mode: Mode::Set, value: self.sizes.body(number), flags: 0, ttl: 0 };
        self.dialect.encode(&key, set, &mut self.bytes);
        // Stamping the value where it lies saves copying it twice.
        let trailer = if self.dialect == Dialect::Binary { 0 } else { "\r\n".len() };
        let (start, stamp) = (self.bytes.len() - trailer - size, stamp(&key, size));
        self.bytes[start..][..stamp.len()].copy_from_slice(stamp);
        self.expected.push(Expected::Stored);
        self.keys += 1;
    }

    /// One multiget in text, and a request per key in the other dialects.
    pub fn get(&mut self, numbers: impl IntoIterator<Item = u64>) {
        let text = self.dialect == Dialect::Text;
        if text {
            self.bytes.extend_from_slice(b"get");
        }
        for number in numbers {
            let key = key(number);
            if text {
                self.bytes.push(b' ');
                self.bytes.extend_from_slice(&key);
            } else {
                self.dialect.encode(&key, Request::Get { cas: false }, &mut self.bytes);
            }
            self.expected.push(Expected::Item(number, key));
            self.keys += 1;
        }
        if text {
            self.bytes.extend_from_slice(b"\r\n");
            self.expected.push(Expected::End);
        }
    }
}

/// The receiving side of a connection.
#[derive(Default)]
pub struct Replies {
    /// `input[checked..]` has been received and not yet checked.
    input: Vec<u8>,
    checked: usize,
    may_refuse_sets: bool,
    /// The items that the last batch asked for in vain.
    pub missed: Vec<u64>,
}

impl Replies {
    pub fn new(may_refuse_sets: bool) -> Self {
        Self { may_refuse_sets, ..Self::default() }
    }

    /// Receives the replies to `batch`, and panics at a wrong one.
    pub async fn check(&mut self, batch: &Batch, stream: &mut (impl AsyncRead + Unpin)) {
        self.missed.clear();
        let mut pending = batch.expected.as_slice();
        while let [expected, rest @ ..] = pending {
            let Some((reply, length)) = batch.dialect.decode(&self.input[self.checked..]) else {
                self.receive(stream).await;
                continue;
            };
            let text = batch.dialect == Dialect::Text;
            pending = rest;
            match (expected, reply) {
                (Expected::Stored, Reply::Done) | (Expected::End, Reply::End) => {}
                (Expected::Stored, Reply::Error(b"SERVER_ERROR out of memory storing object"))
                    if self.may_refuse_sets =>
                {
                    static SAID: Once = Once::new();
                    SAID.call_once(|| eprintln!("The peer refused a set. Its refusals count as served."));
                }
                (Expected::Item(number, key), Reply::Value { key: named, data, flags, .. })
                    if !text || named == key =>
                {
                    let right = flags == 0 && batch.sizes.is_value_of(*number, key, data);
                    assert!(right, "a wrong value for {}", key.escape_ascii());
                }
                (Expected::Item(number, _), Reply::NotFound) if !text => self.missed.push(*number),
                // Text is silent about a miss, so this reply is for something further on.
                (Expected::Item(number, _), Reply::Value { .. } | Reply::End) if text => {
                    self.missed.push(*number);
                    continue;
                }
                _ => {
                    let start = &self.input[self.checked..][..length.min(100)];
                    panic!("expected {expected:?}, got \"{}\"", start.escape_ascii());
                }
            }
            self.checked += length;
        }
    }

    async fn receive(&mut self, stream: &mut (impl AsyncRead + Unpin)) {
        self.input.drain(..std::mem::take(&mut self.checked));
        self.input.reserve(1024);
        let count = stream.read_buf(&mut self.input).await.expect("receive");
        assert!(count > 0, "the server hung up");
        // The buffer starts small, for there may be thousands, and grows until one read is enough.
        if self.input.len() == self.input.capacity() && self.input.len() < 128 << 10 {
            self.input.reserve(self.input.len());
        }
    }
}
