//! Replays a trace file on the engine, with the learned policy and with plain LRU, and prints the miss
//! ratios as Markdown. `docs/performance.md` describes the formats.
//!
//!     cargo bench --bench trace -- FILE [--format keys|twitter] [--megabytes 16,64,256]

mod format;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use anyhow::Context;
use clap::Parser;
use embercache::internals::cache::{
    Cache, CacheOptions, Delete, Expiry, Fetch, Found, Now, SIZING_PERCENTS, Sizing, Store, Tuning,
};

use self::format::{Format, Operation, Request};

#[derive(Parser)]
struct Arguments {
    /// The trace. Without one, as in a plain `cargo bench`, nothing is run
    file: Option<PathBuf>,
    #[arg(long, value_enum, default_value_t = Format::Keys)]
    format: Format,
    /// The values of -m to try
    #[arg(long, value_delimiter = ',', default_value = "64")]
    megabytes: Vec<usize>,
    /// The size of a value, where the trace gives none
    #[arg(long, default_value_t = 1000)]
    size: usize,
    /// Requests a second, where the trace gives no times
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..))]
    rate: u64,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

const START_MILLIS: u64 = 1_800_000_000_000;

/// One cache, and its gets and misses so far.
struct Replay {
    cache: Cache,
    learns_at: u64,
    gets: u64,
    misses: u64,
}

impl Replay {
    fn new(megabytes: usize, segmented: bool) -> anyhow::Result<Self> {
        let tuning = Tuning { segmented, ..Tuning::default() };
        let cache =
            Cache::new(CacheOptions { memory: megabytes << 20, tuning, ..CacheOptions::default() }, None)?;
        Ok(Self { cache, learns_at: 0, gets: 0, misses: 0 })
    }

    fn run(&mut self, request: &Request, value: &[u8], now: Now) {
        let (cache, key) = (&self.cache, self.cache.key(request.key));
        if now.millis >= self.learns_at {
            self.learns_at = now.millis + cache.policy.learn(now).as_millis() as u64;
        }
        let store = Store { expiry: Expiry::from_exptime(request.ttl.into(), now), ..Store::SET };
        let stores = match request.operation {
            Operation::Get | Operation::ReadThrough => {
                let is_hit = matches!(cache.fetch(key, &Fetch::GET, now, |_, _| {}), Ok(Found::Hit { .. }));
                self.gets += 1;
                self.misses += u64::from(!is_hit);
                !is_hit && request.operation == Operation::ReadThrough
            }
            Operation::Set => true,
            Operation::Delete => {
                cache.delete(key, &Delete::default(), now).expect("nothing waits without flash");
                false
            }
        };
        if stores {
            cache.store(key, &store, value.into(), now).expect("nothing waits without flash");
        }
    }
}

fn curve(sizing: Sizing) -> String {
    let Some(ratios) = sizing.hit_ratios else { return "too few gets".into() };
    ratios.map(|ratio| format!("{:.3}", 1.0 - ratio)).join(", ")
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let Some(path) = &arguments.file else { return Ok(()) };
    let lines = || File::open(path).map(|file| BufReader::new(file).split(b'\n'));
    let total = lines().with_context(|| format!("cannot open {}", path.display()))?.count() as u64;
    // One byte over the size limit is enough to be refused.
    let filler = vec![b'v'; CacheOptions::default().max_item_size + 1];

    println!("| -m | Miss ratio | LRU's | Predicted at {SIZING_PERCENTS:?} percent |\n|--:|--:|--:|---|");
    for &megabytes in &arguments.megabytes {
        let mut replays = [Replay::new(megabytes, true)?, Replay::new(megabytes, false)?];
        for (number, line) in (0..).zip(lines()?) {
            let line = line?;
            let request =
                arguments.format.parse(&line).with_context(|| format!("bad line {}", number + 1))?;
            let Some(request) = request else { continue };
            let millis = request.secs.map_or(number * 1000 / arguments.rate, |secs| u64::from(secs) * 1000);
            let value = &filler[..request.size.unwrap_or(arguments.size).min(filler.len())];
            for replay in &mut replays {
                if number == total / 2 {
                    (replay.gets, replay.misses) = (0, 0);
                }
                replay.run(&request, value, Now::from_millis(START_MILLIS + millis));
            }
        }
        let [learned, lru] =
            replays.each_ref().map(|replay| replay.misses as f64 / replay.gets.max(1) as f64);
        println!("| {megabytes} | {learned:.4} | {lru:.4} | {} |", curve(replays[0].cache.policy.sizing()));
    }
    Ok(())
}
