//! What a key costs one worker, by the way it is asked for.

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::chart;
use crate::connection::Target;
use crate::contender::{Contender, PEER_TUNING, Rounds, take_turns};
use crate::dataset::Sizes;
use crate::generator::Load;
use crate::options::{Options, Row};
use crate::support::{Certificates, Dialect, Server};
use crate::table::{Table, heading, number};

const ITEMS: u64 = 1_000_000;

struct Workload {
    megabytes: u64,
    value_bytes: usize,
    preloaded: u64,
    dialect: Dialect,
    tls: Option<Certificates>,
    load: Load,
}

impl Workload {
    fn new(row: Row, options: &Options) -> Self {
        let items = options.scaled(ITEMS);
        // With `-L`, memcached needs room for a page in every class.
        let megabytes = |megabytes| options.megabytes(megabytes).max(64);
        let pipelined = Load::pipelined(0..items);
        let base = Self {
            megabytes: megabytes(1024),
            value_bytes: 100,
            preloaded: items,
            dialect: Dialect::Text,
            tls: None,
            load: pipelined.clone(),
        };
        let single = Load::single(0..items);
        let large = |value_bytes, items, load: Load| {
            let items = options.scaled(items);
            Self { value_bytes, preloaded: items, load: Load { items: 0..items, ..load }, tls: None, ..base }
        };
        match row {
            Row::Lone => Self { load: Load { connections: 1, ..single }, ..base },
            Row::Single => Self { load: single, ..base },
            Row::Crowd => Self { load: Load { connections: 500, ..single }, ..base },
            Row::Pages => large(20_000, 20_000, single),
            Row::LargeGet => large(100_000, 5000, Load { connections: 8, set_percent: 0, ..single }),
            Row::LargeSet => large(100_000, 5000, Load { connections: 8, set_percent: 100, ..single }),
            Row::Pipelined => base,
            Row::Multiget => {
                Self { load: Load { depth: 1, keys_per_get: 100, set_percent: 0, ..pipelined }, ..base }
            }
            Row::Overwrite => Self { load: Load { set_percent: 100, ..pipelined }, ..base },
            Row::Evicting => {
                let load = Load { set_percent: 100, items: 0..100 * items, ..pipelined };
                Self { megabytes: megabytes(128), load, ..base }
            }
            Row::MetaSingle => Self { dialect: Dialect::Meta, load: single, ..base },
            Row::Meta => Self { dialect: Dialect::Meta, ..base },
            Row::BinarySingle => Self { dialect: Dialect::Binary, load: single, ..base },
            Row::Binary => Self { dialect: Dialect::Binary, ..base },
            Row::TlsSingle => Self { tls: Some(Certificates::generate()), load: single, ..base },
            Row::Tls => Self { tls: Some(Certificates::generate()), ..base },
        }
    }

    async fn start(&self, contender: &Contender) -> (Server, Target) {
        let tls_flags = self.tls.as_ref().map(Certificates::server_flags).unwrap_or_default();
        let server = contender.start_tuned(&format!("-t 1 -m {} {tls_flags}", self.megabytes));
        let target = Target::new(contender, &server, &Sizes::fixed(self.value_bytes));
        let target = target.speaking(self.dialect, self.tls.as_ref());
        target.store(0..self.preloaded).await;
        (server, target)
    }

    /// Each server is loaded once, so that the rounds can be many and short.
    async fn measure(&self, contenders: &[Contender], options: &Options) -> Vec<Rounds<3>> {
        let mut servers = Vec::new();
        for contender in contenders {
            servers.push(self.start(contender).await);
        }
        let round = async |(server, target): &(Server, Target)| {
            let outcome = self.load.run(server, target, options.duration).await;
            [outcome.cpu_ns_per_key, outcome.keys_per_second, outcome.p99_us]
        };
        take_turns(&servers, options.rounds, round).await
    }
}

pub async fn run(options: &Options, contenders: &[Contender]) -> Result<()> {
    let method = format!(
        "{} items with 20-byte keys and 100-byte values (pages: 20 KB; large: 100 KB), in `-t 1 -m {}` (evicting: `-m \
         {}`). A peer also gets `{PEER_TUNING}`. The median of {} rounds of {:?}; p99 is for a whole batch.",
        number(options.scaled(ITEMS) as f64, 0),
        Workload::new(Row::Pipelined, options).megabytes,
        Workload::new(Row::Evicting, options).megabytes,
        options.rounds,
        options.duration,
    );
    heading("Speed", &method);
    let table =
        Table::start("workload", contenders, [("CPU ns per key", 0), ("keys per second", 0), ("p99 µs", 0)]);

    let mut bars = Vec::new();
    for &row in if options.rows.is_empty() { Row::value_variants() } else { &options.rows } {
        let name = row.to_possible_value().expect("no row is hidden").get_name().to_owned();
        let figures = Workload::new(row, options).measure(contenders, options).await;
        table.row(&name, &figures);
        bars.push((name, figures.iter().map(|rounds| rounds.median(0)).collect()));
    }
    if let Some(path) = &options.chart {
        let svg = chart::draw(contenders, &bars);
        std::fs::write(path, svg).with_context(|| format!("can't write {}", path.display()))?;
    }
    Ok(())
}
