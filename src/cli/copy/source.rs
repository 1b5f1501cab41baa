//! Reading the listed items from the source.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use bytes::Buf;

use super::dump::ListedKey;
use super::flush::PendingFlush;
use super::item::{Batch, CopiedItem};
use super::listing::KeyList;
use super::node::{KeyAction, KeyProtocol, Node, meta_key};
use super::progress::{CopyCounts, CopyFailure};
use crate::cli::client::{ReplyPacket, Wire, opcode, unexpected};

/// All requests of a batch are sent before any reply is read, so they must fit in the sockets' buffers.
const BATCH_KEYS: u64 = 500;
const BATCH_KEY_BYTES: usize = 16 << 10;

/// Items are handed on when they come to this many bytes.
const HAND_OVER_BYTES: usize = 256 << 10;

/// Ends early, and without an error, if nobody takes the items any more.
pub fn read_all(
    source: &mut Node,
    listing: &mut KeyList,
    rate: Option<u32>,
    counts: &CopyCounts,
    out: &SyncSender<Batch>,
) -> io::Result<()> {
    // With `--rate`, a second's items are spread over twenty batches.
    let most = rate.map_or(BATCH_KEYS, |rate| u64::from(rate / 20).clamp(1, BATCH_KEYS));
    let mut left = listing.len;
    let mut due = Instant::now();
    let mut reader =
        BatchReader { counts, out, flush: PendingFlush::default(), won_keys: Vec::new(), is_wanted: true };
    while left > 0 && reader.is_wanted {
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        let started = Instant::now();
        let mut keys = VecDeque::new();
        let mut key_bytes = 0;
        while (keys.len() as u64) < left.min(most) && key_bytes < BATCH_KEY_BYTES {
            let listed = listing.next_item()?;
            key_bytes += listed.key.len();
            keys.push_back(listed);
        }
        let count = keys.len() as u64;
        left -= count;
        source.retrying(|source| reader.read(source, &mut keys))?;
        // Time that was lost to a stall isn't made up in a burst.
        due = started + rate.map_or(Duration::ZERO, |rate| Duration::from_secs(count) / rate);
    }
    Ok(())
}

/// The key and CAS of a stale item that the source has told us to refresh. That right must be given back.
type WonKey = (Vec<u8>, u64);

struct BatchReader<'a> {
    counts: &'a CopyCounts,
    out: &'a SyncSender<Batch>,
    flush: PendingFlush,
    won_keys: Vec<WonKey>,
    is_wanted: bool,
}

impl BatchReader<'_> {
    /// After an error, `keys` has those that are still to be read.
    fn read(&mut self, source: &mut Node, keys: &mut VecDeque<ListedKey>) -> io::Result<()> {
        self.flush.refresh(&mut source.client)?;
        let mut routes = Vec::new();
        keys.retain(|listed| {
            let route = source.route(&listed.key, KeyAction::Read);
            match route {
                Some(route) => ask(source.wire(route), route, &listed.key),
                None => self.counts.fail(CopyFailure::KeyNotAddressable, &listed.key),
            }
            routes.extend(route);
            route.is_some()
        });
        let mut batch = Batch { items: Vec::new(), asked_at: Instant::now() };
        let result = source.flush().and_then(|()| self.read_replies(source, keys, routes, &mut batch));
        self.hand_over(&mut batch);
        result?;
        while let Some((key, cas)) = self.won_keys.last() {
            // Invalidating it again lets the next client win it.
            let (key, flag) = meta_key(key);
            // Under -C every CAS is 0, and matches nothing.
            let condition = if *cas == 0 { String::new() } else { format!(" C{cas}") };
            source.wire(KeyProtocol::Meta).ask(&[b"md ", &key, flag, b" I", condition.as_bytes()])?;
            self.won_keys.pop();
        }
        Ok(())
    }

    fn read_replies(
        &mut self,
        source: &mut Node,
        keys: &mut VecDeque<ListedKey>,
        routes: Vec<KeyProtocol>,
        batch: &mut Batch,
    ) -> io::Result<()> {
        let now = source.time_at(batch.asked_at);
        let until_flush = self.flush.longest_ttl(batch.asked_at);
        let mut bytes = 0;
        for route in routes {
            let (listed, wire) = (&keys[0], source.wire(route));
            let item = match route {
                KeyProtocol::Meta => read_meta(wire, &listed.key, &mut self.won_keys)?,
                KeyProtocol::Text => as_listed(read_text(wire, &listed.key)?, listed, now),
                KeyProtocol::Binary => as_listed(read_binary(wire, &listed.key)?, listed, now),
            };
            match item {
                Some(mut item) if until_flush != Some(0) => {
                    item.cap_ttl(until_flush);
                    bytes += item.value.len();
                    batch.items.push(item);
                }
                _ => self.counts.gone.add_shared(1),
            }
            keys.pop_front();
            if bytes >= HAND_OVER_BYTES {
                self.hand_over(batch);
                bytes = 0;
            }
        }
        Ok(())
    }

    fn hand_over(&mut self, batch: &mut Batch) {
        let items = std::mem::take(&mut batch.items);
        self.is_wanted &= self.out.send(Batch { items, asked_at: batch.asked_at }).is_ok();
    }
}

fn ask(wire: &mut Wire, route: KeyProtocol, key: &[u8]) {
    match route {
        // With `u`, it doesn't count as a use.
        KeyProtocol::Meta => {
            let (key, flag) = meta_key(key);
            wire.put(&[b"mg ", &key, flag, b" u v f t c\r\n"]);
        }
        KeyProtocol::Text => wire.put(&[b"gets ", key, b"\r\n"]),
        KeyProtocol::Binary => wire.put_packet(opcode::GET, b"", key, b""),
    }
}

fn number<T: std::str::FromStr>(word: Option<&[u8]>) -> Option<T> {
    str::from_utf8(word?).ok()?.parse().ok()
}

fn read_meta(wire: &mut Wire, key: &[u8], won_keys: &mut Vec<WonKey>) -> io::Result<Option<CopiedItem>> {
    let line = wire.line()?;
    if line.starts_with(b"EN") {
        return Ok(None);
    }
    let mut words = line.strip_prefix(b"VA ").ok_or_else(|| unexpected(line))?.split(|&byte| byte == b' ');
    let len = number(words.next());
    let flag = |letter: u8| words.clone().find_map(|word| word.strip_prefix(&[letter]));
    let (Some(len), Some(flags), Some(ttl), Some(cas)) =
        (len, number(flag(b'f')), number::<i64>(flag(b't')), number(flag(b'c')))
    else {
        return Err(unexpected(line));
    };
    let [is_won, is_stale, is_taken] = [b'W', b'X', b'Z'].map(|letter| flag(letter).is_some());
    let value = wire.value(len)?;
    // A copy of a stale item, or of the placeholder for a value that a client is fetching, would pass for a fresh one.
    if is_stale || is_taken && value.is_empty() {
        won_keys.extend(is_won.then(|| (key.into(), cas)));
        return Ok(None);
    }
    let item = CopiedItem { key: key.into(), value, flags, ttl: ttl.try_into().ok(), cas };
    Ok(matches!(ttl, -1 | 1..).then_some(item))
}

/// `gets` and the binary protocol don't tell a lifetime, so it comes from the dump. An item that has changed since the
/// dump may have another, and is skipped.
fn as_listed(item: Option<CopiedItem>, listed: &ListedKey, now: u32) -> Option<CopiedItem> {
    let ttl = listed.expiry.map(|expiry| expiry.saturating_sub(now));
    item.filter(|item| item.cas == listed.cas && ttl != Some(0)).map(|item| CopiedItem { ttl, ..item })
}

fn read_text(wire: &mut Wire, key: &[u8]) -> io::Result<Option<CopiedItem>> {
    let line = wire.line()?;
    if line == b"END" {
        return Ok(None);
    }
    let mut words = line.split(|&byte| byte == b' ');
    let is_named = words.next() == Some(b"VALUE") && words.next() == Some(key);
    let (true, Some(flags), Some(len), Some(cas)) =
        (is_named, number(words.next()), number(words.next()), number(words.next()))
    else {
        return Err(unexpected(line));
    };
    let value = wire.value(len)?;
    match wire.line()? {
        b"END" => Ok(Some(CopiedItem { key: key.into(), value, flags, ttl: None, cas })),
        other => Err(unexpected(other)),
    }
}

fn read_binary(wire: &mut Wire, key: &[u8]) -> io::Result<Option<CopiedItem>> {
    let ReplyPacket { status, cas, extras, value, .. } = wire.packet()?;
    match (status, (&extras[..]).try_get_u32()) {
        (0, Ok(flags)) => Ok(Some(CopiedItem { key: key.into(), value, flags, ttl: None, cas })),
        (1, _) => Ok(None),
        _ => Err(unexpected(&value)),
    }
}
