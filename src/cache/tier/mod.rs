//! The cache's side of the two places where items go when they leave RAM.
//!
//! [`flash`] is what the flash tier's compactor asks of the index, and [`restart`] is what the
//! restart file saves and loads. Both carry an item as an [`ItemRecord`]. The files themselves belong to
//! [`crate::flash`] and [`crate::snapshot`].

mod flash;
mod record;
mod restart;

pub use self::record::ItemRecord;
