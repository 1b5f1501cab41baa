//! Real records, from Debian's package index, in our server with `-o compress` and in the peer.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::MIB;
use crate::connection::{Target, chunks};
use crate::contender::{Contender, take_turns};
use crate::dataset::{KEY_BYTES, Sizes};
use crate::options::Options;
use crate::table::{Table, heading, number};

/// A dictionary is trained in the background, and a faster fill would be over before it is.
const BYTES_PER_SECOND: f64 = 20e6;

const SUMMARY: [&str; 7] =
    ["Package", "Version", "Section", "Priority", "Architecture", "Size", "Description"];

/// A stanza's fields as JSON, after room for the item's key.
fn json(stanza: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<u8> {
    let fields =
        stanza.lines().filter(|line| !line.starts_with(' ')).filter_map(|line| line.split_once(": "));
    let fields: Vec<_> = fields
        .filter(|(name, _)| is_wanted(name))
        .map(|(name, value)| format!("{name:?}: {value:?}"))
        .collect();
    format!("{:KEY_BYTES$}{{{}}}", "", fields.join(", ")).into_bytes()
}

pub async fn run(options: &Options, contenders: &[Contender]) -> Result<()> {
    let index = Command::new("apt-cache").arg("dumpavail").output().context("can't run apt-cache")?;
    let index = String::from_utf8_lossy(&index.stdout);
    let mut stanzas: Vec<_> = index.split_terminator("\n\n").collect();
    ensure!(stanzas.len() > 10_000, "the package index is nearly empty; run apt-get update");
    Rng::with_seed(1).shuffle(&mut stanzas);

    let megabytes = options.megabytes(64);
    let method = format!(
        "The {} records of `apt-cache dumpavail` as JSON, each after its key, written until `-m {megabytes}` has had \
         six times its size. Our server has `-o compress`.",
        number(stanzas.len() as f64, 0)
    );
    heading("Real records", &method);
    let mut contenders = contenders.to_vec();
    contenders[0] = contenders[0].variant("ours", "-o compress");
    let table = Table::start("records", &contenders, [("items per MiB", 0), ("peak MiB", 0)]);
    for (label, is_whole) in [("whole", true), ("seven fields", false)] {
        let records = stanzas.iter().map(|stanza| json(stanza, |name| is_whole || SUMMARY.contains(&name)));
        let sizes = Sizes::of_records(records.collect());
        let items = 0..3 * sizes.overfilling(megabytes);
        let measure = async |contender: &Contender| {
            let server = contender.start(&format!("-m {megabytes}"));
            let target = Target::new(contender, &server, &sizes);
            let mut connection = target.connect().await;
            for batch in chunks(items.clone(), 1000) {
                let bytes = batch.len() * sizes.mean();
                connection.store(batch).await;
                tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)).await;
            }
            let (held, peak) = (target.count_held(items.clone()).await, server.peak_rss() as f64 / MIB);
            [held as f64 / peak, peak]
        };
        table.row(&format!("{label}, {} bytes", sizes.mean()), &take_turns(&contenders, 1, measure).await);
    }
    Ok(())
}
