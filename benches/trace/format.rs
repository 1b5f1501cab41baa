//! The lines of a trace.

use std::str::FromStr;

use anyhow::{Context, bail, ensure};
use clap::ValueEnum;
use embercache::internals::cache::MAX_KEY_LEN;

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// KEY or KEY,SIZE: a get, and a set if it misses
    Keys,
    /// SECONDS,KEY,KEY SIZE,VALUE SIZE,CLIENT,COMMAND,TTL, as in Twitter's public traces
    Twitter,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Get,
    ReadThrough,
    Set,
    Delete,
}

pub struct Request<'a> {
    pub key: &'a [u8],
    pub operation: Operation,
    pub size: Option<usize>,
    pub secs: Option<u32>,
    pub ttl: u32,
}

fn number<T: FromStr>(field: &[u8]) -> anyhow::Result<T> {
    let parsed = str::from_utf8(field).ok().and_then(|text| text.parse().ok());
    parsed.with_context(|| format!("expected a number, found '{}'", field.escape_ascii()))
}

impl Format {
    /// Gives nothing for a blank line.
    pub fn parse(self, line: &[u8]) -> anyhow::Result<Option<Request<'_>>> {
        let fields: Vec<_> = line.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).collect();
        let read = |key, size| Request { key, operation: Operation::ReadThrough, size, secs: None, ttl: 0 };
        let request = match (self, &fields[..]) {
            (_, [[]]) => return Ok(None),
            (Self::Keys, [key]) => read(key, None),
            (Self::Keys, [key, size]) => read(key, Some(number(size)?)),
            (Self::Twitter, [secs, key, _, size, _, command, ttl]) => {
                let operation = match *command {
                    b"get" | b"gets" | b"incr" | b"decr" => Operation::Get,
                    b"delete" => Operation::Delete,
                    _ => Operation::Set,
                };
                Request {
                    key,
                    operation,
                    size: Some(number(size)?),
                    secs: Some(number(secs)?),
                    ttl: number(ttl)?,
                }
            }
            _ => bail!("it has {} fields; is --format right?", fields.len()),
        };
        ensure!((1..=MAX_KEY_LEN).contains(&request.key.len()), "a key has 1 to {MAX_KEY_LEN} bytes");
        Ok(Some(request))
    }
}
