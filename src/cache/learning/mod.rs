//! How long each item is protected, and what it is worth after that, learned from the traffic.
//!
//! [`protection`], [`shadow`] and [`verdicts`] keep the guarantees. Beyond them an item has a *score*: the misses that keeping
//! it should save, per byte and per millisecond. That is looked up by the item's size, how often its key has been
//! read, and its age since it was last used. [`super::eviction`] puts both in one order.
//!
//! ```text
//!  each shard, under its lock                  the learner, in the background
//! +---------------------------+              +---------------------------------+
//! | KeySample: keys, cached   | --- counts ->| ReadHistory: by group and age   |
//! | or not, and at what age   |              | Verdicts: by family             |
//! | each was read or replaced |              | Shadow: by memcached's classes  |
//! |                           |              |        |              |         |
//! | Policy <------------------|--------------|---- Policy          Sizing      |
//! +---------------------------+              +---------------------------------+
//! ```
//!
//! A group's *hit density* at an age is the reads that its items then get for each millisecond kept. A score
//! is that density times what a read saves per byte.
//!
//! The idea is that of LHD (Beckmann, Chen and Cidon, NSDI 2018). The sample goes on following a key after
//! its eviction, and counts a miss as a read. So what is learned describes the clients, and doesn't
//! depend on what was evicted: a mistake can't confirm itself.

mod cells;
mod grid;
mod history;
mod learner;
mod observations;
mod policy;
mod protection;
mod sample;
mod sampled_key;
mod scores;
mod shadow;
mod sizing;
mod slab_class;
#[cfg(test)]
mod tests;
mod tracker;
mod verdicts;

pub use history::ReadHistory;
pub use learner::{Epoch, Learner, PolicyBudget, turnovers};
pub use observations::Traffic;
pub use policy::Policy;
pub use protection::{Claim, Protection, is_in_use};
pub use sample::{AccessKind, KeySample};
pub use scores::Scores;
pub use shadow::{ByClass, WARM_SHARE};
pub use sizing::{SIZING_PERCENTS, Sizing};
pub use slab_class::SlabClass;
pub use tracker::AccessTracker;
