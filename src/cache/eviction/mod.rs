//! Which item is evicted next.
//!
//! [`order::rank`] puts all items in one order, from what the [learner](super::learning) has found. Read that first. The
//! rest finds the lowest rank cheaply: an [`Evictor`] compares only the [`tails`] of a shard's queues, and the shards tell
//! each other on a [`RankBoard`] what their next victim would be.

mod board;
mod evictor;
mod margin;
mod order;
mod rank;
mod tails;

pub use self::board::RankBoard;
pub use self::evictor::{Evictor, SearchState, ShardParts, Want};
pub use self::rank::Tier;
