//! The memory that `-m` covers: one arena, handed out a page at a time.

mod arena;
mod chain;
mod pool;
mod transit;

pub use arena::{PAGE, Page, Peephole};
pub use chain::{Chain, PinCost, StoredChain};
pub use pool::Pool;
pub use transit::{Overdraft, Shortage, Transit};
