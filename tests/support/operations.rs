//! Typed operations in the client's dialect. A reply that the operation can't have is a panic.

use std::io::{Read, Write};

use super::dialect::decimal;
use super::{Client, Dialect, Mode, Reply, Request};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub value: Vec<u8>,
    pub flags: u32,
    pub cas: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CasOutcome {
    Stored,
    Exists,
    NotFound,
}

impl<S: Read + Write> Client<S> {
    /// Sends one request and returns the first reply.
    #[track_caller]
    pub fn request(&mut self, key: &str, request: Request) -> Reply<'_> {
        let mut bytes = Vec::new();
        self.dialect.encode(key.as_bytes(), request, &mut bytes);
        self.send(bytes);
        self.reply()
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<Item> {
        let text = self.dialect == Dialect::Text;
        let item = match self.request(key, Request::Get { cas: true }) {
            Reply::Value { key: named, data, flags, cas } if !text || named == key.as_bytes() => {
                Item { value: data.to_vec(), flags, cas }
            }
            Reply::End => return None,
            Reply::NotFound if !text => return None,
            other => unexpected("get", key, other),
        };
        if text {
            assert_eq!(self.reply(), Reply::End);
        }
        Some(item)
    }

    /// Stores a value with no flags and no expiry.
    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) {
        self.set_with(key, value, 0, 0);
    }

    #[track_caller]
    pub fn set_with(&mut self, key: &str, value: impl AsRef<[u8]>, flags: u32, ttl: u32) {
        match self.request(key, Request::Store { mode: Mode::Set, value: value.as_ref(), flags, ttl }) {
            Reply::Done => {}
            other => unexpected("set", key, other),
        }
    }

    /// Whether the key was free.
    #[track_caller]
    pub fn add(&mut self, key: &str, value: impl AsRef<[u8]>) -> bool {
        self.succeeds("add", key, store(Mode::Add, value.as_ref()), Reply::NotStored)
    }

    /// Whether the key was there.
    #[track_caller]
    pub fn append(&mut self, key: &str, value: impl AsRef<[u8]>) -> bool {
        self.succeeds("append", key, store(Mode::Append, value.as_ref()), Reply::NotStored)
    }

    #[track_caller]
    pub fn cas(&mut self, key: &str, value: impl AsRef<[u8]>, cas: u64) -> CasOutcome {
        match self.request(key, store(Mode::Cas(cas), value.as_ref())) {
            Reply::Done => CasOutcome::Stored,
            Reply::Exists => CasOutcome::Exists,
            Reply::NotFound => CasOutcome::NotFound,
            other => unexpected("cas", key, other),
        }
    }

    /// The new number, if the key was there.
    #[track_caller]
    pub fn incr(&mut self, key: &str, delta: u64) -> Option<u64> {
        let meta = self.dialect == Dialect::Meta;
        match self.request(key, Request::Incr(delta)) {
            Reply::Number(number) => Some(number),
            Reply::Value { data, .. } if meta => Some(decimal(data)),
            Reply::NotFound => None,
            other => unexpected("incr", key, other),
        }
    }

    /// Whether the key was there.
    #[track_caller]
    pub fn delete(&mut self, key: &str) -> bool {
        self.succeeds("delete", key, Request::Delete, Reply::NotFound)
    }

    /// Whether the key was there.
    #[track_caller]
    pub fn touch(&mut self, key: &str, ttl: u32) -> bool {
        self.succeeds("touch", key, Request::Touch(ttl), Reply::NotFound)
    }

    #[track_caller]
    fn succeeds(&mut self, verb: &str, key: &str, request: Request, refusal: Reply) -> bool {
        match self.request(key, request) {
            Reply::Done => true,
            reply if reply == refusal => false,
            other => unexpected(verb, key, other),
        }
    }
}

fn store(mode: Mode, value: &[u8]) -> Request<'_> {
    Request::Store { mode, value, flags: 0, ttl: 0 }
}

#[track_caller]
fn unexpected(verb: &str, key: &str, reply: Reply) -> ! {
    match reply {
        Reply::Error(message) => panic!("{verb} {key} failed: {}", message.escape_ascii()),
        other => panic!("{verb} {key} answered {:.200}", format!("{other:?}")),
    }
}
