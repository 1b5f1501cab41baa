//! Asks a server for its statistics.

use std::time::Instant;

use anyhow::Context;

use crate::cli::client::{Client, Remote, StatsMap, StatsReply};

/// All of a server's statistics at one moment. A group that it refused is empty.
#[derive(Clone)]
pub struct StatsSample {
    pub at: Instant,
    pub general: StatsMap,
    pub own: StatsMap,
    pub memory: StatsMap,
    pub latency: StatsMap,
    pub families: StatsMap,
    pub hot_keys: StatsMap,
    pub sizing: StatsMap,
    pub flash: StatsMap,
    pub compression: StatsMap,
}

/// A connection that is made again whenever it has failed.
pub struct StatsSource {
    remote: Remote,
    client: Option<Client>,
}

impl StatsSource {
    pub fn new(remote: Remote) -> Self {
        Self { remote, client: None }
    }

    /// Connects again after a failure.
    pub fn sample(&mut self) -> anyhow::Result<StatsSample> {
        let mut client = self.client.take().map_or_else(|| self.remote.connect(), Ok)?;
        let mut ask = |group| match client.stats(group) {
            Ok(StatsReply::Group(stats)) => Ok(stats),
            Ok(StatsReply::Refused(_)) => Ok(StatsMap::default()),
            Err(error) => Err(error).with_context(|| format!("no statistics from {}", self.remote.name)),
        };
        let sample = StatsSample {
            general: ask("")?,
            at: Instant::now(),
            own: ask("embercache")?,
            memory: ask("memory")?,
            latency: ask("latency")?,
            families: ask("families")?,
            hot_keys: ask("hotkeys")?,
            sizing: ask("sizing")?,
            flash: ask("flash")?,
            compression: ask("compression")?,
        };
        self.client = Some(client);
        Ok(sample)
    }
}
