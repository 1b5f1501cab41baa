//! The requests that clients send, and their replies.

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

pub enum Request {
    Get(Vec<String>),
    MetaGet(String),
    /// No two stores have the same flags, so those name an item.
    Store {
        verb: &'static str,
        key: String,
        flags: u32,
        ttl: u64,
        value: Vec<u8>,
    },
    Incr(String, u64),
    Touch(String, u64),
    Delete(String),
    DeletePrefix(String),
    /// Its user lacks the right to it.
    Forbidden {
        line: String,
        reply: &'static str,
    },
}

pub struct Hit {
    pub key: String,
    pub flags: u32,
    pub cas: u64,
    pub value: Vec<u8>,
}

pub enum Reply {
    Hits(Vec<Hit>),
    Line(String),
}

impl Request {
    pub fn encode(&self) -> Vec<u8> {
        let line = match self {
            Self::Get(keys) => format!("gets {}", keys.join(" ")),
            Self::MetaGet(key) => format!("mg {key} v f c"),
            Self::Store { verb, key, flags, ttl, value } => {
                let line = format!("{verb} {key} {flags} {ttl} {}\r\n", value.len());
                return [line.as_bytes(), value, b"\r\n"].concat();
            }
            Self::Incr(key, delta) => format!("incr {key} {delta}"),
            Self::Touch(key, ttl) => format!("touch {key} {ttl}"),
            Self::Delete(key) => format!("delete {key}"),
            Self::Forbidden { line, .. } => line.clone(),
            Self::DeletePrefix(prefix) => format!("delete_prefix {prefix}"),
        };
        (line + "\r\n").into()
    }

    pub async fn read_reply(&self, input: &mut (impl AsyncBufRead + Unpin)) -> Reply {
        let mut hits = Vec::new();
        loop {
            let line = input.lines().next_line().await.unwrap().expect("a healthy client was closed");
            let (key, flags, len, cas) = match (self, &line.split(' ').collect::<Vec<_>>()[..]) {
                (Self::Get(_), ["VALUE", key, flags, len, cas]) => (key.to_string(), *flags, *len, *cas),
                (Self::MetaGet(key), ["VA", len, flags, cas]) => (key.clone(), &flags[1..], *len, &cas[1..]),
                (Self::Get(_), ["END"]) | (Self::MetaGet(_), ["EN"]) => return Reply::Hits(hits),
                _ => return Reply::Line(line),
            };
            let mut value = vec![0; len.parse::<usize>().unwrap() + 2];
            input.read_exact(&mut value).await.expect("a healthy client was closed");
            assert_eq!(value.split_off(value.len() - 2), b"\r\n");
            hits.push(Hit { key, flags: flags.parse().unwrap(), cas: cas.parse().unwrap(), value });
            if matches!(self, Self::MetaGet(_)) {
                return Reply::Hits(hits);
            }
        }
    }
}
