//! Our server with `-o compress`, beside itself without.

use std::time::Duration;

use fastrand::Rng;

use super::MIB;
use crate::connection::Target;
use crate::contender::{Contender, take_turns};
use crate::dataset::Sizes;
use crate::generator::Load;
use crate::options::Options;
use crate::support::{Server, piece};
use crate::table::{Table, heading, number};

/// Far more than a dictionary can hold.
const SOURCE_BYTES: usize = 32 << 20;

pub async fn run(options: &Options, ours: &Contender) {
    let contenders = [ours.variant("on", "-o compress"), ours.variant("off", "")];
    let (mut rng, mut random) = (Rng::with_seed(1), vec![0; SOURCE_BYTES]);
    rng.fill(&mut random);
    let records = Sizes::fixed(1000).cut_from(piece::text(1, SOURCE_BYTES, &mut rng));
    let random = |size| Sizes::fixed(size).cut_from(random.clone());

    let items = options.scaled(200_000);
    let method = format!(
        "{} items in `-t 1 -m 1024`. A record is 1 KB of words from a vocabulary of 200. The median of {} \
         rounds of {:?}.",
        number(items as f64, 0),
        options.rounds,
        options.duration,
    );
    heading("Compression", &method);
    let table = Table::start("workload", &contenders, [("CPU ns per key", 0)]);
    let (single, pipelined) = (Load::single(0..items), Load::pipelined(0..items));
    for (label, sizes, load, set_percent) in [
        ("records, single gets", &records, &single, 0),
        ("records, single sets", &records, &single, 100),
        ("records, pipelined gets", &records, &pipelined, 0),
        ("records, pipelined sets", &records, &pipelined, 100),
        ("random 1 KB, single sets", &random(1000), &single, 100),
        ("random 1 KB, pipelined gets", &random(1000), &pipelined, 0),
        ("random 100 bytes, pipelined sets", &random(100), &pipelined, 100),
    ] {
        let mut servers = Vec::new();
        for contender in &contenders {
            let server = contender.start("-t 1 -m 1024");
            let target = Target::new(contender, &server, sizes);
            target.store(0..items).await;
            wait_for_recoding(&server).await;
            servers.push((server, target));
        }
        let load = Load { set_percent, ..load.clone() };
        let round = async |(server, target): &(Server, Target)| {
            [load.run(server, target, options.duration).await.cpu_ns_per_key]
        };
        table.row(label, &take_turns(&servers, options.rounds, round).await);
    }

    let megabytes = options.megabytes(64);
    let table =
        Table::start(&format!("in `-m {megabytes}`"), &contenders, [("items per MiB", 0), ("peak MiB", 0)]);
    for (label, sizes) in [("records", records), ("random 1 KB", random(1000))] {
        let items = 0..3 * sizes.overfilling(megabytes);
        let measure = async |contender: &Contender| {
            let server = contender.start(&format!("-m {megabytes}"));
            let target = Target::new(contender, &server, &sizes);
            target.store(items.clone()).await;
            let (held, peak) = (target.count_held(items.clone()).await, server.peak_rss() as f64 / MIB);
            [held as f64 / peak, peak]
        };
        table.row(label, &take_turns(&contenders, 1, measure).await);
    }
}

/// The items from before the first dictionary are compressed again in the background, which isn't measured.
async fn wait_for_recoding(server: &Server) {
    const LOOK: Duration = Duration::from_millis(300);
    loop {
        let before = server.cpu_time();
        tokio::time::sleep(LOOK).await;
        if server.cpu_time() - before < LOOK / 50 {
            break;
        }
    }
}
