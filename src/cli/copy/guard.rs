//! The copy guard: an embercache target refuses the copy's adds for keys that its own clients have changed or deleted.

use std::io;

use super::progress::Shortfall;
use crate::cli::client::Client;

/// What the target has promised. It holds for as long as one of the copy's connections stays open.
#[derive(Clone, Copy)]
pub struct Guard {
    /// Identifies the target's record of changed keys. It differs if the target has dropped that record and begun another.
    pub since: u64,
    /// What the operator should know of a copy that is made under this guard.
    pub shortfall: Option<Shortfall>,
}

impl Guard {
    /// Guards a connection's adds. Gives nothing for a server that can't.
    pub fn ask(client: &mut Client) -> io::Result<Option<Self>> {
        let Ok(stats) = client.stats("copy_guard")? else { return Ok(None) };
        let shortfall = if stats.number("flushed") > 0.0 {
            Some(Shortfall::Flushed)
        } else if stats.number("complete") > 0.0 {
            None
        } else {
            Some(Shortfall::GuardedLate)
        };
        Ok(stats.text("since").and_then(|since| since.parse().ok()).map(|since| Self { since, shortfall }))
    }
}
