//! A seeded simulation of the whole server: real connections and sessions on several workers and shards, the
//! background steps and a fake disk, all as tasks of one thread, on a clock that moves only when all of them wait.
//!
//! A seed draws the [options](setup). In each round, [clients](client) send pipelines while [chaos] is let loose.
//! Then that stops, and every key is read. A restart or an upgrade may follow, with other settings. It checks that
//!
//! - each reply is what a [map](expected) says, and so is each CAS;
//! - every request ends, and one that its user has no right to has no effect;
//! - a reserve loses nothing while it is within its size, unless it says so;
//! - each item that has gone was counted, for a reason that the options allow ([`ledger`]).
//!
//! `SEED` and `CASES` in the environment choose the runs, and `SIMULATION_SECONDS` goes on for that long instead.

mod binary;
mod chaos;
mod client;
mod expected;
mod ledger;
mod node;
mod request;
mod setup;

use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::sleep;

use self::client::Client;
use self::expected::Expected;
use self::ledger::Coverage;
use self::node::Node;
use self::setup::Setup;

const ROUNDS: usize = 3;

/// Waits for a task, and panics if it has.
async fn join<T>(task: JoinHandle<T>) -> Option<T> {
    task.await.map_err(|error| error.try_into_panic().map(std::panic::resume_unwind)).ok()
}

async fn on_each<F>(clients: Vec<Client>, work: impl Fn(Client) -> F) -> Vec<Client>
where
    F: Future<Output = Client> + 'static,
{
    let tasks: Vec<_> = clients.into_iter().map(|client| spawn_local(work(client))).collect();
    let mut clients = Vec::new();
    for task in tasks {
        clients.extend(join(task).await);
    }
    clients
}

async fn run(setup: Setup, mut rng: Rng) -> Coverage {
    let mut clients: Vec<_> = (0..setup.clients).map(|number| Client::new(number, rng.fork())).collect();
    let mut node = Node::start(Rc::new(setup), rng.fork());
    for _ in 0..ROUNDS {
        let chaos = chaos::start(&node, &mut rng);
        clients = on_each(clients, |client| client.work(node.clone())).await;
        chaos::stop(&node, chaos).await;
        sleep(Duration::from_secs(5)).await;
        let owned = clients.iter().map(|client| client.expected.items()).sum();
        node.ledger.check_count(&node.setup, node.service(), owned, node.now());
        clients = on_each(clients, |client| client.audit(node.clone())).await;
        sleep(Duration::from_secs(1)).await;
        node.ledger.settle(&node.setup, node.service(), node.now());
        match rng.u8(..6) {
            0..3 => node = node.restart(rng.fork()).await,
            3 => {
                assert_eq!(node.ask("flush_all").await, "OK");
                clients.iter_mut().for_each(|client| client.expected = Expected::default());
            }
            _ => {}
        }
    }
    node.stop().await;
    node.ledger.close(node.service(), node.now())
}

/// `prefers` may pass over options that can't show what a test is after.
fn simulate(seed: u64, prefers: impl Fn(&Setup) -> bool) -> Coverage {
    let mut rng = Rng::with_seed(seed);
    let setup = std::iter::repeat_with(|| Setup::draw(&mut rng)).find(prefers).unwrap();
    println!("SEED={seed} CASES=1: {setup:?}");
    fastrand::seed(seed);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true);
    runtime.build_local(Default::default()).unwrap().block_on(run(setup, rng))
}

fn from_environment(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[test]
fn every_request_is_answered_rightly_and_every_loss_is_accounted_for() {
    let first = from_environment("SEED").unwrap_or(1);
    let seconds = from_environment("SIMULATION_SECONDS");
    let cases = from_environment("CASES").unwrap_or(if seconds.is_some() { u64::MAX } else { 12 });
    let started = Instant::now();
    let seeds = (first..first.saturating_add(cases))
        .take_while(|_| seconds.is_none_or(|seconds| started.elapsed().as_secs() < seconds));
    let coverage: Coverage = seeds.map(|seed| simulate(seed, |_| true)).sum();
    println!("{coverage:?}");
    assert!(coverage.hits > 0);
}

#[test]
fn conversions_refuse_no_set_and_lose_only_what_they_must_and_count() {
    for seed in [2067, 2224, 4304, 4746] {
        assert!(simulate(seed, |_| true).conversions > 0);
    }
}

#[test]
fn compression_leaves_room_for_the_largest_item_beside_the_indexes_of_a_tiny_cache() {
    let is_tight = |setup: &Setup| {
        ["-m 2 -I 1024k", "compress", "ext_path", "hashpower=16"].iter().all(|flag| setup.has(flag))
            && !setup.may_refuse()
    };
    for seed in 6262..6266 {
        assert!(simulate(seed, is_tight).hits > 0);
    }
}

#[test]
fn with_every_feature_on_it_goes_through_all_that_it_is_meant_to() {
    let has_all =
        |setup: &Setup| setup.has("compress") && setup.has("ext_path") && setup.shards > 1 && setup.evicts();
    let mut coverage = Coverage::default();
    for seed in 1..=20 {
        coverage += simulate(seed, has_all);
        if coverage.named().all(|(_, count)| count > 0) {
            return;
        }
    }
    panic!("{coverage:?}");
}
