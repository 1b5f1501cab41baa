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
        Ok(Invocation::Check(settings)) => print_or_fail(BAD_OPTIONS, check(*settings)),
        Ok(Invocation::Serve(settings)) => match (prepare(*settings), &launch.hand_over) {
            (Err(error), _) => fail(BAD_OPTIONS, error),
            (Ok(startup), Some(hand_over)) if checks_upgrade => check_upgrade(startup, hand_over),
            (Ok(startup), _) => succeed_or_fail(startup.serve(launch)),
        },
    }
}

/// Returns the settings as `--check` prints them, if a server could start with them.
fn check(settings: Settings) -> anyhow::Result<String> {
    let described = settings.describe_all().map(|(name, value)| format!("{name} {value}\n")).collect();
    prepare(settings)?.check()?;
    Ok(described)
}

/// The running server takes the last line of the output as the verdict, so the log is flushed first.
fn check_upgrade(startup: Startup, hand_over: &HandOver) -> ExitCode {
    let verdict = startup.check_upgrade(hand_over);
    logging::flush();
    print_or_fail(BAD_OPTIONS, verdict.map(|()| server::APPROVAL.into()))
}

fn run_tool(tool: Tool) -> ExitCode {
    match tool {
        #[cfg(not(feature = "top"))]
        Tool::Top(_) => fail(BAD_OPTIONS, "this build has no top; build it with the feature 'top'"),
        #[cfg(feature = "top")]
        Tool::Top(options) => succeed_or_fail(cli::top::run(options)),
        // Docker expects a health check to exit with 0 or 1.
        Tool::Ping(options) => print_or_fail(1, cli::ping::run(options)),
        Tool::Upgrade { pid } => print_or_fail(1, cli::upgrade::run(pid)),
        Tool::Copy(options) => match cli::copy::run(&options) {
            Ok(true) => ExitCode::SUCCESS,
            Ok(false) => ExitCode::FAILURE,
            Err(error) if error.is::<cli::copy::CrawlerBusy>() => fail(TRY_AGAIN, error),
            Err(error) => fail(CANNOT_RUN, error),
        },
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

fn print_or_fail(status: u8, result: anyhow::Result<String>) -> ExitCode {
    result.map_or_else(|error| fail(status, error), |text| print(&text))
}

fn succeed_or_fail(result: anyhow::Result<()>) -> ExitCode {
    result.map_or_else(|error| fail(CANNOT_RUN, error), |()| ExitCode::SUCCESS)
}

fn fail(status: u8, problem: impl Display) -> ExitCode {
    logging::fatal(format_args!("{problem:#}"));
    ExitCode::from(status)
}
