//! `memcached upgrade`: sending SIGUSR2 to a server that can take it, and waiting for the result.

use std::fs::{self, File};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::process::upgrade_status::{self, Upgrades};

const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Release 0.1.0 keeps no record of upgrades, so one appears only if the upgrade succeeds. This is how long to wait for it.
const UNRECORDED_WAIT: Duration = Duration::from_secs(30);

/// Waits until the new binary and settings are serving. Returns the line to print.
pub fn run(pid: i32) -> anyhow::Result<String> {
    ensure!(is_running(pid), "there is no process {pid}");
    let mut record = upgrade_status::open(pid).with_context(|| {
        format!("cannot look into process {pid}; run this as root, or as the user who started it")
    })?;
    // SIGUSR2 ends most other programs, memcached among them.
    ensure!(
        blocks_the_signal(pid) && (record.is_some() || has_our_threads(pid)),
        "process {pid} isn't an embercache that can upgrade in place; restart it instead"
    );
    // An upgrade that is under way may have read the settings already, so wait for the one after it.
    let own = record.as_ref().map_or(Ok(0), |record| read(record).map(|upgrades| upgrades.begun))? + 1;
    kill(Pid::from_raw(pid), Signal::SIGUSR2).with_context(|| format!("cannot signal process {pid}"))?;
    let signalled = Instant::now();
    loop {
        sleep(LOOK_EVERY);
        record = record.or_else(|| upgrade_status::open(pid).ok().flatten());
        match record.as_ref().map(read).transpose()?.filter(|upgrades| upgrades.ended() >= own) {
            Some(Upgrades { reason, .. }) if reason.is_empty() => {
                return Ok(format!("process {pid} has been upgraded\n"));
            }
            Some(Upgrades { reason, .. }) => bail!("process {pid} goes on as it was: {reason}"),
            None => ensure!(is_running(pid), "process {pid} has ended; see its log"),
        }
        ensure!(
            record.is_some() || signalled.elapsed() < UNRECORDED_WAIT,
            "process {pid} hasn't been upgraded after {UNRECORDED_WAIT:?}; see its log"
        );
    }
}

fn read(record: &File) -> anyhow::Result<Upgrades> {
    const TRIES: usize = 100;
    (0..TRIES).find_map(|_| Upgrades::read(record)).context("its record of upgrades can't be read")
}

fn status_field(pid: i32, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
}

fn is_running(pid: i32) -> bool {
    status_field(pid, "State:").is_some_and(|state| !state.starts_with(['Z', 'X']))
}

fn blocks_the_signal(pid: i32) -> bool {
    let blocked = status_field(pid, "SigBlk:").and_then(|mask| u128::from_str_radix(&mask, 16).ok());
    blocked.is_some_and(|mask| mask >> (Signal::SIGUSR2 as u32 - 1) & 1 == 1)
}

fn has_our_threads(pid: i32) -> bool {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let names: Vec<_> =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok()).collect();
    ["maintainer", "learner", "worker-0"].iter().all(|ours| names.iter().any(|name| name.trim_end() == *ours))
}
