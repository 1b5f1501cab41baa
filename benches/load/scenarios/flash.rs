//! A little RAM in front of a large file: how much is held, and how fast it is read.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::{Instant, sleep, sleep_until};

use super::MIB;
use crate::connection::{Target, chunks};
use crate::contender::{Contender, Rounds, take_turns};
use crate::dataset::Sizes;
use crate::generator::Load;
use crate::options::Options;
use crate::table::{Table, heading, number};

const VALUE_BYTES: usize = 1000;
/// Reading every item back would take minutes. This many give the count to about 1%.
const SAMPLES: u64 = 50_000;

pub async fn run(options: &Options, contenders: &[Contender]) -> Result<()> {
    // memcached refuses a file with only a few of its 64 MiB pages.
    let (megabytes, file_megabytes) = (options.megabytes(64), options.scaled(4096).max(512));
    let items = options.scaled(4_000_000);
    let method = format!(
        "{} items with 20-byte keys and 1 KB values are written at {} MB/s to `-t 1 -m {megabytes} -o \
         ext_path=FILE:{file_megabytes}m`. Those held are counted from an even sample, and then 32 \
         connections read them one at a time. What the page cache holds of the file is RAM beyond `-m`, and \
         is read without the disk.",
        number(items as f64, 0),
        options.flash_rate,
    );
    heading("Flash", &method);

    let mut results = Vec::new();
    for contender in contenders {
        let directory = tempfile::tempdir_in(&options.flash_dir)?;
        let file = directory.path().join("flash");
        let flash = format!("ext_path={}:{file_megabytes}m", file.display());
        let server = contender.with(&format!("-t 1 -m {megabytes} -o")).arg(flash).start();
        let target = Target::new(contender, &server, &Sizes::fixed(VALUE_BYTES));
        store_steadily(&target, items, options.flash_rate).await;

        // An odd stride doesn't fall in step with pages and segments.
        let stride = (items / SAMPLES) | 1;
        let held = (stride * target.count_held((0..items).step_by(stride as usize)).await).min(items);

        // The newest items are the ones held, give or take the edge.
        let newest = items - (held * 9 / 10).max(1)..items;
        let load = Load { set_percent: 0, all_held: false, ..Load::single(newest) };
        let measure = async |load: &Load| {
            let before = server.client().stat("get_extstore");
            let outcome = load.run(&server, &target, options.duration).await;
            let from_flash = (server.client().stat("get_extstore") - before) as f64 / outcome.seconds;
            [outcome.keys_per_second, from_flash, 100.0 * outcome.miss_ratio, outcome.p99_us]
        };
        let reads = take_turns(&[load], options.rounds, measure).await.remove(0);
        results.push(([held as f64, server.peak_rss() as f64 / MIB, page_cached(&file)? / MIB], reads));
    }

    let (holdings, reads): (Vec<_>, Vec<_>) =
        results.into_iter().map(|(held, reads)| (Rounds::once(held), reads)).unzip();
    let columns = [("items held", 0), ("peak MiB", 0), ("MiB in the page cache", 0)];
    Table::start("values", contenders, columns).row("1 KB", &holdings);
    let columns = [("gets per second", 0), ("of them from flash", 0), ("% missed", 1), ("p99 µs", 0)];
    Table::start("values", contenders, columns).row("1 KB", &reads);
    Ok(())
}

/// Both servers drop items when writes outrun the disk, which isn't what we are measuring.
async fn store_steadily(target: &Target, items: u64, megabytes_per_second: u32) {
    let per_item = Duration::from_micros(VALUE_BYTES as u64) / megabytes_per_second;
    let mut connection = target.connect().await;
    for numbers in chunks(0..items, 1000) {
        // Time lost to a stall is not made up in a burst.
        let due = Instant::now() + per_item * numbers.len() as u32;
        connection.store(numbers).await;
        sleep_until(due).await;
    }
    // Lets the last write buffers reach the disk.
    sleep(Duration::from_secs(1)).await;
}

/// How many bytes of `file` are in the page cache.
fn page_cached(file: &Path) -> Result<f64> {
    let fincore =
        Command::new("fincore").args(["--bytes", "--noheadings", "--output", "RES"]).arg(file).output();
    let output = fincore.context("can't run fincore, which is part of util-linux")?;
    let bytes = String::from_utf8_lossy(&output.stdout).trim().parse();
    bytes.with_context(|| format!("fincore failed: {}", String::from_utf8_lossy(&output.stderr)))
}
