//! The arguments of `top`, `ping`, `copy` and `upgrade`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::ListenAddress;

const ADDRESSES: &str = "An address is host, host:port, tls://host:port, or the path of a Unix socket. A login \
    file has one user:password line.";

pub const STALENESS: &str = "A value that is changed or deleted at the source after it was copied is stale in \
    the copy. To avoid that, stop the clients' writes, then copy, then send the clients to the target. If writes \
    can't stop, send the clients to the target first: what they store there is left alone. An embercache also \
    leaves alone what they delete there, and the copy says where a target can't. --max-ttl bounds how long any stale copy lives.";

const COPY_STATUSES: &str = "Exit status: 0 if all was copied or skipped; 1 if some items failed; 64 for a bad \
    argument; 71 if the copy couldn't begin or broke off; 75 if the source's crawler stayed busy; 130 if it was \
    interrupted.";

#[derive(Subcommand)]
pub enum Tool {
    #[command(about = "watch running servers: families, rates, memory, latency and hot keys", after_help = ADDRESSES)]
    Top(TopArgs),
    #[command(about = "check that a server answers: exit with 0 if it does, and with 1 if not", after_help = ADDRESSES)]
    Ping(ServerArgs),
    #[command(
        about = "copy a running server's items to another, or to a file for -e",
        after_help = format!("{ADDRESSES}\n\n{STALENESS}\n\n{COPY_STATUSES}"),
        override_usage = "memcached copy [OPTIONS] <FROM> <TO>\n       memcached copy [OPTIONS] <FROM> --to-file <FILE>"
    )]
    Copy(CopyArgs),
    #[command(
        about = "have a running server become the binary that is now at its path, and read its settings again",
        after_help = "It waits for the result. Exit status: 0 if the new binary and settings are serving, and 1 if not."
    )]
    Upgrade {
        #[arg(value_parser = clap::value_parser!(i32).range(1..), help = "the server's process id")]
        pid: i32,
    },
}

#[derive(Args)]
pub struct TopArgs {
    #[arg(value_name = "ADDR", default_value = "127.0.0.1:11211", help = "the servers to ask")]
    pub addresses: Vec<String>,
    #[command(flatten)]
    pub access: ConnectArgs,
}

#[derive(Args)]
pub struct ServerArgs {
    #[arg(value_name = "ADDR", default_value = "127.0.0.1:11211", help = "the server to ask")]
    pub address: String,
    #[command(flatten)]
    pub access: ConnectArgs,
}

#[derive(Args)]
pub struct CopyArgs {
    #[arg(help = "memcached 1.5 or later, or embercache")]
    pub from: String,
    #[arg(
        required_unless_present = "to_file",
        help = "the server to fill; without --overwrite, keys that it has are left alone"
    )]
    pub to: Option<String>,
    #[arg(long, value_name = "FILE", conflicts_with = "to", help = "write a restart file instead")]
    pub to_file: Option<PathBuf>,
    #[arg(long, value_name = "ITEMS", value_parser = clap::value_parser!(u32).range(1..))]
    #[arg(help = "copy at most so many items a second")]
    pub rate: Option<u32>,
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    #[arg(help = "let no copy live longer than this")]
    pub max_ttl: Option<u32>,
    #[arg(long, value_name = "TEXT", help = "copy only keys that start with this; it may be repeated")]
    pub prefix: Vec<OsString>,
    #[arg(long, conflicts_with = "to_file", help = "replace the values that the target has")]
    pub overwrite: bool,
    #[command(flatten)]
    pub access: ConnectArgs,
    #[arg(long, value_name = "FILE", help = "the login for the source alone")]
    pub from_login: Option<PathBuf>,
    #[arg(long, value_name = "FILE", conflicts_with = "to_file", help = "the login for the target alone")]
    pub to_login: Option<PathBuf>,
}

// What it takes to be let in, and to trust a server. A doc comment would become the help's first line.
#[derive(Args, Clone)]
pub struct ConnectArgs {
    #[arg(long, value_name = "FILE", help = "log in as the user:password line of this file")]
    pub login: Option<PathBuf>,
    #[arg(long, value_name = "FILE", help = "trust these authorities, instead of the system's")]
    pub tls_ca: Option<PathBuf>,
    #[arg(long, value_name = "NAME", help = "expect this name in the certificate, instead of the host's")]
    pub tls_name: Option<String>,
    #[arg(long, value_name = "FILE", help = "show this client certificate, in PEM")]
    pub tls_cert: Option<PathBuf>,
    #[arg(
        long,
        value_name = "FILE",
        requires = "tls_cert",
        help = "its key, unless that is in the same file"
    )]
    pub tls_key: Option<PathBuf>,
}

/// Where a server is.
#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Unix(PathBuf),
    Network { host: String, port: u16, is_tls: bool },
}

impl Address {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        if scheme == "unix" || scheme.is_empty() && rest.contains('/') {
            return Ok(Self::Unix(rest.strip_prefix("unix:").unwrap_or(rest).into()));
        } else if rest.contains('@') {
            // The message doesn't repeat it.
            return Err(
                "an address can't hold a login; put user:password in a file, and pass --login FILE".into()
            );
        }
        match ListenAddress::parse(rest) {
            Ok(ListenAddress {
                host: Some(host), port, security: None, protocol: None, user: None, ..
            }) if ["", "tcp", "tls"].contains(&scheme) => {
                Ok(Self::Network { host, port: port.unwrap_or(11211), is_tls: scheme == "tls" })
            }
            _ => Err(format!(
                "bad address '{}': expected host, host:port, tls://host:port or a socket's path",
                text.escape_debug()
            )),
        }
    }
}

impl Tool {
    pub(super) const NAMES: [&str; 4] = ["top", "ping", "copy", "upgrade"];

    pub(super) fn check(self) -> Result<Self, String> {
        let addresses: Vec<_> = match &self {
            Self::Top(top) => top.addresses.iter().collect(),
            Self::Ping(server) => vec![&server.address],
            Self::Copy(copy) => [&copy.from].into_iter().chain(&copy.to).collect(),
            Self::Upgrade { .. } => Vec::new(),
        };
        addresses.into_iter().try_for_each(|text| Address::parse(text).map(drop))?;
        Ok(self)
    }
}
