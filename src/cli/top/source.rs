//! Asks a server for its statistics.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Context;

use crate::cli::client::{Client, Remote, StatsMap};

/// The groups that a server has refused, each with whether that was for lack of a right.
pub type Refusals = BTreeMap<&'static str, bool>;

/// All of a server's statistics at one moment. A group that it refused is empty.
#[derive(Clone)]
pub struct StatsSample {
    pub at: Instant,
    pub refused: Refusals,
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
    /// This connection doesn't ask for these again, since the server logs each refusal for lack of a right.
    refused: Refusals,
}

impl StatsSource {
    pub fn new(remote: Remote) -> Self {
        Self { remote, client: None, refused: BTreeMap::new() }
    }

    /// Connects again after a failure.
    pub fn sample(&mut self) -> anyhow::Result<StatsSample> {
        if self.client.is_none() {
            self.refused.clear();
        }
        let mut client = self.client.take().map_or_else(|| self.remote.connect(), Ok)?;
        let mut ask = |group| {
            if self.refused.contains_key(group) {
                return Ok(StatsMap::default());
            }
            match client.stats(group).with_context(|| format!("no statistics from {}", self.remote.name))? {
                Ok(stats) => anyhow::Ok(stats),
                Err(words) => {
                    // memcached answers a group that it doesn't know with `ERROR`, or in binary with `Not found`.
                    self.refused.insert(group, !["ERROR", "Not found"].contains(&&*words));
                    Ok(StatsMap::default())
                }
            }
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
            refused: self.refused.clone(),
        };
        self.client = Some(client);
        Ok(sample)
    }
}
