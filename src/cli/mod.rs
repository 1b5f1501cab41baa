//! The subcommands, which are clients of a running server: embercache or memcached.
//!
//! [`top`] draws its statistics, [`ping`] checks that it answers and [`copy`] moves its items. All connect
//! through [`client`], and none runs a cache of its own. [`upgrade`] reaches its server by a signal.

mod client;
pub mod copy;
pub mod ping;
mod signals;
#[cfg(feature = "top")]
pub mod top;
pub mod upgrade;
