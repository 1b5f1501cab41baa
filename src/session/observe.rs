//! Tells the log, the watchers and `stats detail` of a command. None of it runs unless one is listening.

use std::sync::atomic::Ordering::Relaxed;

use super::turn::Turn;
use crate::cache::{ClassId, Delete, Found, Miss, Mode, Outcome, Status, Store};
use crate::protocol::{Dialect, EventKind, Request};
use crate::service::escape::{readable, uri};
use crate::stats::PrefixCounts;

/// The first line of `bytes`, which leaves out any value.
fn first_line(bytes: &[u8]) -> impl std::fmt::Display {
    let line = bytes.split(|&byte| byte == b'\n').next().unwrap_or_default();
    line[..line.len().min(512)].trim_ascii().escape_ascii()
}

/// `sent` is what the client sent, unless it hadn't authenticated and so may have sent a secret.
#[cold]
pub fn exchange(connection: i32, request: &Request, sent: Option<&[u8]>, answer: &[u8]) {
    match (request.dialect, sent) {
        (Dialect::Binary { opcode, .. }, _) => {
            tracing::debug!("<{connection} opcode {opcode:#04x} {}", readable(request.key))
        }
        (_, Some(sent)) => tracing::debug!("<{connection} {}", first_line(sent)),
        (_, None) => tracing::debug!("<{connection} (before authentication)"),
    }
    reply(connection, request.dialect, answer);
}

#[cold]
pub fn reply(connection: i32, dialect: Dialect, answer: &[u8]) {
    match (dialect, answer) {
        (_, []) => {}
        (Dialect::Binary { .. }, [_, _, _, _, _, _, _, status, ..]) => {
            tracing::debug!(">{connection} status {status:#04x}")
        }
        _ => tracing::debug!(">{connection} {}", first_line(answer)),
    }
}

fn count_prefix(turn: &Turn, key: &[u8], count: impl FnOnce(&mut PrefixCounts)) {
    if turn.service.tracks_prefixes.load(Relaxed) {
        turn.service.stats.prefixes.lock().counts_for(key, turn.service.settings.prefix_delimiter).map(count);
    }
}

/// Every command on a key starts with one of these.
#[cold]
pub fn lookup(turn: &Turn, connection: i32, key: &[u8], found: Found) {
    let (status, class, size) = match found {
        Found::Hit { class, value_len, .. } => ("found", class, value_len),
        Found::Created(Miss::Absent) | Found::Miss(Miss::Absent) => ("not_found", ClassId::NONE, 0),
        Found::Created(Miss::Expired) | Found::Miss(Miss::Expired) => ("expired", ClassId::NONE, 0),
        Found::Created(Miss::Flushed) | Found::Miss(Miss::Flushed) => ("flushed", ClassId::NONE, 0),
    };
    tracing::trace!("lookup of {}: {}", readable(key), status.replace('_', " "));
    let line =
        format_args!("item_get key={} status={status} clsid={class} cfd={connection} size={size}", uri(key));
    turn.service.watchers.publish(EventKind::Fetchers, line);
}

#[cold]
pub fn fetch(turn: &Turn, connection: i32, key: &[u8], found: Found) {
    count_prefix(turn, key, |counts| {
        counts.gets += 1;
        if matches!(found, Found::Hit { .. }) {
            counts.hits += 1;
        }
    });
    lookup(turn, connection, key, found);
}

#[cold]
pub fn store(turn: &Turn, connection: i32, key: &[u8], store: &Store, size: usize, outcome: &Outcome) {
    count_prefix(turn, key, |counts| counts.sets += 1);
    let command = match store.mode {
        Mode::Set if store.if_cas.is_some() => "cas",
        Mode::Set => "set",
        Mode::Add => "add",
        Mode::Replace => "replace",
        Mode::Append => "append",
        Mode::Prepend => "prepend",
    };
    let value_len = match outcome.status {
        Status::Done => outcome.value_len,
        Status::TooLarge | Status::NoMemory => 0,
        _ => size as u32,
    };
    mutation(turn, connection, key, command, &Outcome { expiry: store.expiry, value_len, ..*outcome });
}

#[cold]
pub fn arithmetic(turn: &Turn, connection: i32, key: &[u8], outcome: &Outcome) {
    // As in memcached, changing a number is no store, but creating one is.
    if outcome.status == Status::Done && outcome.miss.is_some() {
        mutation(turn, connection, key, "add", outcome);
    }
}

fn mutation(turn: &Turn, connection: i32, key: &[u8], command: &str, outcome: &Outcome) {
    let status = match outcome.status {
        Status::Done => "stored",
        Status::NotStored | Status::NotNumeric => "not_stored",
        Status::Exists => "exists",
        Status::NotFound => "not_found",
        Status::TooLarge => "too_large",
        Status::NoMemory => "no_memory",
    };
    let Outcome { class, value_len, .. } = outcome;
    let ttl = outcome.expiry.remaining(turn.now).unwrap_or(0);
    let line = format_args!(
        "item_store key={} status={status} cmd={command} ttl={ttl} clsid={class} cfd={connection} size={value_len}",
        uri(key)
    );
    turn.service.watchers.publish(EventKind::Mutations, line);
}

#[cold]
pub fn delete(
    turn: &Turn,
    connection: i32,
    key: &[u8],
    dialect: Dialect,
    delete: &Delete,
    outcome: &Outcome,
) {
    count_prefix(turn, key, |counts| counts.deletes += 1);
    if let Outcome { status: Status::Done, class, value_len, .. } = outcome
        && !delete.invalidates
    {
        let command = if matches!(dialect, Dialect::Meta { .. }) { "md" } else { "delete" };
        let line = format_args!(
            "deleted key={} cmd={command} clsid={class} size={value_len} cfd={connection}",
            uri(key)
        );
        turn.service.watchers.publish(EventKind::Deletions, line);
    }
}
