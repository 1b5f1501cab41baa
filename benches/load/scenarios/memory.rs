//! What a server gets out of its memory. Nothing here is timed, so one round is enough.

use super::MIB;
use crate::connection::{Target, chunks};
use crate::contender::{Contender, take_turns};
use crate::dataset::{Sizes, zipf};
use crate::options::Options;
use crate::table::{Table, heading, number};

pub async fn run(options: &Options, contenders: &[Contender]) {
    fills(options, contenders).await;
    miss_ratios(options, contenders).await;
}

async fn fills(options: &Options, contenders: &[Contender]) {
    let megabytes = options.megabytes(128);
    let method = format!(
        "The items that can be read back after `-m {megabytes}` was filled twice over, per MiB of peak \
         resident memory. Keys have 20 bytes, and sizes that vary are log-normal."
    );
    heading("Items held", &method);
    let table = Table::start("values", contenders, [("items per MiB", 1), ("peak MiB", 0)]);
    for (label, sizes) in [
        ("32 bytes", Sizes::fixed(32)),
        ("100 bytes", Sizes::fixed(100)),
        ("median 200 bytes, σ 1", Sizes::log_normal(200.0, 1.0)),
        ("median 20 KB, σ 1", Sizes::log_normal(20_000.0, 1.0)),
    ] {
        let items = 0..sizes.overfilling(megabytes);
        let measure = async |contender: &Contender| {
            let server = contender.start(&format!("-m {megabytes}"));
            let target = Target::new(contender, &server, &sizes);
            target.store(items.clone()).await;
            let held = target.count_held(items.clone()).await;
            let peak = server.peak_rss() as f64 / MIB;
            [held as f64 / peak, peak]
        };
        table.row(label, &take_turns(contenders, 1, measure).await);
    }
}

async fn miss_ratios(options: &Options, contenders: &[Contender]) {
    let megabytes = options.megabytes(64);
    let method = format!(
        "Synthetic Zipf requests read through `-m {megabytes}`, and each miss is stored. Misses are counted \
         in the second half of the requests."
    );
    heading("Miss ratio", &method);
    let table = Table::start("workload", contenders, [("miss ratio", 4), ("peak MiB", 0)]);
    for (items, alpha, requests, median, sigma) in
        [(3_000_000, 1.0, 8_000_000, 60.0, 0.5), (1_000_000, 0.9, 3_000_000, 300.0, 1.2)]
    {
        let (items, half) = (options.scaled(items), options.scaled(requests / 2) as usize);
        let measure = async |contender: &Contender| {
            let server = contender.start(&format!("-m {megabytes}"));
            let target = Target::new(contender, &server, &Sizes::log_normal(median, sigma));
            let mut requests = zipf(items, alpha);
            read_through(&target, requests.by_ref().take(half)).await;
            let misses = read_through(&target, requests.take(half)).await;
            [misses as f64 / half as f64, server.peak_rss() as f64 / MIB]
        };
        let label = format!("{} keys, α {alpha}, median {median} bytes, σ {sigma}", number(items as f64, 0));
        table.row(&label, &take_turns(contenders, 1, measure).await);
    }
}

/// Returns the number of misses.
async fn read_through(target: &Target, requests: impl Iterator<Item = u64>) -> usize {
    let (mut connection, mut misses) = (target.connect().await, 0);
    for mut wanted in chunks(requests, 50) {
        // One at a time, a key that is repeated within a batch would miss only once.
        wanted.sort_unstable();
        wanted.dedup();
        let missed = connection.fetch(&wanted).await;
        misses += missed.len();
        connection.store(missed).await;
    }
    misses
}
