//! A flash file that is overwritten several times: what stays in it, and what that costs in writes.

use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep_until};

use crate::connection::{Connection, Target, chunks};
use crate::contender::{Contender, Rounds};
use crate::dataset::{Sizes, zipf};
use crate::options::Options;
use crate::table::{Table, heading};

const VALUE_BYTES: u64 = 4000;
const ALPHA: f64 = 0.7;
const BATCH: usize = 100;
/// How many times the file's size is overwritten. The first time isn't measured.
const TURNS: u64 = 4;

pub async fn run(options: &Options, contenders: &[Contender]) -> Result<()> {
    let megabytes = options.scaled(512).max(256);
    let method = format!(
        "`-t 1 -m 32 -o ext_page_size=8,ext_path=FILE:{megabytes}m` is given items of 4 KB that add up to a \
         share of the file. Then gets and overwrites alternate, both with Zipf α {ALPHA}, until {TURNS} times \
         the file's size has been overwritten, at up to {} MB/s. A miss is stored again. The first turn isn't \
         measured. Write amplification is `extstore_bytes_written` over the bytes of the values stored.",
        options.flash_rate,
    );
    heading("Flash under overwrites", &method);
    let table = Table::start("live", contenders, [("hit ratio", 3), ("write amplification", 2)]);
    for percent in [50, 85] {
        let mut results = Vec::new();
        for contender in contenders {
            results.push(Rounds::once(measure(options, contender, megabytes, percent).await?));
        }
        table.row(&format!("{percent}%"), &results);
    }
    Ok(())
}

async fn measure(options: &Options, contender: &Contender, megabytes: u64, percent: u64) -> Result<[f64; 2]> {
    let directory = tempfile::tempdir_in(&options.flash_dir)?;
    let flash = format!("ext_path={}:{megabytes}m", directory.path().join("flash").display());
    let server = contender.with("-t 1 -m 32 -o ext_page_size=8 -o").arg(flash).start();
    let connection = Target::new(contender, &server, &Sizes::fixed(VALUE_BYTES as usize)).connect().await;
    let per_item = Duration::from_micros(VALUE_BYTES) / options.flash_rate;
    let mut client = Client { connection, per_item, due: Instant::now(), stored: 0 };

    let per_turn = (megabytes << 20) / VALUE_BYTES;
    let items = per_turn * percent / 100;
    for numbers in chunks(0..items, BATCH) {
        client.store(numbers).await;
    }
    let mut batches = chunks(zipf(items, ALPHA), BATCH);
    let (mut gets, mut misses, mut written_before) = (0, 0, 0);
    for turn in 0..TURNS {
        if turn == 1 {
            (gets, misses, client.stored) = (0, 0, 0);
            written_before = server.client().stat("extstore_bytes_written");
        }
        for _ in 0..per_turn / BATCH as u64 {
            let mut wanted = batches.next().expect("they are endless");
            wanted.sort_unstable();
            wanted.dedup();
            let missed = client.connection.fetch(&wanted).await;
            (gets, misses) = (gets + wanted.len(), misses + missed.len());
            client.store([missed, batches.next().expect("they are endless")].concat()).await;
        }
    }
    let written = server.client().stat("extstore_bytes_written") - written_before;
    Ok([1.0 - misses as f64 / gets as f64, written as f64 / (client.stored * VALUE_BYTES) as f64])
}

/// Stores no faster than the disk is said to keep up with.
struct Client {
    connection: Connection,
    per_item: Duration,
    due: Instant,
    stored: u64,
}

impl Client {
    async fn store(&mut self, numbers: Vec<u64>) {
        sleep_until(self.due).await;
        self.due = Instant::now() + self.per_item * numbers.len() as u32;
        self.stored += numbers.len() as u64;
        self.connection.store(numbers).await;
    }
}
