//! The wire: bytes to requests, and results to bytes. Nothing here runs a command or touches a
//! socket.
//!
//! | Direction | Way in | Then |
//! |---|---|---|
//! | requests | [`Parser`] gives a [`Request`] that borrows from the input | [`text`], [`meta`], [`admin_parser`], [`binary`] |
//! | replies | [`reply`] appends to an [`Output`] | the same files, by the request's [`Dialect`] |
//!
//! [`udp`] frames either protocol in datagrams.

mod admin;
mod admin_parser;
mod binary;
mod fixed_reply;
mod line;
mod meta;
mod output;
mod parser;
mod parser_state;
pub mod reply;
mod request;
#[cfg(test)]
mod tests;
mod text;
pub mod udp;
mod words;

pub use admin::{AdminCommand, DumpKind, EventKind, EventKinds, FlashSetting, LruTuning, StatsGroup};
pub use fixed_reply::FixedReply;
pub use output::Output;
pub use parser::{Parser, Protocol};
pub use reply::VERSION;
pub use request::{Body, Command, Dialect, KeyBuffer, Request};
#[cfg(test)]
pub use tests::packet;
