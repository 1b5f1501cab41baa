//! Having a target of ours leave alone the keys that its own clients have changed.

use std::io;

use super::progress::Shortfall;
use crate::cli::client::{Client, StatsReply};

/// What the target has promised. It holds for as long as one of the copy's connections stays open.
#[derive(Clone, Copy, PartialEq)]
pub struct Guard {
    /// Tells one unbroken memory of changes from another.
    pub since: u64,
    is_complete: bool,
    is_flushed: bool,
}

impl Guard {
    /// Guards a connection's adds. Gives nothing for a server that can't.
    pub fn ask(client: &mut Client) -> io::Result<Option<Self>> {
        let StatsReply::Group(stats) = client.stats("copy_guard")? else { return Ok(None) };
        Ok(stats.text("since").and_then(|since| since.parse().ok()).map(|since| Self {
            since,
            is_complete: stats.number("complete") > 0.0,
            is_flushed: stats.number("flushed") > 0.0,
        }))
    }

    /// What the operator should know of a copy that was made under it.
    pub fn shortfall(guard: Option<Self>) -> Option<Shortfall> {
        match guard {
            None => Some(Shortfall::Unguarded),
            Some(Self { is_flushed: true, .. }) => Some(Shortfall::Flushed),
            Some(Self { is_complete: false, .. }) => Some(Shortfall::GuardedLate),
            Some(_) => None,
        }
    }
}
