//! The subcommands, which are clients of a running server: embercache or memcached.
//!
//! [`top`] draws its statistics and [`copy`] moves its items. Both connect through [`client`], and
//! neither runs a cache of its own.

mod client;
pub mod copy;
mod signals;
pub mod top;
