//! The memory that `-m` covers: one arena, handed out a page at a time.
//!
//! The [`arena`] owns the mapping, and the [`Pool`] holds it to the limit. A page is cut into the
//! chunks of one of the [`classes`], or is part of an index, or of a large value's [`Chain`].
//! [`in_flight`] bounds the pages that clients can keep from being evicted.

mod arena;
mod chain;
pub mod classes;
mod in_flight;
mod pool;

pub use arena::{EXTENT_PAGES, PAGE, Page, RacyView, discard_atomics};
pub use chain::{Chain, PinCost, StoredChain};
pub use in_flight::{InFlight, OverLimitPermit, Shortage};
pub use pool::Pool;
