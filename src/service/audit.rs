//! The log of who has changed the server, and of what has been refused. Each has a rate limit of its own, so that a flood
//! of one can't hide the other.

use std::fmt::Display;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::escape::readable;
use crate::log_target::NOTICE;
use crate::rate_limit::RateLimit;

const BURST: u32 = 50;
const INTERVAL: Duration = Duration::from_millis(200);

/// Who has sent a command.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub user: Option<&'a [u8]>,
    /// None on a Unix socket.
    pub address: Option<SocketAddr>,
}

pub struct AuditLog {
    changes: RateLimit,
    refusals: RateLimit,
}

impl Default for AuditLog {
    fn default() -> Self {
        Self { changes: RateLimit::new(BURST, INTERVAL), refusals: RateLimit::new(BURST, INTERVAL) }
    }
}

/// `command` has been escaped.
fn log(limit: &RateLimit, verb: &str, command: impl Display, Sender { user, address }: Sender) {
    let Some(unlogged) = limit.admit(Instant::now()) else { return };
    let user = user.map(|user| tracing::field::display(readable(user)));
    let address = address.map_or("unix".into(), |address| address.to_string());
    let unlogged = (unlogged > 0).then_some(unlogged);
    tracing::info!(target: NOTICE, user, %address, unlogged, "{verb} {command}");
}

impl AuditLog {
    pub fn note_change(&self, command: impl Display, sender: Sender) {
        log(&self.changes, "running", command, sender);
    }

    pub fn note_refusal(&self, command: impl Display, sender: Sender) {
        log(&self.refusals, "refused", command, sender);
    }
}
