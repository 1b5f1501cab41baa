//! The cache engine. It knows no sockets, files or clock: time is an argument, and flash is a
//! [`FlashLog`].
//!
//! Every command comes down to one of four operations on a [`Cache`]: fetch, store, delete and
//! arithmetic. A keyed hash picks a shard, and one lock guards all of a shard, so an operation takes one lock.
//! Most gets need none, and go through a [`Reader`].
//!
//! This file only names what other layers may use. Each module imports only from those in later rows.
//!
//! | Module | Owns |
//! |---|---|
//! | [`engine`] | the [`Cache`], with the four operations and its statistics |
//! | [`maintainer`], [`sorting`], [`memory_limit`] | the steps of the maintainer and the crawler |
//! | [`deletions`], [`copy_guards`] | `delete_prefix`, and what a copy from another server must leave alone |
//! | [`tier`] | items on their way to and from flash and the restart file |
//! | [`policy`] | the steps of the learner |
//! | [`compression`] | dictionaries, and compressing values with them |
//! | [`upload`] | values that are too large to copy under a lock |
//! | [`shard_set`] | locking a shard, and taking pages from one for another |
//! | [`migration`] | moving items from old tables to the shards, after a change of settings or of the shards' number |
//! | [`shard`] | what is decided under the lock: the operations, and making room for them |
//! | [`eviction`] | which item is evicted next |
//! | [`use_clock`] | which reads have to be noted in their items |
//! | [`learning`] | how long each item is protected, and its score after that |
//! | [`table`] | a shard's data: the index, the items, the slabs and the queues |
//! | [`families`], [`reserves`], [`origin`] | the shapes of the keys, the memory that is promised to some, and how an item was stored |
//! | [`memory`] | the pages that `-m` covers, which all shards draw from |
//!
//! `docs/architecture.md` has the order in which locks are taken.

mod changed_keys;
mod class_id;
mod class_stats;
mod compression;
mod copy_guards;
mod deletions;
#[cfg(test)]
mod density_tests;
mod engine;
mod events;
mod eviction;
mod families;
mod flash_log;
mod key;
mod key_filter;
mod learning;
mod maintainer;
mod memory;
mod memory_limit;
mod migration;
mod options;
mod origin;
mod policy;
mod prefix_map;
mod request;
#[cfg(test)]
mod reserve_tests;
mod reserves;
mod restart_limit;
mod shard;
mod shard_map;
mod shard_set;
mod sorting;
mod table;
#[cfg(test)]
mod tests;
mod tier;
mod time;
mod upload;
mod use_clock;

pub use self::class_id::{ClassId, ClassIds};
pub use self::class_stats::ClassStats;
#[cfg(test)]
pub use self::compression::tests::synthetic_record;
pub use self::compression::{
    CompressJob, CompressStatus, CorruptValue, DecompressJob, MAX_DICTIONARY_LEN, NextPart, PlainGuard,
    Prefilter, SavedDictionary,
};
pub use self::copy_guards::{CopyGuard, GuardStatus};
pub use self::deletions::PrefixDeletion;
#[cfg(test)]
pub use self::engine::UnlockedRead;
pub use self::engine::{BATCH, Cache, CacheStats, FinishedRead, Inventory, LONGEST_BATCH, Reader, Warming};
pub use self::events::ClassEvents;
pub use self::families::KeyPattern;
pub use self::flash_log::{Appended, FlashLog, Relocation, Spill};
pub use self::key::{Hash, Key, MAX_KEY_LEN, Seed};
pub use self::learning::SIZING_PERCENTS;
#[cfg(feature = "internals")]
pub use self::learning::Sizing;
pub use self::memory::{
    Chain, EXTENT, EXTENT_PAGES, InFlight, OverLimitPermit, PAGE, Page, PinCost, Pool, Shortage, punch_hole,
};
pub use self::memory_limit::LimitError;
pub use self::options::{CacheOptions, Tuning};
pub use self::policy::{FamilyStats, FlashPick};
pub use self::prefix_map::PrefixSet;
pub use self::request::*;
pub use self::reserves::{MAX_RESERVES, Reserve};
pub use self::restart_limit::{RestartLimit, RestartLimits};
pub use self::shard::DeletedPrefix;
pub use self::shard_set::Scan;
pub use self::table::flash_entry::{FlashEntry, LogLocation, MAX_LOG_SPAN, RECORD_ALIGN};
pub use self::table::layout::{Marks, Metadata};
pub use self::table::queues::Queue;
pub use self::table::{CompressedHeader, DictionaryId, Item, OwnedValue, Value};
pub use self::tier::{Conversion, ItemRecord, Layout, SavedShard, ShardImage, has_room_for};
pub use self::time::{AccessTime, Expiry, Now};
pub use self::upload::{NoMemory, Upload, UploadError};
