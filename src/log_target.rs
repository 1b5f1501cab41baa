//! The `tracing` target that every layer may log to, and that [`crate::process::logging`] treats
//! apart.

/// The target of the few informational lines that are shown even without `-v`.
pub const NOTICE: &str = "embercache::notice";
