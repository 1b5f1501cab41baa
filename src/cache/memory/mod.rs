//! The memory that `-m` covers: one arena, handed out a page at a time.

mod arena;
mod chain;

mod pool;

pub use arena::{PAGE, Page, Peephole};
pub use chain::{Chain, Pin, Ticket, Want};
pub use pool::Pool;
