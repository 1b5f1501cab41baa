//! What an item is still worth, learned from the traffic.
//!
//! An item's *score* is the misses that keeping it should save, per byte and per millisecond. It is
//! looked up by the item's size, how often its key has been read, and its age since it was last used.
//! Each shard evicts its least valuable items (see `shard::victims`). This module supplies the scores:
//!
//! ```text
//!  each shard, under its lock                  the learner, in the background
//! +---------------------------+              +-------------------------------+
//! | KeySample: keys, cached   | --- counts ->| ReadHistory: reads and time   |
//! | or not, and at what age   |              | by group and age, decaying    |
//! | each was read or replaced |              |        |            |         |
//! | Scores <------------------|--------------|---- Scores       Sizing       |
//! +---------------------------+              +-------------------------------+
//! ```
//!
//! A group's *hit density* at an age is the reads that its items then get for each millisecond kept. A score
//! is that density times what a read saves per byte.
//!
//! The idea is that of LHD (Beckmann, Chen and Cidon, NSDI 2018). The sample goes on following a key after
//! its eviction, and counts a miss as a read. So what is learned describes the clients, and doesn't
//! depend on what was evicted: a mistake can't confirm itself.

mod grid;
mod history;
mod learner;
mod observations;
mod sample;
mod scores;
mod sizing;
#[cfg(test)]
mod tests;

pub use history::ReadHistory;
pub use learner::{Learner, PolicyBudget, Round, turnovers};
pub use observations::Traffic;
pub use sample::{Access, AccessTracker, KeySample};
pub use scores::Scores;
pub use sizing::{SIZING_PERCENTS, Sizing};
