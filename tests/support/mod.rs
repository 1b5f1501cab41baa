//! What the integration tests and benchmarks share: a server process, and clients that talk to it.
//!
//! Nothing here uses the server's own code, so it works on any memcached and can't share a mistake
//! with ours. Anything unexpected is a panic, which is how a test fails.

// Each test binary uses a different part.
#![allow(dead_code, unused_imports)]

mod client;
mod dialect;
pub mod left_out;
mod operations;
pub mod packet;
pub mod piece;
mod process;
mod server;
mod tls;

use std::str::FromStr;
use std::time::{Duration, Instant};

pub use client::{Client, Stats};
pub use dialect::{Dialect, Mode, Reply, Request};
pub use nix::sys::signal::Signal;
pub use operations::{CasOutcome, Item};
pub use packet::Packet;
pub use process::Process;
pub use server::{Launch, OURS, Server, reserve_port};
pub use tls::{Certificates, TlsStream, server_name};

/// How long to wait for what should happen at once. It only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds, and panics if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep((start.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

/// The value of an environment variable such as `SEED`, or `default` if it isn't set.
pub fn env_or<T: FromStr>(name: &str, default: T) -> T {
    match std::env::var(name) {
        Ok(text) => text.parse().unwrap_or_else(|_| panic!("can't parse {name}={text}")),
        Err(_) => default,
    }
}
