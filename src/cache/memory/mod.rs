//! The memory that `-m` covers: one arena, handed out a page at a time.
//!
//! The [`arena`] owns the mapping, which may have a file as its [`backing`], and the [`Pool`] holds it to the limit. A page is cut into the
//! chunks of one of the [`classes`], or is part of an index, or of a large value's [`Chain`].
//! [`in_flight`] bounds the pages that clients can keep from being evicted. An [`image`] says what each page is for.

mod arena;
mod backing;
mod bitmap;
mod chain;
pub mod classes;
mod image;
mod in_flight;
mod pool;
mod racy_view;
mod units;

pub use arena::{Atomics, Page};
pub use backing::punch_hole;
pub use chain::{Chain, PinCost, StoredChain};
pub use image::{ImageReader, ImageWriter};
pub use in_flight::{InFlight, OverLimitPermit, Shortage};
pub use pool::Pool;
pub use racy_view::RacyView;
pub use units::{EXTENT, EXTENT_PAGES, PAGE};
