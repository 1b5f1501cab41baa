//! Many connections at once, and many in a row.

use super::MIB;
use crate::connection::Target;
use crate::contender::{Contender, take_turns};
use crate::dataset::Sizes;
use crate::generator::Load;
use crate::options::Options;
use crate::table::{Table, heading, number};

pub async fn run(options: &Options, contenders: &[Contender]) {
    let (items, connections) = (options.scaled(10_000), options.scaled(10_000));
    let flags = format!("-t 1 -m 64 -c {}", connections + 2000);
    let method = format!(
        "Each connection has one request for a 100-byte value in flight, to `{flags}`. In the second row a \
         connection makes one request and closes with a reset, and p99 leaves out the handshake."
    );
    heading("Connections", &method);
    let columns = [("requests per second", 0), ("CPU ns per request", 0), ("p99 µs", 0), ("peak MiB", 1)];
    let table = Table::start("connections", contenders, columns);

    for (label, load) in [
        (format!("{} active", number(connections as f64, 0)), Load { connections, ..Load::single(0..items) }),
        ("a new one per request".into(), Load { reconnect: true, ..Load::single(0..items) }),
    ] {
        let measure = async |contender: &Contender| {
            let server = contender.start(&flags);
            let target = Target::new(contender, &server, &Sizes::fixed(100));
            target.store(0..items).await;
            let outcome = load.run(&server, &target, options.duration).await;
            [outcome.keys_per_second, outcome.cpu_ns_per_key, outcome.p99_us, server.peak_rss() as f64 / MIB]
        };
        table.row(&label, &take_turns(contenders, options.rounds, measure).await);
    }
}
