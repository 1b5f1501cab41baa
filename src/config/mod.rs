//! The command line and the config file. Each option is declared once, in [`flags`] or [`extended`],
//! and that declaration feeds parsing, `--help`, the man page, `--check` and `stats settings`.
//!
//! [`command_line`] applies the declarations to the defaults, and the result is one [`Settings`],
//! which every layer above reads. [`option`] is the form of a declaration, and [`values`] has the
//! parsers for sizes and numbers.

pub mod access;
mod command_line;
mod extended;
mod flags;
mod help;
mod listen;
mod option;
pub mod recording;
mod reserve;
mod settings;
pub mod subcommands;
#[cfg(test)]
mod tests;
pub mod text_file;
mod values;

#[cfg(feature = "internals")]
pub use command_line::apply_config;
pub use command_line::{Invocation, parse};
pub use listen::{ListenAddress, Port, Security};
pub use settings::{Settings, TlsSettings};

/// This program's own name and version.
pub const PRODUCT: &str = concat!(env!("CARGO_PKG_NAME"), " ", env!("CARGO_PKG_VERSION"));
