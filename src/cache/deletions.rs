//! Deleting the keys that have some prefixes. That takes a *pass* over every item, and one pass serves all who were
//! waiting when it began.
//!
//! A deletion that has begun belongs to the cache. Whoever waits for it takes steps, and so does the maintainer, so it
//! ends whatever becomes of its client.

use std::sync::Arc;

use parking_lot::Mutex;

use super::copy_guards::CopyGuards;
use super::shard_set::ShardSet;
use super::{Now, PrefixSet, Scan};

/// The number of the pass that will carry a deletion out.
#[derive(Clone, Copy)]
pub struct PrefixDeletion(u64);

/// The deletions that are waiting or under way.
pub struct Deletions {
    shards: Arc<ShardSet>,
    copy_guards: Arc<CopyGuards>,
    /// Held for a step, and taken before any other lock.
    pass: Mutex<Option<Pass>>,
    queue: Mutex<Queue>,
}

struct Pass {
    prefixes: Arc<PrefixSet>,
    scan: Scan,
}

#[derive(Default)]
struct Queue {
    /// For the next pass.
    waiting: Vec<Box<[u8]>>,
    /// How many passes have begun, and how many have ended.
    begun: u64,
    ended: u64,
}

impl Deletions {
    pub(super) fn new(shards: Arc<ShardSet>, copy_guards: Arc<CopyGuards>) -> Self {
        Self { shards, copy_guards, pass: Mutex::default(), queue: Mutex::default() }
    }

    pub fn begin_deleting(&self, prefixes: &PrefixSet) -> PrefixDeletion {
        prefixes.iter().for_each(|prefix| self.copy_guards.note_deleted_prefix(prefix));
        let mut queue = self.queue.lock();
        queue.waiting.extend(prefixes.iter().map(Box::from));
        PrefixDeletion(queue.begun + 1)
    }

    /// Takes one step, and says whether this deletion needs more.
    pub fn continue_deleting(&self, deletion: PrefixDeletion, now: Now) -> bool {
        self.delete_some(now) && self.queue.lock().ended < deletion.0
    }

    /// Takes one step, unless another thread is taking one. Says whether any deletion was under way.
    pub fn delete_some(&self, now: Now) -> bool {
        let Some(mut current) = self.pass.try_lock() else { return true };
        let Some(mut pass) = current.take().or_else(|| self.begin_pass(now)) else { return false };
        if self.shards.retain(&mut pass.scan, now, |item| !pass.prefixes.covers(&item.key())) {
            *current = Some(pass);
            return true;
        }
        if let Some(log) = &self.shards.context.flash {
            let (head, floor) = (log.head(), log.floor());
            self.shards.context.deleted.write().finish_running(head, floor);
        }
        self.queue.lock().ended += 1;
        true
    }

    fn begin_pass(&self, now: Now) -> Option<Pass> {
        let mut queue = self.queue.lock();
        let waiting = Some(std::mem::take(&mut queue.waiting)).filter(|waiting| !waiting.is_empty())?;
        queue.begun += 1;
        drop(queue);
        self.shards.note_changes(now);
        let prefixes: Arc<PrefixSet> = Arc::new(waiting.into_iter().collect());
        if self.shards.context.flash.is_some() {
            self.shards.context.deleted.write().begin(prefixes.clone());
        }
        Some(Pass { prefixes, scan: Scan::default() })
    }

    /// The prefixes whose deletion has begun and not ended.
    pub fn unfinished_deletions(&self) -> PrefixSet {
        let pass = self.pass.lock();
        let running = pass.iter().flat_map(|pass| pass.prefixes.iter());
        running.chain(self.queue.lock().waiting.iter().map(|prefix| &**prefix)).collect()
    }
}
