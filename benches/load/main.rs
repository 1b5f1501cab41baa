//! End-to-end benchmarks on synthetic workloads, beside another memcached if one is named. Every
//! reply is checked, and the results are printed as Markdown.
//!
//!     cargo bench --bench load -- [--peer /usr/bin/memcached] [SCENARIO...]

#[path = "../../tests/support/mod.rs"]
mod support;

mod batch;
mod chart;
mod connection;
mod contender;
mod dataset;
mod generator;
mod options;
mod scenarios;
mod table;

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use contender::{Contender, LOAD_CORE, SERVER_CORE};
use options::Options;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let mut contenders = vec![Contender::ours(&options.ours)?];
    contenders.extend(options.peer.as_deref().map(Contender::peer).transpose()?);
    prepare_process()?;

    println!(
        "Workloads are synthetic unless they are called real. They run on loopback, with the servers on core {SERVER_CORE} and the load on core {LOAD_CORE}.\n"
    );
    contenders.iter().for_each(|contender| println!("- {}: {}", contender.name, contender.version));
    for &scenario in &options.scenarios {
        scenarios::run(scenario, &options, &contenders).await?;
    }
    Ok(())
}

/// Moves to the load's core, and raises the descriptor limit, which the servers inherit.
fn prepare_process() -> Result<()> {
    let pinned = Command::new("taskset")
        .args(["-cp", &LOAD_CORE.to_string(), &std::process::id().to_string()])
        .stdout(Stdio::null())
        .status()
        .context("can't run taskset, which is part of util-linux")?;
    ensure!(pinned.success(), "the benchmarks need cores {SERVER_CORE} and {LOAD_CORE}");
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most, most)?)
}
