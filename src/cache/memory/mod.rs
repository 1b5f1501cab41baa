//! The memory that `-m` covers: one arena, handed out a page at a time.

mod arena;
mod chain;
pub mod classes;
mod in_flight;
mod pool;

pub use arena::{PAGE, Page, RacyView};
pub use chain::{Chain, PinCost, StoredChain};
pub use in_flight::{InFlight, OverLimitPermit, Shortage};
pub use pool::Pool;
