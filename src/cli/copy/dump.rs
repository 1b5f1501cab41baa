//! One `lru_crawler metadump` of the source, in the way that its version allows.
//!
//! | Source | Its dump |
//! |---|---|
//! | 1.5.0 to 1.5.3 | Has no `END`. |
//! | Before 1.6.9 | Can only follow the LRUs, and so misses some items that are read meanwhile. |
//! | 1.6.9 to 1.6.18 | Can walk the hash table, but a reader that falls behind then freezes the whole server. |
//! | From 1.6.43 | May answer `OK` and then an error, while the hash table grows. |

use std::io::{self, ErrorKind, Write};
use std::time::{Duration, Instant};

use anyhow::bail;

use super::node::Node;
use crate::cache::MAX_KEY_LEN;
use crate::cli::client::{printable, unexpected};

/// A server's own crawl takes about a second for a million items, and another client's dump may take longer.
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);
const BUSY_TIMEOUT_PER_ITEM: Duration = Duration::from_micros(10);
/// The server doesn't say when its crawler is free, so it has to be asked again.
const BUSY_RETRY: Duration = Duration::from_millis(250);
/// A wait is mentioned after so many tries.
const QUIET_RETRIES: u32 = 8;

/// After this silence, a server whose dump has no end is asked whether it takes commands again.
const PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSES: u32 = 30;

#[derive(Debug, thiserror::Error)]
#[error("its crawler has been busy for {} seconds, probably with another dump; try again later", .0.as_secs())]
pub struct CrawlerBusy(Duration);

/// An item as the dump showed it.
pub struct ListedKey {
    pub key: Vec<u8>,
    /// A Unix time on the source's clock.
    pub expiry: Option<u32>,
    pub cas: u64,
}

/// How the server goes through its items.
#[derive(Clone, Copy, PartialEq)]
pub enum Walk {
    HashTable,
    Lrus,
}

/// A dump that has begun.
pub struct Dump<'a> {
    source: &'a mut Node,
    pub walk: Walk,
    has_end: bool,
    /// The next line, or nothing after the last.
    line: Option<Vec<u8>>,
}

impl<'a> Dump<'a> {
    pub fn begin(source: &'a mut Node) -> anyhow::Result<Self> {
        if source.client.is_binary {
            bail!("it takes only the binary protocol, which can't list keys");
        }
        let version = source.client.version();
        let walk = if version > [1, 6, 18] { Walk::HashTable } else { Walk::Lrus };
        let has_end = !([1, 5, 0]..=[1, 5, 3]).contains(&version);
        let patience =
            BUSY_TIMEOUT + BUSY_TIMEOUT_PER_ITEM * source.client.general.number("curr_items") as u32;
        let mut dump = Self { source, walk, has_end, line: None };
        if !has_end {
            let usual = std::mem::replace(&mut dump.source.remote.timeout, PAUSE);
            dump.source.reconnect()?;
            dump.source.remote.timeout = usual;
        }
        let started = Instant::now();
        let mut retries = 0;
        while !dump.ask()? {
            anyhow::ensure!(started.elapsed() < patience, CrawlerBusy(patience));
            retries += 1;
            if retries == QUIET_RETRIES {
                let _ =
                    writeln!(io::stderr(), "waiting up to {} s for the source's crawler", patience.as_secs());
            }
            std::thread::sleep(BUSY_RETRY);
        }
        Ok(dump)
    }

    /// Says whether it has begun, or should be asked for again.
    fn ask(&mut self) -> anyhow::Result<bool> {
        let walk: &[u8] = if self.walk == Walk::HashTable { b"hash" } else { b"all" };
        self.source.client.wire.put(&[b"lru_crawler metadump ", walk, b"\r\n"]);
        self.source.client.wire.flush()?;
        self.advance()?;
        let was_accepted = self.line.as_deref() == Some(b"OK");
        if was_accepted {
            self.advance()?;
        }
        let Some(words) = self.line.as_deref().filter(|line| !line.starts_with(b"key=")).map(printable)
        else {
            return Ok(true);
        };
        if words.starts_with("BUSY") || words.contains("try again") {
            if was_accepted {
                // There is no telling whether an `END` follows.
                self.source.reconnect()?;
            }
        } else if words.contains("not allowed") {
            bail!("its dumps are turned off; it has to run without -X");
        } else if words.contains("disabled") {
            bail!("its dumps are turned off with its crawler; send it: lru_crawler enable");
        } else if std::mem::replace(&mut self.walk, Walk::Lrus) == Walk::Lrus {
            bail!(
                "it can't list its keys, and answered '{words}'; is it memcached 1.5 or later, and no proxy?"
            );
        }
        Ok(false)
    }

    fn advance(&mut self) -> io::Result<()> {
        let wire = &mut self.source.client.wire;
        let mut pauses = 0;
        let line = loop {
            match wire.line() {
                Err(error) if !self.has_end && error.kind() == ErrorKind::TimedOut && pauses < MAX_PAUSES => {
                    pauses += 1;
                    wire.put(&[b"version\r\n"]);
                    wire.flush()?;
                }
                line => break line?.to_vec(),
            }
        };
        // A crawler may swallow the start of the question, and the rest is then an error.
        let is_answer = !self.has_end && (line.starts_with(b"VERSION") || pauses > 0 && line == b"ERROR");
        self.line = (line != b"END" && !is_answer).then_some(line);
        if self.line.is_none() && !self.has_end {
            // More answers may be on their way.
            self.source.reconnect()?;
        }
        Ok(())
    }

    /// Also gives the Unix time of its last use, or 0.
    pub fn next_key(&mut self) -> io::Result<Option<(ListedKey, u32)>> {
        let Some(line) = &self.line else { return Ok(None) };
        let listed = parse(line).ok_or_else(|| unexpected(line))?;
        self.advance().map(|()| Some(listed))
    }
}

fn parse(line: &[u8]) -> Option<(ListedKey, u32)> {
    let field = |name: &[u8]| line.split(|&byte| byte == b' ').find_map(|field| field.strip_prefix(name));
    let number = |name| str::from_utf8(field(name)?).ok()?.parse::<i128>().ok();
    let key: Vec<u8> = percent_encoding::percent_decode(field(b"key=")?).collect();
    let expiry = number(b"exp=")?.try_into().ok();
    let cas = number(b"cas=")?.try_into().ok()?;
    let used = number(b"la=").and_then(|used| used.try_into().ok()).unwrap_or(0);
    (1..=MAX_KEY_LEN).contains(&key.len()).then_some((ListedKey { key, expiry, cas }, used))
}
