//! A timed, closed-loop load: each connection sends its next batch when the last one is answered.

use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::task::{JoinSet, LocalSet};

use crate::connection::{Connection, Target, within};
use crate::contender::quantile;
use crate::support::{PATIENCE, Server};

#[derive(Clone)]
pub struct Load {
    pub connections: u64,
    /// Requests per batch.
    pub depth: u32,
    pub keys_per_get: u32,
    pub set_percent: u32,
    /// Items are picked uniformly from these.
    pub items: Range<u64>,
    /// Whether each batch has a connection of its own.
    pub reconnect: bool,
    /// Whether every get must hit. A miss is cheaper, and would flatter the server.
    pub all_held: bool,
}

impl Load {
    pub fn single(items: Range<u64>) -> Self {
        Self {
            connections: 32,
            depth: 1,
            keys_per_get: 1,
            set_percent: 10,
            items,
            reconnect: false,
            all_held: true,
        }
    }

    pub fn pipelined(items: Range<u64>) -> Self {
        Self { connections: 8, depth: 32, ..Self::single(items) }
    }

    pub async fn run(&self, server: &Server, target: &Target, duration: Duration) -> Outcome {
        let mut connections = Vec::new();
        for _ in 0..self.connections {
            // Waiting for one reply keeps us from overflowing the server's backlog.
            let mut connection = target.connect().await;
            connection.fetch(&[self.items.start]).await;
            connections.push(connection);
        }

        let (local, mut tasks) = (LocalSet::new(), JoinSet::new());
        let (start, cpu_before) = (Instant::now(), server.cpu_time());
        for connection in connections {
            tasks.spawn_local_on(self.clone().drive(target.clone(), connection, start + duration), &local);
        }
        let shares = within(duration + PATIENCE, local.run_until(tasks.join_all())).await;
        let (seconds, cpu) = (start.elapsed().as_secs_f64(), server.cpu_time() - cpu_before);

        let keys = shares.iter().map(|share| share.keys).sum::<u64>() as f64;
        let misses = shares.iter().map(|share| share.misses).sum::<u64>();
        assert!(misses == 0 || !self.all_held, "{misses} gets missed items that should have fitted");
        let mut waits: Vec<_> = shares.into_iter().flat_map(|share| share.waits_us).collect();
        Outcome {
            seconds,
            keys_per_second: keys / seconds,
            cpu_ns_per_key: cpu.as_nanos() as f64 / keys,
            miss_ratio: misses as f64 / keys,
            p99_us: quantile(&mut waits, 0.99),
        }
    }

    async fn drive(self, target: Target, mut connection: Connection, end: Instant) -> Share {
        let mut rng = Rng::new();
        let (mut keys, mut misses, mut waits_us) = (0, 0, Vec::new());
        loop {
            if self.reconnect {
                drop(connection);
                connection = target.connect().await;
            }
            for _ in 0..self.depth {
                if rng.u32(..100) < self.set_percent {
                    connection.batch.set(rng.u64(self.items.clone()));
                } else {
                    connection.batch.get((0..self.keys_per_get).map(|_| rng.u64(self.items.clone())));
                }
            }
            keys += connection.batch.keys;
            let sent = Instant::now();
            connection.exchange().await;
            let answered = Instant::now();
            misses += connection.replies.missed.len() as u64;
            waits_us.push((answered - sent).as_secs_f64() * 1e6);
            if answered >= end {
                return Share { keys, misses, waits_us, _connection: connection };
            }
        }
    }
}

/// What one connection did.
struct Share {
    keys: u64,
    misses: u64,
    waits_us: Vec<f64>,
    /// Stays open until the clocks are read, so that closing it isn't measured.
    _connection: Connection,
}

pub struct Outcome {
    pub seconds: f64,
    pub keys_per_second: f64,
    /// The server's user and system time.
    pub cpu_ns_per_key: f64,
    pub miss_ratio: f64,
    /// From sending a batch to its last reply.
    pub p99_us: f64,
}
