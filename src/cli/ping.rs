//! `memcached ping`: a health check that needs no other program.

use std::time::Duration;

use super::client::Remote;
use crate::config::subcommands::ServerArgs;

/// The limit for connecting, and for each read and write. A server that takes longer is of no use to its clients.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Logs in and asks for `stats`. Returns the line to print.
pub fn run(ServerArgs { address, access }: ServerArgs) -> anyhow::Result<String> {
    let client = Remote::new(&address, access, TIMEOUT)?.connect()?;
    Ok(format!("{address} has been up for {} s\n", client.general.number("uptime")))
}
