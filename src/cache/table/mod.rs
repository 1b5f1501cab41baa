//! One shard's items and everything that finds or orders them.
//!
//! A table keeps its parts consistent and decides nothing: what to evict and when is the shard's
//! business. A flush replaces the whole table.
//!
//! ```text
//! hash --> directory --> subtable --> bucket --> handle --> chunk: header, key, value
//!                                                             |  ^
//!                                        the queues link the headers, oldest to newest
//! ```
//!
//! [`index`] is the left half of that, [`slabs`] and [`layout`] are the chunks, and [`edit`] changes them
//! together. [`flash_index`] finds the items that are on flash. [`parts`] and [`walks`] are all else that a
//! shard may do with them, [`image`] carries them through a restart, and [`old`] empties a table into
//! others. [`view`] is what a reader can see of it without the lock, as far as the [`versions`] allow.

pub mod bucket;
mod census;
mod compaction;
pub mod compressed;
mod contents;
mod directory;
mod edit;
mod exact_fit;
mod flash_classes;
mod flash_directory;
pub mod flash_entry;
pub mod flash_index;
pub mod handle;
mod id_vec;
mod image;
pub mod index;
#[cfg(any(test, fuzzing))]
mod invariants;
mod item;
pub mod layout;
mod links;
mod new_item;
mod old;
mod owned_chain;
mod owned_value;
mod page_walk;
mod parts;
mod prefixes;
pub mod queues;
mod reserved;
mod seen_item;
mod slabs;
pub mod subtable;
mod totals;
pub mod usage;
mod value;
mod versions;
mod view;
mod walks;

use std::sync::atomic;

pub use self::census::Census;
pub use self::compressed::{CompressedHeader, DictionaryId};
pub use self::contents::Table;
pub use self::item::Item;
pub use self::new_item::{NewItem, QueuePlacement};
pub use self::old::OldTable;
pub use self::owned_value::OwnedValue;
pub use self::page_walk::PageWalk;
pub use self::prefixes::WholeKey;
pub use self::seen_item::{SeenItem, Sighting};
pub use self::value::{Value, number_in};
pub use self::versions::Change;
pub use self::view::TableView;
pub use self::walks::SweptPage;
