//! Using fewer shards under a lowered memory limit, and more again when it is raised.
//!
//! The last shard in use is merged into its parent, or the next is split from it, a range of positions at a time.
//! The keys arrive in no useful order, so the receiver's queues are then [sorted](super::sorting).

use crate::cache::shard::SHARD_PAGES;
use crate::cache::shard_map::Move;
use crate::cache::{Cache, Now, PAGE};

impl Cache {
    /// Takes a step, if the limit calls for one. Says whether it did.
    pub(super) fn reshard(&self, now: Now) -> bool {
        let map = self.context.shard_map();
        let Some(rest) = map.next_move(self.context.wanted_shard_map()) else { return false };
        // What is about to be evicted needn't be moved first.
        let worth_moving = (map.count() * SHARD_PAGES).max(self.memory_limit() / PAGE);
        if !rest.is_split && map.boundary() == 0 && self.context.pool.in_use() > worth_moving {
            return false;
        }
        let has_stepped = self.move_keys(&rest, now);
        let moved = self.context.shard_map();
        if moved != map && moved.boundary() == 0 {
            self.sorting.lock().request(if rest.is_split { rest.child } else { rest.parent });
        }
        has_stepped
    }

    /// Makes the first part of a move. Says whether it is worth trying again at once.
    fn move_keys(&self, rest: &Move, now: Now) -> bool {
        let _moving = self.moving_keys.write();
        let mut parent = self.lock(rest.parent, now);
        let mut child = self.lock(rest.child, now);
        // A flush between the two locks would let items from before it into a table from after it.
        if parent.generation() != child.generation() {
            return true;
        }
        let (from, to) = if rest.is_split { (&mut parent, &mut child) } else { (&mut child, &mut parent) };
        let pool = &self.context.pool;
        if pool.in_use() + to.pages_for_step() > pool.capacity() {
            return false;
        }
        let step = from.first_step(rest);
        self.context.set_shard_map(step.result());
        from.hand_over(to, &step, now);
        if step.result().count() == step.child {
            child.retire(now);
        }
        true
    }
}
