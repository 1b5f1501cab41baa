//! The source's keys, from `lru_crawler metadump`.
//!
//! A server has one crawler, which waits for its reader. So the keys are taken as fast as they come, into
//! files that have no name, and the copy can then go at any pace in little memory. There is a file for each step of
//! idleness, and the longest idle go first. So a target that can't hold all is left with those that are in use.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use bytes::Buf;

use super::progress::CopyCounts;
use crate::cache::MAX_KEY_LEN;
use crate::cli::client::{Client, printable, unexpected};

/// memcached's own crawls are short, but another client's dump may not be.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
/// The server doesn't say when its crawler is free, so it has to be asked again.
const BUSY_RETRY: Duration = Duration::from_millis(250);

/// A higher CAS, which only a client can have chosen, is renumbered. Half of a restart file's range leaves
/// room for the new numbers.
const CAS_LIMIT: u64 = crate::snapshot::CAS_LIMIT / 2;

#[derive(Debug, thiserror::Error)]
#[error("its crawler has been busy for {BUSY_TIMEOUT:?}, probably with another dump; try again later")]
pub struct CrawlerBusy;

/// An item as the dump showed it.
pub struct ListedKey {
    pub key: Vec<u8>,
    /// A Unix time on the source's clock.
    pub expiry: Option<u32>,
    pub cas: u64,
}

/// The keys that are to be copied, read back one at a time.
pub struct KeyList {
    /// The last is read first.
    files: Vec<BufReader<File>>,
    pub len: u64,
    pub highest_cas: u64,
}

/// Also gives the Unix time of its last use, or 0.
fn parse(line: &[u8]) -> Option<(ListedKey, u32)> {
    let field = |name: &[u8]| line.split(|&byte| byte == b' ').find_map(|field| field.strip_prefix(name));
    let number = |name| str::from_utf8(field(name)?).ok()?.parse::<i128>().ok();
    let key: Vec<u8> = percent_encoding::percent_decode(field(b"key=")?).collect();
    let expiry = number(b"exp=")?.try_into().ok();
    let cas = number(b"cas=")?.try_into().ok()?;
    let used = number(b"la=").and_then(|used| used.try_into().ok()).unwrap_or(0);
    (1..=MAX_KEY_LEN).contains(&key.len()).then_some((ListedKey { key, expiry, cas }, used))
}

/// A step for each of the first seconds, and then two for each doubling.
fn idleness_step(seconds: u32) -> u32 {
    match seconds.checked_ilog2() {
        Some(doublings @ 2..) => 2 * doublings + (seconds >> (doublings - 1) & 1),
        _ => seconds,
    }
}

/// Asks for the dump, and returns its first line.
fn begin(source: &mut Client) -> anyhow::Result<Vec<u8>> {
    if source.is_binary {
        bail!("it takes only the binary protocol, which can't list keys");
    }
    // Walking the hash table can't miss an item that moves between queues, but old servers lack it.
    let mut classes = "hash";
    let started = Instant::now();
    loop {
        let line = source.wire.ask(&[b"lru_crawler metadump ", classes.as_bytes()])?;
        let words = printable(line);
        if line.starts_with(b"key=") || ["OK", "END"].contains(&&*words) {
            return Ok(line.into());
        } else if words.starts_with("BUSY") || words.contains("try again") {
            anyhow::ensure!(started.elapsed() < BUSY_TIMEOUT, CrawlerBusy);
            std::thread::sleep(BUSY_RETRY);
        } else if words.contains("not allowed") {
            bail!("its dumps are turned off; it has to run without -X");
        } else if words.contains("disabled") {
            bail!("its dumps are turned off with its crawler; send it: lru_crawler enable");
        } else if std::mem::replace(&mut classes, "all") == "all" {
            bail!(
                "it can't list its keys, and answered '{words}'; is it memcached 1.5 or later, and no proxy?"
            );
        }
    }
}

impl KeyList {
    /// Lists the keys that start with any of `prefixes`, or all if there are none.
    pub fn take(source: &mut Client, prefixes: &[OsString], counts: &CopyCounts) -> anyhow::Result<Self> {
        let cannot_write =
            || format!("cannot keep its keys in {}; set TMPDIR", std::env::temp_dir().display());
        let now = source.general.number("time") as u32;
        let new_file = || tempfile::tempfile().map(BufWriter::new).with_context(cannot_write);
        // A folder that can't be written is found before the source is put to work.
        let mut steps = BTreeMap::from([(0, new_file()?)]);
        let is_wanted = |key: &[u8]| {
            prefixes.is_empty() || prefixes.iter().any(|prefix| key.starts_with(prefix.as_encoded_bytes()))
        };
        let mut line = begin(source)?;
        let mut len = 0;
        let mut highest_cas = 0;
        while line != b"END" {
            let listed =
                (line != b"OK").then(|| parse(&line).ok_or_else(|| unexpected(&line))).transpose()?;
            if let Some((ListedKey { key, expiry, cas }, used)) =
                listed.filter(|(listed, _)| is_wanted(&listed.key))
            {
                let out = match steps.entry(idleness_step(now.saturating_sub(used))) {
                    Entry::Occupied(entry) => entry.into_mut(),
                    Entry::Vacant(entry) => entry.insert(new_file()?),
                };
                let fields =
                    [&[key.len() as u8][..], &expiry.unwrap_or(0).to_le_bytes(), &cas.to_le_bytes(), &key];
                fields.iter().try_for_each(|field| out.write_all(field)).with_context(cannot_write)?;
                len += 1;
                highest_cas = highest_cas.max(if cas < CAS_LIMIT { cas } else { 0 });
                counts.listed.store(len, Relaxed);
            }
            source.wire.line()?.clone_into(&mut line);
        }
        let reread = |out: BufWriter<File>| {
            let mut file = out.into_inner().map_err(io::IntoInnerError::into_error)?;
            file.rewind().map(|()| BufReader::new(file))
        };
        let files = steps.into_values().map(reread).collect::<io::Result<_>>().with_context(cannot_write)?;
        Ok(Self { files, len, highest_cas })
    }

    /// There are `len` of them.
    pub fn next_item(&mut self) -> io::Result<ListedKey> {
        while let Some(file) = self.files.last_mut()
            && file.fill_buf()?.is_empty()
        {
            self.files.pop();
        }
        let file = self.files.last_mut().ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut fixed = [0; 13];
        file.read_exact(&mut fixed)?;
        let mut fields = &fixed[..];
        let mut key = vec![0; fields.get_u8().into()];
        let expiry = fields.get_u32_le();
        file.read_exact(&mut key)?;
        Ok(ListedKey { key, expiry: (expiry != 0).then_some(expiry), cas: fields.get_u64_le() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idleness_has_few_steps_and_they_never_fall() {
        let steps: Vec<_> = (0..10).map(idleness_step).collect();
        assert_eq!(steps, [0, 1, 2, 3, 4, 4, 5, 5, 6, 6]);
        assert!((0..100_000).chain([u32::MAX]).map(idleness_step).is_sorted());
        assert_eq!(idleness_step(u32::MAX), 63);
    }
}
