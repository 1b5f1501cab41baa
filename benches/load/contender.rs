//! The servers being compared, and how they take turns.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::support::{Launch, Server};

pub const SERVER_CORE: usize = 0;
pub const LOAD_CORE: usize = 1;
/// The flags that make memcached fastest. Our server always runs on its defaults.
pub const PEER_TUNING: &str = "-L -R 1000 -o hashpower=21";

#[derive(Clone)]
pub struct Contender {
    pub name: &'static str,
    pub version: String,
    /// memcached now and then refuses a set on a full cache. From our server, that fails the run.
    pub may_refuse_sets: bool,
    launch: Launch,
    tuning: &'static str,
}

impl Contender {
    pub fn ours(binary: &Path) -> Result<Self> {
        Self::new("ours", binary, "")
    }

    pub fn peer(binary: &Path) -> Result<Self> {
        Ok(Self { may_refuse_sets: true, ..Self::new("peer", binary, PEER_TUNING)? })
    }

    /// The same server with more flags.
    pub fn variant(&self, name: &'static str, flags: &str) -> Self {
        Self { name, version: self.version.clone(), launch: self.with(flags), ..*self }
    }

    fn new(name: &'static str, binary: &Path, tuning: &'static str) -> Result<Self> {
        let output = Command::new(binary).arg("-V").output();
        let output = output.with_context(|| format!("can't run {}", binary.display()))?;
        // Our first line is the memcached version that we imitate, and our own comes after it.
        let version = String::from_utf8_lossy(&output.stdout).lines().last().unwrap_or("unknown").into();
        Ok(Self {
            name,
            version,
            may_refuse_sets: false,
            launch: Launch::new(binary).core(SERVER_CORE),
            tuning,
        })
    }

    pub fn with(&self, flags: &str) -> Launch {
        self.launch.clone().flags(flags)
    }

    pub fn start(&self, flags: &str) -> Server {
        self.with(flags).start()
    }

    pub fn start_tuned(&self, flags: &str) -> Server {
        self.with(flags).flags(self.tuning).start()
    }
}

/// One contender's figures, from each round.
#[derive(Clone, Default)]
pub struct Rounds<const N: usize>(Vec<[f64; N]>);

impl<const N: usize> Rounds<N> {
    pub fn once(figures: [f64; N]) -> Self {
        Self(vec![figures])
    }

    pub fn column(&self, column: usize) -> Vec<f64> {
        self.0.iter().map(|figures| figures[column]).collect()
    }

    pub fn median(&self, column: usize) -> f64 {
        quantile(&mut self.column(column), 0.5)
    }
}

/// The contenders alternate, so that a noisy spell hits all of them alike.
pub async fn take_turns<T, const N: usize>(
    contenders: &[T],
    rounds: u32,
    measure: impl AsyncFn(&T) -> [f64; N],
) -> Vec<Rounds<N>> {
    let mut results = vec![Rounds::default(); contenders.len()];
    for _ in 0..rounds {
        for (contender, results) in contenders.iter().zip(&mut results) {
            results.0.push(measure(contender).await);
        }
    }
    results
}

pub fn quantile(samples: &mut [f64], fraction: f64) -> f64 {
    *samples.select_nth_unstable_by((samples.len() as f64 * fraction) as usize, f64::total_cmp).1
}
