//! The log of who has changed the server, and of what has been refused. Each has a rate limit of its own, so that a flood
//! of one can't hide the other.

use std::fmt::Display;
use std::net::SocketAddr;

use parking_lot::Mutex;

use super::escape::readable;
use crate::cache::Now;
use crate::log_target::NOTICE;

/// So many lines may come at once, and then one in so many milliseconds.
const BURST: u64 = 50;
const INTERVAL: u64 = 200;

/// Who has sent a command.
#[derive(Clone, Copy)]
pub struct Sender<'a> {
    pub user: Option<&'a [u8]>,
    /// None on a Unix socket.
    pub address: Option<SocketAddr>,
}

#[derive(Default)]
struct RateLimit {
    /// When the lines so far would have been out at the steady rate, in Unix milliseconds.
    due_at: u64,
    unlogged: u64,
}

impl RateLimit {
    /// If there may be a line now, how many have been left out since the last.
    fn admit(&mut self, now: Now) -> Option<u64> {
        if self.due_at >= now.millis + BURST * INTERVAL {
            self.unlogged += 1;
            return None;
        }
        self.due_at = self.due_at.max(now.millis) + INTERVAL;
        Some(std::mem::take(&mut self.unlogged))
    }
}

#[derive(Default)]
pub struct AuditLog {
    changes: Mutex<RateLimit>,
    refusals: Mutex<RateLimit>,
}

/// `command` has been escaped.
fn log(
    limit: &Mutex<RateLimit>,
    verb: &str,
    command: impl Display,
    Sender { user, address }: Sender,
    now: Now,
) {
    let Some(unlogged) = limit.lock().admit(now) else { return };
    let user = user.map(|user| tracing::field::display(readable(user)));
    let address = address.map_or("unix".into(), |address| address.to_string());
    let unlogged = (unlogged > 0).then_some(unlogged);
    tracing::info!(target: NOTICE, user, %address, unlogged, "{verb} {command}");
}

impl AuditLog {
    pub fn note_change(&self, command: impl Display, sender: Sender, now: Now) {
        log(&self.changes, "running", command, sender, now);
    }

    pub fn note_refusal(&self, command: impl Display, sender: Sender, now: Now) {
        log(&self.refusals, "refused", command, sender, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_burst_lines_come_at_a_steady_rate_and_say_how_many_were_left_out() {
        let mut limit = RateLimit::default();
        let at = |millis: u64| Now::from_millis(1_800_000_000_000 + millis);
        assert_eq!((0..1000).filter_map(|_| limit.admit(at(0))).count() as u64, BURST);
        assert_eq!([limit.admit(at(INTERVAL)), limit.admit(at(INTERVAL))], [Some(1000 - BURST), None]);
    }
}
