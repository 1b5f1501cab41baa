//! Adding items to a running server.

use std::collections::VecDeque;
use std::io;
use std::time::Instant;

use super::item::{Batch, CopiedItem};
use super::node::{KeyAction, KeyProtocol, Node, meta_key};
use super::progress::{CopyCounts, CopyFailure};
use crate::cli::client::{EVICTIONS, Wire, opcode, unexpected};

/// What the target answered to one item.
enum AddResult {
    Yes,
    WasThere,
    No(CopyFailure),
}

pub fn add_all(target: &mut Node, batch: &Batch, overwrites: bool, counts: &CopyCounts) -> io::Result<()> {
    let mut items = batch.items.iter().collect();
    target.retrying(|target| add_each(target, &mut items, batch.asked_at, overwrites, counts))
}

/// How many items the target has lost to eviction since it started.
pub fn evictions(target: &mut Node) -> io::Result<u64> {
    let stats = target.retrying(|target| target.client.stats(""))?.unwrap_or_default();
    Ok(EVICTIONS.iter().map(|name| stats.number(name)).sum::<f64>() as u64)
}

/// The replies to one batch are a few kilobytes, so all of it can be sent before any is read. After an error, `items`
/// has those that are still unanswered.
fn add_each(
    target: &mut Node,
    items: &mut VecDeque<&CopiedItem>,
    asked_at: Instant,
    overwrites: bool,
    counts: &CopyCounts,
) -> io::Result<()> {
    let asked_at = target.time_at(asked_at);
    let mut routes = Vec::new();
    items.retain(|item| {
        // Send a date, not a lifetime, so that a slow target doesn't make the item live longer.
        let exptime = item.ttl.map_or(0, |ttl| asked_at.saturating_add(ttl).min(i32::MAX as u32));
        let route = target.route(&item.key, KeyAction::Add);
        match route {
            Some(route) => add(target.wire(route), route, item, exptime, overwrites),
            None => counts.fail(CopyFailure::KeyNotAddressable, &item.key),
        }
        routes.extend(route);
        route.is_some()
    });
    target.flush()?;
    for route in routes {
        match read_reply(target.wire(route), route)? {
            AddResult::Yes => counts.copied.add_shared(1),
            AddResult::WasThere => counts.present.add_shared(1),
            AddResult::No(failure) => counts.fail(failure, &items[0].key),
        }
        items.pop_front();
    }
    Ok(())
}

fn add(wire: &mut Wire, route: KeyProtocol, item: &CopiedItem, exptime: u32, overwrites: bool) {
    let CopiedItem { key, value, flags, .. } = item;
    let len = value.len();
    let (mode, command, opcode) =
        if overwrites { ('S', b"set ", opcode::SET) } else { ('E', b"add ", opcode::ADD) };
    match route {
        KeyProtocol::Meta => {
            let (key, flag) = meta_key(key);
            wire.put(&[b"ms ", &key, format!(" {len} M{mode} F{flags} T{exptime}").as_bytes(), flag]);
        }
        KeyProtocol::Text => wire.put(&[command, key, format!(" {flags} {exptime} {len}").as_bytes()]),
        KeyProtocol::Binary => {
            wire.put_packet(opcode, [*flags, exptime].map(u32::to_be_bytes).as_flattened(), key, value);
            return;
        }
    }
    wire.put(&[b"\r\n", value, b"\r\n"]);
}

fn read_reply(wire: &mut Wire, route: KeyProtocol) -> io::Result<AddResult> {
    if route == KeyProtocol::Binary {
        let packet = wire.packet()?;
        return match packet.status {
            0x00 => Ok(AddResult::Yes),
            0x02 => Ok(AddResult::WasThere),
            0x03 => Ok(AddResult::No(CopyFailure::TooLarge)),
            0x82 => Ok(AddResult::No(CopyFailure::NoMemory)),
            _ => Err(unexpected(&packet.value)),
        };
    }
    match wire.line()?.trim_ascii_end() {
        b"HD" | b"OK" | b"STORED" => Ok(AddResult::Yes),
        b"NS" | b"NOT_STORED" => Ok(AddResult::WasThere),
        line if line.starts_with(b"SERVER_ERROR object too large") => {
            Ok(AddResult::No(CopyFailure::TooLarge))
        }
        line if line.starts_with(b"SERVER_ERROR out of memory") => Ok(AddResult::No(CopyFailure::NoMemory)),
        line => Err(unexpected(line)),
    }
}
