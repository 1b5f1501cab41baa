//! The three dialects of the wire: bytes to requests, and results to bytes. Nothing here runs a command.

mod admin;
mod binary;
mod meta;
mod output;
mod parser;
pub mod reply;
mod request;
#[cfg(test)]
mod tests;
mod text;
pub mod udp;
mod words;

pub use admin::{Admin, Dump, FlashSetting, Group, LruTuning, Stream, Streams};
pub use output::{Output, ReplyEnd};
pub use parser::{Dialect, Parser};
pub use request::{Body, Command, KeyBuffer, Notice, Request, Style};

/// The release of memcached whose behaviour this matches. Clients gate features on the number.
pub const VERSION: &str = "1.6.45";
