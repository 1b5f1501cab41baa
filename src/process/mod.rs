//! The process's dealings with the system around it: its user, its limits, its log, and whoever
//! started it. The server calls these at the start and the stop, and none of them knows of the
//! cache's contents.

pub mod activation;
pub mod descriptors;
pub mod heap;
pub mod identity;
pub mod limits;
pub mod log_queue;
pub mod logging;
pub mod seccomp;
pub mod socket;
pub mod supervisor;
pub mod upgrade_status;
pub mod usage;
