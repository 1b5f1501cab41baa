//! The binary, as operators and clients meet it. Every server here listens on loopback alone.

#[path = "../support/mod.rs"]
mod support;

// What several of the tests below need.
mod datagrams;
mod http;
mod items;
mod scratch;

mod access;
mod activation;
mod authentication;
mod classes;
mod command_lines;
mod config_file;
mod copy;
mod daemon;
mod entrypoint;
mod environments;
mod families;
mod faults;
mod flash;
mod flash_files;
mod kills;
mod limits;
mod listener_users;
mod listeners;
mod logging;
mod memory;
mod metrics;
mod options;
mod ping;
mod preflight;
mod restart;
mod restart_in_memory;
mod restart_ttl;
mod start_up;
mod stats;
mod streams;
mod tls;
#[cfg(feature = "top")]
mod top;
mod upgrade;
mod upgrade_settings;
mod users;
mod watch;

/// The exit status for options that can't be right.
const BAD_OPTIONS: i32 = 64;
/// The exit status when the system won't have it.
const CANNOT_RUN: i32 = 71;

const VERSION: &str = "VERSION 1.6.45";
