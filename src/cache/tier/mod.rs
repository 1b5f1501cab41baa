//! The cache's side of the two places where items go when they leave RAM.
//!
//! [`flash`] is what the flash tier's compactor asks of the index. A restart saves the tables as an [`image`]. The next
//! cache takes them as they are if their [`layout`] suits it, and by a [migration](super::migration) if not.
//! The files themselves belong to [`crate::flash`] and [`crate::snapshot`].

mod flash;
mod image;
mod layout;
mod record;

pub use self::flash::FlashItems;
pub use self::image::{Conversion, Images, SavedShard, ShardImage};
pub use self::layout::Layout;
pub use self::record::{ItemRecord, has_room_for};
