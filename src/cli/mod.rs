//! The subcommands, which are clients of a running server: embercache or memcached.

mod client;
pub mod copy;
pub mod top;
