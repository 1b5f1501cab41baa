//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

/// Measures our server on synthetic workloads, alone or beside another memcached.
#[derive(Parser)]
pub struct Options {
    #[arg(value_name = "SCENARIO", default_value = "speed")]
    pub scenarios: Vec<Scenario>,
    /// The memcached to compare with
    #[arg(long, value_name = "PATH")]
    pub peer: Option<PathBuf>,
    /// Our server, if not the one just built
    #[arg(long, value_name = "PATH", default_value = crate::support::OURS, hide_default_value = true)]
    pub ours: PathBuf,
    /// How long each timed load lasts
    #[arg(long = "seconds", value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    pub duration: Duration,
    /// How many times each timed load runs; the median is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub rounds: u32,
    /// Multiplies the amounts of data and connections, for a quick trial or a small machine
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// The rows of `speed` to run [default: all]
    #[arg(long, value_delimiter = ',')]
    pub rows: Vec<Row>,
    /// Draws the CPU per key of `speed` into this SVG file
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,
    /// Where `flash`, `churn` and `restart` put their files, of up to 4 GiB [default: under target/]
    #[arg(long, value_name = "DIR", default_value = env!("CARGO_TARGET_TMPDIR"), hide_default_value = true)]
    pub flash_dir: PathBuf,
    /// How fast they write; the disk must be able to keep up
    #[arg(long, value_name = "MB/s", default_value_t = 100)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub flash_rate: u32,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    pub fn scaled(&self, count: u64) -> u64 {
        ((count as f64 * self.scale) as u64).max(1)
    }

    /// A scaled `-m`, large enough for the largest values.
    pub fn megabytes(&self, megabytes: u64) -> u64 {
        self.scaled(megabytes).max(16)
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Scenario {
    /// CPU per key, throughput and p99 of one worker
    Speed,
    /// CPU per key of two workers, beside two servers that share nothing
    Cores,
    /// Items held per MiB, and miss ratios
    Memory,
    /// Cost per key and per item, from 1 to 50 million items (ours only; needs 5 GiB)
    Items,
    /// One client's p99 while another pipelines without pause
    Fairness,
    /// 10,000 active connections, and connections per second
    Connections,
    /// CPU of a full idle server, and memory of an empty one
    Idle,
    /// Items held on flash, and the speed of reading them
    Flash,
    /// Hit ratio and write amplification of a flash file under skewed reads and overwrites
    Churn,
    /// What `-o compress` saves and costs (ours only)
    Compression,
    /// Items held per MiB with `-o compress`, on real records from Debian's package index
    Records,
    /// How long a restart and an upgrade keep clients waiting
    Restart,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Row {
    /// One connection, one request at a time, 10% sets
    Lone,
    /// The same on 32 connections
    Single,
    /// The same on 500 connections
    Crowd,
    /// As single, with 20 KB values
    Pages,
    /// 8 connections, one get at a time, 100 KB values
    LargeGet,
    /// The same with sets
    LargeSet,
    /// 8 connections, 32 requests at a time, 10% sets
    Pipelined,
    /// 8 connections, gets of 100 keys
    Multiget,
    /// As pipelined, all sets
    Overwrite,
    /// As overwrite, with new keys into a full cache
    Evicting,
    /// As single, in the meta protocol
    MetaSingle,
    /// As pipelined, in the meta protocol
    Meta,
    /// As single, in the binary protocol
    BinarySingle,
    /// As pipelined, in the binary protocol
    Binary,
    /// As single, over TLS
    TlsSingle,
    /// As pipelined, over TLS
    Tls,
}

fn seconds(text: &str) -> anyhow::Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}
