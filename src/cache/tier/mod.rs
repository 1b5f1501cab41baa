//! The cache's side of the two places where items go when they leave RAM.
//!
//! [`flash`] is what the flash tier's compactor asks of the index, and [`flash_sample`] tells whose items it has. A restart saves the tables as an [`image`]. The next
//! cache takes them as they are if their [`layout`] suits it, and by a [migration](super::migration) if not. [`restart`] has the rest
//! that it carries. The files themselves belong to [`crate::flash`] and [`crate::snapshot`].

mod flash;
mod flash_sample;
mod image;
mod layout;
mod record;
mod restart;

pub use self::flash_sample::FlashPick;
pub use self::image::{Conversion, SavedShard, ShardImage};
pub use self::layout::Layout;
pub use self::record::ItemRecord;
