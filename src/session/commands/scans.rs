//! Commands that visit every item, a bounded step per turn. Between steps they hold no lock, so a
//! slow reader holds up nothing but itself.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};

use super::dumps::DumpJob;
use crate::cache::{PrefixDeletion, Scan};
use crate::protocol::{Dialect, FixedReply, reply};
use crate::session::turn::SentAs;
use crate::session::{Next, Session, Stage, Turn, observe};

/// A command that is part of the way through the cache's items.
pub enum ScanCommand {
    Deletion {
        deletion: PrefixDeletion,
        dialect: Dialect,
        sent_as: SentAs,
    },
    /// Counting when asked makes `stats sizes` exact, and free for stores.
    Sizes(Scan, BTreeMap<usize, u64>, Dialect),
    Dump(DumpJob),
}

impl ScanCommand {
    /// Breaks until the command has been answered.
    fn step(&mut self, connection: i32, turn: &mut Turn) -> ControlFlow<Next> {
        let cache = &turn.service.cache;
        let replied = turn.out.copied_len();
        let dialect = match self {
            Self::Dump(dump) => return dump.step(turn),
            Self::Deletion { deletion, dialect, .. } => {
                if cache.deletions.continue_deleting(*deletion, turn.now) {
                    return Break(Next::Yield);
                }
                reply::fixed(turn.out, *dialect, &FixedReply::OK);
                dialect
            }
            Self::Sizes(scan, counts, dialect) => {
                // Above a megabyte the steps widen, which bounds the reply.
                let step = |size: usize| if size <= 1 << 20 { 32 } else { size.next_power_of_two() / 1024 };
                if cache.shards.scan(scan, turn.now, |item| {
                    let (_, size) = item.plain_class_and_size();
                    *counts.entry(size.next_multiple_of(step(size))).or_default() += 1
                }) {
                    return Break(Next::Yield);
                }
                reply::stats(turn.out, *dialect, counts.iter());
                dialect
            }
        };
        if turn.is_observed {
            observe::reply(connection, *dialect, turn.out.copied_since(replied));
        }
        Continue(())
    }
}

impl Session {
    pub(in crate::session) fn scan(
        &mut self,
        mut command: ScanCommand,
        turn: &mut Turn,
    ) -> ControlFlow<Next> {
        let flow = command.step(self.id, turn);
        if flow.is_break() {
            self.enter(Stage::Scanning(command));
        }
        flow
    }
}
