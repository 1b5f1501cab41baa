//! Adding items to a running server.

use std::io;

use super::item::Item;
use super::progress::{Counts, Failure};
use super::server::{Purpose, Route, Server, meta_key};
use crate::cache::LONGEST_RELATIVE;
use crate::cli::client::{Wire, opcode, unexpected};

/// What the target answered to one item.
enum Added {
    Yes,
    WasThere,
    No(Failure),
}

/// The replies to one batch are a few kilobytes, so all of it can be sent before any is read.
pub fn add_all(target: &mut Server, items: &[Item], counts: &Counts) -> io::Result<()> {
    let mut sent = Vec::new();
    let now = target.now();
    for item in items {
        let exptime = item.ttl.map_or(0, |ttl| {
            if i64::from(ttl) > LONGEST_RELATIVE { now.saturating_add(ttl).min(i32::MAX as u32) } else { ttl }
        });
        match target.route(&item.key, Purpose::Add) {
            Some(route) => {
                add(target.wire(route), route, item, exptime);
                sent.push((item, route));
            }
            None => counts.fail(Failure::KeyNotAddressable, &item.key),
        }
    }
    target.flush()?;
    for (item, route) in sent {
        match read_reply(target.wire(route), route)? {
            Added::Yes => counts.copied.add_shared(1),
            Added::WasThere => counts.present.add_shared(1),
            Added::No(failure) => counts.fail(failure, &item.key),
        }
    }
    Ok(())
}

fn add(wire: &mut Wire, route: Route, Item { key, value, flags, .. }: &Item, exptime: u32) {
    let len = value.len();
    match route {
        Route::Meta => {
            let (key, flag) = meta_key(key);
            wire.put(&[b"ms ", &key, format!(" {len} ME F{flags} T{exptime}").as_bytes(), flag]);
        }
        Route::Text => wire.put(&[b"add ", key, format!(" {flags} {exptime} {len}").as_bytes()]),
        Route::Binary => {
            wire.put_packet(opcode::ADD, [*flags, exptime].map(u32::to_be_bytes).as_flattened(), key, value);
            return;
        }
    }
    wire.put(&[b"\r\n", value, b"\r\n"]);
}

fn read_reply(wire: &mut Wire, route: Route) -> io::Result<Added> {
    if route == Route::Binary {
        let packet = wire.packet()?;
        return match packet.status {
            0x00 => Ok(Added::Yes),
            0x02 => Ok(Added::WasThere),
            0x03 => Ok(Added::No(Failure::TooLarge)),
            0x82 => Ok(Added::No(Failure::NoMemory)),
            _ => Err(unexpected(&packet.value)),
        };
    }
    match wire.line()?.trim_ascii_end() {
        b"HD" | b"OK" | b"STORED" => Ok(Added::Yes),
        b"NS" | b"NOT_STORED" => Ok(Added::WasThere),
        line if line.starts_with(b"SERVER_ERROR object too large") => Ok(Added::No(Failure::TooLarge)),
        line if line.starts_with(b"SERVER_ERROR out of memory") => Ok(Added::No(Failure::NoMemory)),
        line => Err(unexpected(line)),
    }
}
