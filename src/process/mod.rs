//! The process's dealings with the system around it.

pub mod activation;
pub mod identity;
pub mod limits;
pub mod log_queue;
pub mod logging;

pub mod socket;
pub mod supervisor;
pub mod usage;
