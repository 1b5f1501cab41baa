//! What it costs two workers to share one cache, beside two servers that share nothing.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::connection::Target;
use crate::contender::{Contender, take_turns};
use crate::dataset::Sizes;
use crate::generator::Load;
use crate::options::Options;
use crate::support::Server;
use crate::table::{Table, heading};

struct Workload {
    name: &'static str,
    megabytes: u64,
    value_bytes: usize,
    preloaded: u64,
    load: Load,
}

fn workloads(options: &Options) -> [Workload; 7] {
    let items = options.scaled(1_000_000);
    let pipelined = Load { connections: 4, depth: 64, ..Load::pipelined(0..items) };
    let multiget = Load { depth: 1, keys_per_get: 100, set_percent: 0, ..pipelined.clone() };
    let new_keys = Load { set_percent: 100, items: 0..100 * items, ..pipelined.clone() };
    let row = |name, megabytes, value_bytes, preloaded, load| Workload {
        name,
        megabytes,
        value_bytes,
        preloaded,
        load,
    };
    [
        row("multiget", 1024, 100, items, multiget.clone()),
        row("pipelined", 1024, 100, items, pipelined.clone()),
        row("hot-key", 1024, 100, 1, Load { items: 0..1, ..multiget.clone() }),
        row("hot-page", 1024, 10_000, 1, Load { items: 0..1, keys_per_get: 4, ..multiget }),
        row("overwrite", 1024, 100, items, Load { set_percent: 100, ..pipelined }),
        row("evicting", 256, 100, 2 * items, new_keys.clone()),
        row("chunks", 256, 900_000, 400, Load { depth: 1, ..new_keys }),
    ]
}

/// A server with a worker on each of these cores.
async fn start(contender: &Contender, workload: &Workload, cores: &[usize]) -> Result<(Server, Target)> {
    let server = contender.start_tuned(&format!("-t {} -m {}", cores.len(), workload.megabytes));
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid()))?.flatten();
    let workers = threads.filter(|thread| {
        fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name.contains("worker"))
    });
    let workers: Vec<_> = workers.collect();
    ensure!(
        workers.len() == cores.len(),
        "the threads of {} don't say which are its workers",
        contender.name
    );
    for (worker, core) in workers.iter().zip(cores) {
        let mut taskset = Command::new("taskset");
        taskset.args(["-cp", &core.to_string()]).arg(worker.file_name()).stdout(Stdio::null());
        ensure!(taskset.status()?.success(), "can't move a worker to core {core}");
    }
    let target = Target::new(contender, &server, &Sizes::fixed(workload.value_bytes));
    target.store(0..workload.preloaded).await;
    Ok((server, target))
}

/// The CPU per key of one server or two, under twice a load.
async fn cost(servers: &[(Server, Target)], load: &Load, options: &Options) -> f64 {
    let outcomes = match servers {
        [(first, to_first), (second, to_second)] => {
            let both = tokio::join!(
                load.run(first, to_first, options.duration),
                load.run(second, to_second, options.duration)
            );
            vec![both.0, both.1]
        }
        _ => {
            let load = Load { connections: 2 * load.connections, ..load.clone() };
            vec![load.run(&servers[0].0, &servers[0].1, options.duration).await]
        }
    };
    let cpu: f64 = outcomes.iter().map(|outcome| outcome.cpu_ns_per_key * outcome.keys_per_second).sum();
    cpu / outcomes.iter().map(|outcome| outcome.keys_per_second).sum::<f64>()
}

pub async fn run(options: &Options, contenders: &[Contender]) -> Result<()> {
    let method = "CPU ns per key with a worker on each of two cores, one of which has the load too. *Apart* is two of our \
                  servers with one worker each.";
    heading("Two workers", method);
    let ours = &contenders[0];
    let mut rows = Vec::new();
    for workload in workloads(options) {
        let mut setups = vec![vec![start(ours, &workload, &[0]).await?, start(ours, &workload, &[1]).await?]];
        for contender in contenders {
            setups.push(vec![start(contender, &workload, &[0, 1]).await?]);
        }
        let round = async |servers: &Vec<_>| [cost(servers, &workload.load, options).await];
        rows.push((workload.name, take_turns(&setups, options.rounds, round).await));
    }
    // Our shared server is compared with each of the others in turn.
    let others =
        [(ours.variant("apart", ""), 0)].into_iter().chain(contenders.get(1).map(|peer| (peer.clone(), 2)));
    for (other, setup) in others {
        let table = Table::start("workload", &[ours.clone(), other], [("CPU ns per key", 0)]);
        rows.iter().for_each(|(name, rounds)| table.row(name, &[rounds[1].clone(), rounds[setup].clone()]));
    }
    Ok(())
}
