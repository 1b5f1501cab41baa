//! `memcached ping`: a health check that needs no other program.

use std::time::Duration;

use super::client::Remote;
use crate::config::subcommands::ServerArgs;

/// For each wait. A server that takes longer is of no use to its clients.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Returns a line about a server that has let it in, and answered a command.
pub fn run(ServerArgs { address, access }: ServerArgs) -> anyhow::Result<String> {
    let client = Remote::new(&address, access, TIMEOUT)?.connect()?;
    Ok(format!("{address} has been up for {} s\n", client.general.number("uptime")))
}
