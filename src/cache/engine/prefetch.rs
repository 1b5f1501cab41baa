//! Overlapping the cache misses of a batch of lookups.
//!
//! A lookup is two misses in the arena, the second depending on the first. Misses overlap only when
//! they are issued close together, hence one tight loop for each stage. Spreading them among the requests
//! measures worse, since even a prefetch waits for its page's translation.
//!
//! A write also waits for other cores to give up their copies of its cache lines. That is begun only a few requests ahead, or
//! another core may take a line back first.

use arrayvec::ArrayVec;

use crate::cache::memory::RacyView;
use crate::cache::shard_set::ShardSet;
use crate::cache::table::Sighting;
use crate::cache::table::bucket::{BUCKET_LEN, find_unlocked};
use crate::cache::{Hash, Now};

/// Enough keys to hide most of the wait for memory.
pub const BATCH: usize = 32;

/// The most keys that are prefetched at once. Each stage ends with a wait for its last miss, which a long
/// multiget thus pays less often.
pub const LONGEST_BATCH: usize = 128;

const LINE: usize = 64;

/// The offsets of an item's lines that are prefetched. Beyond these, the copy of the value overlaps its own misses.
const FIRST_LINES: [usize; 4] = [0, LINE, 2 * LINE, 3 * LINE];

/// How memory is brought into the CPU's cache ahead of need. Which is faster depends on the CPU.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Warming {
    /// Instructions that the CPU is free to drop.
    Hints,
    /// Loads whose results go unused. None is dropped, but each takes up room in the CPU until it is done.
    Loads,
}

impl Warming {
    #[inline]
    pub fn with_loads(uses_loads: bool) -> Self {
        if uses_loads { Self::Loads } else { Self::Hints }
    }
}

/// A key's likely item.
pub(super) struct Lead {
    pub hash: Hash,
    pub shard: usize,
    pub sighting: Sighting,
}

/// The items that the last prefetch has led to, in the order of its keys. A get can start from there.
#[derive(Default)]
pub struct Prefetched {
    items: ArrayVec<Lead, LONGEST_BATCH>,
    /// Those before this have been used or passed over.
    next: usize,
    /// The same for stores, which are prepared before the gets ahead of them have run.
    next_store: usize,
}

impl Prefetched {
    /// Loads what looking these keys up will touch. It takes no lock.
    #[inline(never)]
    pub fn load(&mut self, set: &ShardSet, hashes: &[Hash], warming: Warming) {
        match warming {
            Warming::Hints => self.load_with(set, hashes, |arena, offset| arena.prefetch(offset)),
            Warming::Loads => {
                self.load_with(set, hashes, |arena, offset| _ = arena.word(offset / LINE * LINE))
            }
        }
    }

    #[inline(always)]
    fn load_with(&mut self, set: &ShardSet, hashes: &[Hash], warm: impl Fn(RacyView, usize)) {
        let arena = set.context.pool.racy_view();
        let (index_config, shards) = (set.context.index_config, set.count());
        let view_for = |hash: Hash| set.view(hash.group(shards));

        let mut pages = ArrayVec::<_, LONGEST_BATCH>::new();
        for &hash in hashes.iter().take(LONGEST_BATCH) {
            if let Some(stamp) = view_for(hash).versions.begin_read(hash.tag())
                && let Some(page) = view_for(hash).prepare_index_page(hash, index_config)
            {
                pages.push((hash, stamp, page));
            }
        }
        for &(hash, _, page) in &pages {
            warm(arena, page + usize::from(hash.bucket()) * BUCKET_LEN);
        }

        self.items.clear();
        (self.next, self.next_store) = (0, 0);
        let mut chunks = ArrayVec::<_, LONGEST_BATCH>::new();
        for &(hash, stamp, page) in &pages {
            if let Some(handle) = find_unlocked(hash, page, arena, Some)
                && let Some((chunk, size)) = view_for(hash).prepare_chunk(handle)
            {
                self.items.push(Lead {
                    hash,
                    shard: hash.group(shards),
                    sighting: Sighting { handle, chunk, stamp },
                });
                chunks.push((chunk, size.saturating_sub(1)));
            }
        }
        for &(start, last) in &chunks {
            for offset in FIRST_LINES {
                warm(arena, start + offset.min(last));
            }
        }
    }

    /// Goes on to the scattered parts of those values that are large.
    pub fn load_values(&self, set: &ShardSet) {
        for &Lead { shard, sighting, .. } in &self.items {
            sighting.prefetch_value(set.view(shard), set.context.pool.racy_view());
        }
    }

    /// Starts taking from other cores what a store of this key will write.
    #[inline]
    pub fn prepare_store(&mut self, set: &ShardSet, hash: Hash) {
        set.prepare_store(hash);
        self.next_store = self.next_store.max(self.next);
        if let Some(lead) = take(&self.items, &mut self.next_store, hash)
            && let Some((start, size)) = set.view(lead.shard).prepare_chunk(lead.sighting.handle)
        {
            for offset in FIRST_LINES {
                set.context.pool.racy_view().prefetch_for_write(start + offset.min(size.saturating_sub(1)));
            }
        }
    }

    /// The same for a get that is a few keys ahead, if it will have to mark its item.
    #[inline(always)]
    pub fn prepare_mark(&self, set: &ShardSet, now: Now) {
        /// So many gets take about as long as a cache line from a distant core.
        const AHEAD: usize = 4;
        let arena = set.context.pool.racy_view();
        if let Some(&Lead { shard, sighting, .. }) = self.items.get(self.next + AHEAD)
            && !set.context.use_clock.is_repeat(&sighting.header(arena), now)
        {
            set.prepare_lock(shard);
            arena.prefetch_for_write(sighting.chunk);
        }
    }

    #[inline(always)]
    pub(super) fn take(&mut self, hash: Hash) -> Option<&Lead> {
        take(&self.items, &mut self.next, hash)
    }
}

/// Finds a key's lead, and moves `next` past it. Keys are asked for in the order in which they were loaded, but not all are.
#[inline(always)]
fn take<'a>(leads: &'a [Lead], next: &mut usize, hash: Hash) -> Option<&'a Lead> {
    /// Stores leave leads that no get takes, and a key with no item leaves none. So it looks a little way ahead.
    const MOST_PASSED: usize = 8;
    *next += leads.get(*next..)?.iter().take(MOST_PASSED).position(|lead| lead.hash == hash)? + 1;
    leads.get(*next - 1)
}
