//! A get that finds its item without the shard's lock, and copies the value without it too.
//!
//! A [repeat](crate::cache::use_clock::UseClock) of a value under a page takes no lock at all, and writes nothing that another
//! core reads. Any other takes the lock at its end, just to mark the item or to pin its whole pages. Whatever is unusual, a miss
//! included, is left to [`Cache::fetch`].

#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::prefetch::{Lead, Prefetched, Warming};
use crate::cache::shard::Use;
use crate::cache::shard_set::ShardSet;
use crate::cache::table::{SeenItem, Sighting};
use crate::cache::{Cache, Chain, Fetch, Found, Hash, Hit, Key, Now, PAGE, Queue};
use crate::stats::Sampler;

/// One thread's state for such gets. It counts them itself, and reports the count to the shards with a sample of the keys.
pub struct Reader {
    shards: Arc<ShardSet>,
    prefetched: Prefetched,
    hits: Sampler,
    /// Whether other workers may have the cache lines that this one is about to write.
    shares_cache: bool,
}

/// A get whose reply can be begun. It has had no effect yet.
pub struct UnlockedRead<'a> {
    pub hit: Hit,
    item: SeenItem<'a>,
    key: Key<'a>,
    shard: usize,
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
    pub fn new(cache: &Cache, seed: u64) -> Self {
        Self {
            shards: cache.shards.clone(),
            prefetched: Prefetched::default(),
            hits: Sampler::new(seed),
            shares_cache: cache.shards.context.options.threads > 1,
        }
    }

    /// Loads what the next requests will touch, given their keys in order.
    #[inline]
    pub fn prefetch(&mut self, hashes: &[Hash], warming: Warming) {
        self.prefetched.load(&self.shards, hashes, warming);
    }

    /// Goes on from there, if some of the values are likely to be large.
    pub fn prefetch_large_values(&self) {
        self.prefetched.load_values(&self.shards);
    }

    /// Call it one request ahead of a store.
    #[inline]
    pub fn prepare_store(&mut self, hash: Hash) {
        if self.shares_cache {
            self.prefetched.prepare_store(&self.shards, hash);
        }
    }

    /// Gives nothing for a fetch that has to take the lock.
    #[inline(always)]
    pub fn begin<'a>(&'a mut self, key: Key<'a>, fetch: &Fetch, now: Now) -> Option<UnlockedRead<'a>> {
        if fetch.touch.is_some() || !fetch.bumps {
            return None;
        }
        let (shards, context) = (&*self.shards, &*self.shards.context);
        let (arena, generation) = (context.pool.racy_view(), context.flushes.generation(now));
        if self.shares_cache {
            self.prefetched.prepare_mark(shards, now);
        }
        let mut guess = self.prefetched.take(key.hash);
        // The guess may be another key's item, or from before a change. Then it searches, once.
        let (shard, item) = loop {
            let searched;
            let lead = match guess {
                Some(lead) => lead,
                None => {
                    searched = search(shards, key.bytes, key.hash)?;
                    &searched
                }
            };
            match lead.sighting.item(key.bytes, shards.view(lead.shard), arena, generation) {
                Some(item) => break (lead.shard, item),
                None => guess.take()?,
            };
        };
        let hit = fetch.hit(item.meta, item.shape.value_len, None, context.options.uses_cas);
        // Only the lock keeps a compressed item's dictionary from going.
        let is_usual = !item.meta.expiry.has_passed(now) && !item.meta.is_compressed && !hit.won;
        is_usual.then_some(UnlockedRead { hit, item, key, shard, shards, hits: &mut self.hits, now })
    }
}

#[inline(never)]
fn search(shards: &ShardSet, bytes: &[u8], hash: Hash) -> Option<Lead> {
    let (shard, context) = (hash.group(shards.count()), &shards.context);
    let sighting = Sighting::search(
        shards.view(shard),
        context.pool.racy_view(),
        Key { bytes, hash },
        context.index_config,
    )?;
    Some(Lead { hash, shard, sighting })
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
        debug_assert_eq!(copy.len(), self.copied_len());
        let Self { hit, item, key, shard, shards, hits, now } = self;
        if hit.sends_value {
            item.copy_rest(copy)?;
        }
        if !item.is_current() {
            return None;
        }
        let Sighting { handle, stamp, .. } = item.sighting;
        let mut pin = None;
        let has_pages = hit.sends_value && hit.len >= PAGE;
        let is_repeat = shards.context.use_clock.is_repeat(&item.header, now);
        if has_pages || !is_repeat {
            let mut locked = shards.lock(shard, now);
            let header =
                shards.view(shard).versions.is_current(stamp).then(|| locked.table.header(handle))?;
            // The reply may say when the item was last read, and whether it ever was. Another get may have changed that.
            if !is_repeat && (header.accessed() != hit.meta.accessed || header.marks() != hit.meta.marks) {
                return None;
            }
            if has_pages {
                pin = locked.table.item(handle).chain().cloned();
            }
            if !is_repeat {
                locked.note_use(key, handle, Use::Get, now);
            }
        }
        hits.note_time(now.secs);
        if hits.is_due() {
            count(shards, key.bytes, key.hash, hits.take(), now);
        }
        let class = item.shape.class_id(&shards.context.classes);
        Some(FinishedRead {
            found: Found::Hit { class, queue: Queue::of(&item.header), value_len: hit.len as u32 },
            pin,
        })
    }
}

#[cold]
fn count(shards: &ShardSet, key: &[u8], hash: Hash, hits: u64, now: Now) {
    shards.lock_for(hash, now).count_unlocked_hits(key, hits);
}
