//! Walks over every item in RAM, one index page per hold of a lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Cache, DeletedPrefix, Item, Now, ShardContext};

/// Where a walk has got to. It holds nothing, so it may be resumed at any time, or never.
#[derive(Default)]
pub struct Scan {
    shard: usize,
    position: u32,
    /// How often keys had moved between shards when it began.
    reshardings: usize,
}

/// A `delete_prefix` that is under way.
pub struct PrefixDeletion {
    prefix: Vec<u8>,
    scan: Scan,
    context: Arc<ShardContext>,
}

impl Cache {
    /// Shows `visit` the next few thousand items at most. Says whether there are more.
    pub fn scan(&self, scan: &mut Scan, now: Now, mut visit: impl FnMut(Item)) -> bool {
        self.retain(scan, now, |item| {
            visit(item);
            true
        })
    }

    fn retain(&self, scan: &mut Scan, now: Now, mut keep: impl FnMut(Item) -> bool) -> bool {
        if scan.shard < self.shards.len() {
            let mut shard = self.lock(scan.shard, now);
            let reshardings = self.context.reshardings.load(Relaxed);
            if std::mem::replace(&mut scan.reshardings, reshardings) != reshardings
                && (scan.shard, scan.position) != (0, 0)
            {
                // Keys may have moved to where it has already been, so it starts again.
                *scan = Scan { reshardings, ..Scan::default() };
                return true;
            }
            *scan = match shard.scan(scan.position, now, &mut keep) {
                Some(position) => Scan { position, ..*scan },
                None => Scan { shard: scan.shard + 1, position: 0, reshardings },
            };
            shard.yield_to_waiters();
        }
        scan.shard < self.shards.len()
    }

    pub fn begin_deleting(&self, prefix: &[u8]) -> PrefixDeletion {
        if self.context.flash.is_some() {
            self.context.deleted.write().begin(prefix);
        }
        PrefixDeletion { prefix: prefix.to_vec(), scan: Scan::default(), context: self.context.clone() }
    }

    /// Takes one step, and says whether there are more.
    pub fn continue_deleting(&self, deletion: &mut PrefixDeletion, now: Now) -> bool {
        self.retain(&mut deletion.scan, now, |item| !item.key().starts_with(&deletion.prefix))
    }
}

impl Drop for PrefixDeletion {
    fn drop(&mut self) {
        if let Some(log) = &self.context.flash {
            let deleted = DeletedPrefix { prefix: std::mem::take(&mut self.prefix), before: log.head() };
            self.context.deleted.write().finish(deleted, log.floor());
        }
    }
}
