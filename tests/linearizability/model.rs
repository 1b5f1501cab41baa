//! One key of a cache, as a sequential specification.
//!
//! The item may vanish at any moment, so finding it absent is always legal. From then on it stays
//! absent until something stores it.

use crate::support::CasOutcome;

/// What a key holds. No two writes leave the same content, so it also stands for the item's CAS.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Content {
    /// The ids of the piece that was stored and of those appended since.
    Pieces(Vec<u64>),
    Number(u64),
}

/// A request together with its answer.
#[derive(Clone, Debug)]
pub enum Operation {
    Get(Option<Content>),
    Set(Content),
    Add {
        new: Content,
        stored: bool,
    },
    Cas {
        seen: Content,
        new: Content,
        outcome: CasOutcome,
    },
    Append {
        piece: u64,
        found: bool,
    },
    Incr {
        delta: u64,
        result: Option<u64>,
    },
    Delete {
        found: bool,
    },
    Touch {
        found: bool,
    },
    /// A `flush_all`, or a `delete_prefix` that covers the key.
    Wipe,
}

/// An operation that took effect somewhere between two ticks of the clients' shared clock.
#[derive(Clone, Debug)]
pub struct Event {
    pub client: usize,
    pub sent: u64,
    pub answered: u64,
    pub operation: Operation,
}

pub type State = Option<Content>;

/// How many different results [`Operation::outcome`] has.
pub const OUTCOMES: usize = 16;

impl Operation {
    /// The state after this operation, or `None` if its answer is impossible in `state`.
    pub fn apply(&self, state: &State) -> Option<State> {
        use Operation::*;
        match (self, state) {
            (Set(new) | Add { new, stored: true }, _) => Some(Some(new.clone())),
            (
                Get(None)
                | Cas { outcome: CasOutcome::NotFound, .. }
                | Append { found: false, .. }
                | Incr { result: None, .. }
                | Delete { found: false }
                | Touch { found: false }
                | Wipe,
                _,
            ) => Some(None),
            // Every other answer says that the item was there.
            (_, None) => None,
            (Get(Some(seen)), Some(held)) => (seen == held).then(|| state.clone()),
            (Add { .. } | Touch { .. }, _) => Some(state.clone()),
            (Delete { .. }, _) => Some(None),
            (Cas { seen, new, outcome: CasOutcome::Stored }, Some(held)) => {
                (seen == held).then(|| Some(new.clone()))
            }
            (Cas { seen, .. }, Some(held)) => (seen != held).then(|| state.clone()),
            (Append { piece, .. }, Some(Content::Pieces(pieces))) => {
                Some(Some(Content::Pieces([pieces.as_slice(), &[*piece]].concat())))
            }
            (Incr { delta, result: Some(result) }, Some(Content::Number(held))) => {
                (held + delta == *result).then_some(Some(Content::Number(*result)))
            }
            (Append { .. } | Incr { .. }, _) => None,
        }
    }

    /// The kind of request, and whether it succeeded.
    pub fn outcome(&self) -> (&'static str, bool) {
        match *self {
            Self::Get(ref seen) => ("get", seen.is_some()),
            Self::Set(_) => ("set", true),
            Self::Add { stored, .. } => ("add", stored),
            Self::Cas { outcome: CasOutcome::NotFound, .. } => ("cas of nothing", false),
            Self::Cas { outcome, .. } => ("cas", outcome == CasOutcome::Stored),
            Self::Append { found, .. } => ("append", found),
            Self::Incr { result, .. } => ("incr", result.is_some()),
            Self::Delete { found } => ("delete", found),
            Self::Wipe => ("delete", true),
            Self::Touch { found } => ("touch", found),
        }
    }
}
