//! Whether a client that pipelines without pause starves another on the same worker.

use tokio::io::AsyncWriteExt;
use tokio::task::yield_now;

use crate::connection::{Connection, Target};
use crate::contender::{Contender, take_turns};
use crate::dataset::Sizes;
use crate::generator::Load;
use crate::options::Options;
use crate::table::{Table, heading};

pub async fn run(options: &Options, contenders: &[Contender]) {
    let method = "One client asks for one 100-byte value at a time, from `-t 1` and otherwise default flags. \
                  The other sends gets without waiting for their replies.";
    heading("Fairness", method);
    let columns = [("p99 µs", 0), ("requests per second", 0), ("the other's gets per second", 0)];
    let table = Table::start("client", contenders, columns);

    let items = options.scaled(100_000);
    let polite = Load { connections: 1, set_percent: 0, ..Load::single(0..items) };
    for (label, crowded) in [("alone", false), ("beside the other", true)] {
        let measure = async |contender: &Contender| {
            let server = contender.start(&format!("-t 1 -m {}", options.megabytes(64)));
            let target = Target::new(contender, &server, &Sizes::fixed(100));
            target.store(0..items).await;
            let (other, mut gets) = (target.connect().await, 0);
            let outcome = tokio::select! {
                outcome = polite.run(&server, &target, options.duration) => outcome,
                () = pipeline(other, items, &mut gets), if crowded => unreachable!("it has no end"),
            };
            [outcome.p99_us, outcome.keys_per_second, gets as f64 / outcome.seconds]
        };
        table.row(label, &take_turns(contenders, options.rounds, measure).await);
    }
}

/// Sends the same gets again and again, and counts those that were answered. Both halves yield
/// after a little work, or the wait that we measure would be our own.
async fn pipeline(Connection { stream, mut batch, mut replies }: Connection, items: u64, answered: &mut u64) {
    (0..200).for_each(|_| batch.get([fastrand::u64(..items)]));
    // More is sent per turn than is checked, so the server always has requests waiting.
    let requests = batch.bytes.repeat(4);
    let (mut reader, mut writer) = tokio::io::split(stream);
    let send = async {
        loop {
            writer.write_all(&requests).await.expect("send");
            yield_now().await;
        }
    };
    let check = async {
        loop {
            replies.check(&batch, &mut reader).await;
            assert_eq!(replies.missed, [0; 0]);
            *answered += batch.keys;
            yield_now().await;
        }
    };
    tokio::join!(send, check);
}
