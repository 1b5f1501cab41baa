//! Values of a page or more, which are too large to copy while a shard is locked.
//!
//! [`upload`] receives such a value into pages of its own before any lock is taken. [`append`]
//! builds the result of an `append` or `prepend` the same way, and commits it if the item has not
//! changed meanwhile.

mod append;
mod upload;

pub use self::upload::{NoMemory, Upload, UploadError};
