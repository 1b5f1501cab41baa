//! A memcached-compatible cache server. The product is the `memcached` binary, which is [`run`].
//!
//! # Layers
//!
//! Each module imports only from those that are listed after it. `tests/layers.rs` reads this
//! table, and fails if one doesn't.
//!
//! | Module | Job |
//! |---|---|
//! | [`cli`] | the subcommands `top`, `ping`, `copy` and `upgrade`, and their client |
//! | [`server`] | sockets, threads and signals |
//! | [`process`] | the log, limits, privileges, daemonizing |
//! | [`session`] | one connection's state, with no socket: runs each command |
//! | [`service`] | what all connections share: clients, credentials, watchers, reports |
//! | [`config`] | each option, declared once |
//! | [`protocol`] | text, meta and binary: parse and encode |
//! | [`snapshot`] | the restart file |
//! | [`flash`] | the flash tier's files and I/O |
//! | [`cache`] | shards, index, items, slabs and eviction, with no sockets, files or clock |
//! | [`stats`] | each counter, declared once |
//! | [`cpu`], [`checksum`], [`private_file`], [`kept_files`], [`log_target`], [`rate_limit`], [`timeout`] | small parts that several layers need |
//!
//! # Where to start
//!
//! Follow a request downwards: `server::connection` reads it, [`session`] runs it, and [`cache`]
//! finds its item. To see how items are kept and chosen for eviction, go on from [`cache`] to
//! its `table` and `learning`.

// The binary is the product, so these pages are read with `--document-private-items`.
#![allow(rustdoc::private_intra_doc_links)]

mod cache;
mod checksum;
mod cli;
mod config;
mod cpu;
mod flash;
mod kept_files;
mod log_target;
#[cfg(test)]
mod model;
mod private_file;
mod process;
mod protocol;
mod rate_limit;
mod server;
mod service;
mod session;
mod snapshot;
mod stats;
mod timeout;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use config::subcommands::Tool;
use config::{Invocation, Settings};
use process::logging;
use server::{HandOver, Launch, Startup};

/// `EX_USAGE` and `EX_OSERR`, as memcached uses them, and `EX_TEMPFAIL`.
const BAD_OPTIONS: u8 = 64;
const CANNOT_RUN: u8 = 71;
const TRY_AGAIN: u8 = 75;

/// Does what the process's arguments say. Call it before starting any thread.
pub fn run() -> ExitCode {
    logging::abort_on_panic();
    let status = invoke();
    logging::flush();
    status
}

fn invoke() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1).peekable();
    let checks_upgrade = arguments.next_if(|first| first == server::CHECK_FLAG).is_some();
    let launch = match Launch::find(checks_upgrade) {
        Ok(launch) => launch,
        Err(error) => return fail(CANNOT_RUN, error),
    };
    match config::parse(arguments, |name| std::env::var_os(name)) {
        Err(problem) => fail(BAD_OPTIONS, problem),
        Ok(Invocation::Print(text)) => print(&text),
        Ok(Invocation::Tool(tool)) => run_tool(*tool),
        Ok(Invocation::Check(settings)) => {
            let described: String =
                settings.describe_all().map(|(name, value)| format!("{name} {value}\n")).collect();
            match prepare(*settings).and_then(|startup| startup.check()) {
                Ok(()) => print(&described),
                Err(error) => fail(BAD_OPTIONS, error),
            }
        }
        Ok(Invocation::Serve(settings)) => match prepare(*settings) {
            Ok(startup) => match launch.hand_over.as_ref().filter(|_| checks_upgrade) {
                Some(hand_over) => check_upgrade(startup, hand_over),
                None => {
                    startup.serve(launch).map_or_else(|error| fail(CANNOT_RUN, error), |()| ExitCode::SUCCESS)
                }
            },
            Err(error) => fail(BAD_OPTIONS, error),
        },
    }
}

/// Its verdict is the last line that it prints.
fn check_upgrade(startup: Startup, hand_over: &HandOver) -> ExitCode {
    let verdict = startup.check_upgrade(hand_over);
    logging::flush();
    verdict.map_or_else(|error| fail(BAD_OPTIONS, error), |()| print(server::APPROVAL))
}

fn run_tool(tool: Tool) -> ExitCode {
    let is_complete = match tool {
        #[cfg(not(feature = "top"))]
        Tool::Top(_) => return fail(BAD_OPTIONS, "this build has no top; build it with the feature 'top'"),
        #[cfg(feature = "top")]
        Tool::Top(options) => cli::top::run(options).map(|()| true),
        // Docker reserves other statuses of a health check.
        Tool::Ping(options) => {
            return cli::ping::run(options).map_or_else(|error| fail(1, error), |line| print(&line));
        }
        Tool::Upgrade { pid } => {
            return cli::upgrade::run(pid).map_or_else(|error| fail(1, error), |line| print(&line));
        }
        Tool::Copy(options) => cli::copy::run(&options),
    };
    match is_complete {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => fail(if error.is::<cli::copy::CrawlerBusy>() { TRY_AGAIN } else { CANNOT_RUN }, error),
    }
}

fn prepare(settings: Settings) -> anyhow::Result<Startup> {
    logging::start(settings.verbosity, settings.logs_json);
    for note in &settings.notes {
        tracing::warn!("{note}");
    }
    Startup::new(settings)
}

/// A reader that has gone away, as `memcached -h | head -1` leaves it, is no failure.
fn print(text: &str) -> ExitCode {
    let _ = std::io::stdout().write_all(text.as_bytes());
    ExitCode::SUCCESS
}

fn fail(status: u8, problem: impl Display) -> ExitCode {
    logging::fatal(format_args!("{problem:#}"));
    ExitCode::from(status)
}
