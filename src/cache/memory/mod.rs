//! The memory that `-m` covers: one arena, handed out a page at a time.

mod arena;
mod chain;
pub mod cpu;
mod pool;

pub use arena::{PAGE, Page};
pub use chain::{Chain, Pin, Ticket};
pub use pool::Pool;
