//! The running server: the sockets, threads and signals around the sessions.
//!
//! | Thread | Runs | Read |
//! |---|---|---|
//! | main | the start, the stop and upgrades, signals, accepting | [`startup`], [`life`], [`upgrade`], [`control`], [`accept`] |
//! | metrics | scrapes and probes | [`metrics`] |
//! | one worker for each of `-t` | its connections, each as a task | [`worker_thread`], [`connection`], [`udp`] |
//! | background | the cache's maintenance, in short steps | [`background`] |
//! | reloader, passwords, sasl | what may block: reading passwords, rights and certificates | [`job_threads`] |
//!
//! A connection stays on the worker that it was given to. Workers share the cache and the
//! [`Service`](crate::service::Service), and no buffers. What a command does is decided below, in
//! [`crate::session`], which never sees a socket.

mod accept;
mod background;
mod clock;
mod connection;
mod control;
mod drain;
mod job_threads;
mod life;
mod listeners;
mod metrics;
mod output_pool;
mod preflight;
mod signals;
#[cfg(test)]
mod simulation;
mod startup;
mod state;
mod storage;
mod stream;
#[cfg(test)]
mod tests;
mod threads;
mod timeouts;
mod tls;
mod udp;
mod upgrade;
mod wakeup;
mod worker;
mod worker_thread;

pub use self::startup::{Launch, Startup};
pub use self::upgrade::{APPROVAL, CHECK_FLAG, HandOver};
