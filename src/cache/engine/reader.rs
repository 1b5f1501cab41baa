//! A get that finds its item without the shard's lock, and copies the value without it too.
//!
//! A [repeat](crate::cache::use_clock::UseClock) of a value under a page takes no lock at all, and writes nothing that another
//! core reads. Any other takes the lock at its end, just to mark the item or to pin its whole pages. Whatever is unusual, a miss
//! included, is left to [`Cache::fetch`].

use std::sync::Arc;

use crate::cache::shard::Use;
use crate::cache::shard_set::ShardSet;
use crate::cache::table::SeenItem;
use crate::cache::{Cache, Chain, Fetch, Found, Hit, Key, Now, PAGE, Queue};
use crate::stats::Sampler;

/// One thread's side of such gets. It counts them, and tells a shard only of a sample.
pub struct Reader {
    hits: Sampler,
}

/// A get whose reply can be begun. It has had no effect yet.
pub struct UnlockedRead<'a> {
    pub hit: Hit,
    item: SeenItem<'a>,
    key: Key<'a>,
    shards: &'a ShardSet,
    hits: &'a mut Sampler,
    now: Now,
}

/// What is left to do for a get that has succeeded.
pub struct FinishedRead {
    pub found: Found,
    /// The whole pages that go in front of what was copied.
    pub pin: Option<Arc<Chain>>,
}

impl Reader {
    pub fn new(seed: u64) -> Self {
        Self { hits: Sampler::new(seed) }
    }

    /// Gives nothing for a fetch that has to take the lock.
    #[inline(always)]
    pub fn begin<'a>(
        &'a mut self,
        cache: &'a Cache,
        key: Key<'a>,
        fetch: &Fetch,
        now: Now,
    ) -> Option<UnlockedRead<'a>> {
        if fetch.touch.is_some() || !fetch.bumps {
            return None;
        }
        let (shards, context) = (&*cache.shards, &*cache.shards.context);
        let (view, arena) = (shards.view_for(key.hash), context.pool.racy_view());
        let item = SeenItem::find(view, arena, key, context.index_config, context.flushes.generation(now))?;
        let hit = fetch.hit(item.meta, item.shape.value_len, None, context.options.uses_cas);
        // Only the lock keeps a compressed item's dictionary from going.
        let is_usual = !item.meta.expiry.has_passed(now) && !item.meta.is_compressed && !hit.won;
        is_usual.then_some(UnlockedRead { hit, item, key, shards, hits: &mut self.hits, now })
    }
}

impl UnlockedRead<'_> {
    /// How much of the value has to be copied.
    #[inline(always)]
    pub fn copied_len(&self) -> usize {
        if self.hit.sends_value { self.item.rest_len() } else { 0 }
    }

    /// Copies that much. It gives nothing if the item has changed meanwhile. The copy may then hold any bytes of the cache, and
    /// must be thrown away with the reply so far.
    #[inline(always)]
    pub fn finish(self, copy: &mut [u8]) -> Option<FinishedRead> {
        let Self { hit, item, key, shards, hits, now } = self;
        debug_assert_eq!(copy.len(), if hit.sends_value { item.rest_len() } else { 0 });
        if hit.sends_value {
            item.copy_rest(copy)?;
        }
        let is_repeat = shards.context.use_clock.is_repeat(&item.header, now);
        let has_pages = hit.sends_value && hit.len >= PAGE;
        let mut pin = None;
        if !is_repeat || has_pages {
            let mut shard = shards.lock_for(key.hash, now);
            let header = item.is_current().then(|| shard.table.header(item.handle))?;
            // Another get may have marked it, and this reply mustn't say that none has.
            if !is_repeat && (header.accessed(), header.marks()) != (hit.meta.accessed, hit.meta.marks) {
                return None;
            }
            if has_pages {
                pin = shard.table.item(item.handle).chain().cloned();
            }
            if !is_repeat {
                shard.note_use(key, item.handle, Use::Get, now);
            }
        } else if !item.is_current() {
            return None;
        }
        hits.note_time(now.secs);
        if hits.is_due() {
            count(shards, key, hits.take(), now);
        }
        let class = item.shape.class_id(&shards.context.classes);
        Some(FinishedRead {
            found: Found::Hit { class, queue: Queue::of(&item.header), value_len: hit.len as u32 },
            pin,
        })
    }
}

#[cold]
fn count(shards: &ShardSet, key: Key, hits: u64, now: Now) {
    shards.lock_for(key.hash, now).count_unlocked_hits(key, hits);
}
