//! Families: the keys of one shape, such as `user:…:token`. Eviction makes its promises to them, and
//! statistics are kept for each.
//!
//! ```text
//!  each shard, under its lock                  the learner, in the background
//! +---------------------------+              +---------------------------------+
//! | FamilyTally: some recent  | ---- keys -->| FamilyFinder: which patterns    |
//! | keys, and the counts      |              | many keys share, and their ids  |
//! | Families <----------------|--------------|---- Families                    |
//! +---------------------------+              +---------------------------------+
//! ```
//!
//! An item doesn't record its family, which is looked up by its key whenever it matters. So the families
//! can change at any time, and a new one takes in the items that are already stored. A new item is stored
//! without its family's prefix, which the table keeps apart.

mod discovery;
mod finder;
mod id;
mod key_list;
mod matcher;
mod tally;
#[cfg(test)]
mod tests;

pub use self::finder::{FamilyFinder, Revision, SAMPLE_KEYS};
pub use self::id::{FAMILY_IDS, FamilyId, FamilySet};
pub use self::key_list::KeyList;
pub use self::matcher::{Families, KeyPattern};
pub use self::tally::{FamilyCounts, FamilyTally};
