//! Asks a server for its statistics.

use std::time::Instant;

use anyhow::Context;

use crate::cli::client::{Client, Group, Remote, StatsReply};

/// All of a server's statistics at one moment. A group that it refused is empty.
#[derive(Clone)]
pub struct Sample {
    pub at: Instant,
    pub general: Group,
    pub own: Group,
    pub memory: Group,
    pub latency: Group,
    pub hot_keys: Group,
    pub sizing: Group,
    pub flash: Group,
    pub compression: Group,
}

/// A connection that is made again whenever it has failed.
pub struct Source {
    remote: Remote,
    client: Option<Client>,
}

impl Source {
    pub fn new(remote: Remote) -> Self {
        Self { remote, client: None }
    }

    /// Connects again after a failure.
    pub fn sample(&mut self) -> anyhow::Result<Sample> {
        let mut client = self.client.take().map_or_else(|| self.remote.connect(), Ok)?;
        let mut ask = |group| match client.stats(group) {
            Ok(StatsReply::Group(stats)) => Ok(stats),
            Ok(StatsReply::Refused(_)) => Ok(Group::default()),
            Err(error) => Err(error).with_context(|| format!("no statistics from {}", self.remote.name)),
        };
        let sample = Sample {
            general: ask("")?,
            at: Instant::now(),
            own: ask("embercache")?,
            memory: ask("memory")?,
            latency: ask("latency")?,
            hot_keys: ask("hotkeys")?,
            sizing: ask("sizing")?,
            flash: ask("flash")?,
            compression: ask("compression")?,
        };
        self.client = Some(client);
        Ok(sample)
    }
}
