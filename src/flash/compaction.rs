//! Frees places for the log ahead of need, a bounded step at a time. In order, it takes:
//!
//! 1. Regions with nothing live, which cost nothing.
//! 2. The emptiest region, if enough of it is dead. Its live records are written again at the head.
//! 3. The oldest region. Only records that were read since they were written are kept, up to half a region on average.
//!
//! So the regions that are freed cost at most `1 - ext_max_frag`, or half, of their size in writes. The
//! oldest region is also moved when it has fallen far behind, however full, since the floor can't rise past it.

use super::format::RecordHeader;
use super::log::{Log, LogLayout};
use super::sweep::PrefixSweep;
use super::write_buffer::Allocation;
use crate::cache::{Cache, CompressedHeader, FlashEntry, FlashLog, LogLocation, Now, Relocation};

/// The records that are kept end up side by side, and may fill a region. So what one region doesn't use of its half is
/// saved for later ones, up to so many regions' worth.
const MOST_SAVED: u64 = 2;

/// extstore's options, with its meanings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CompactionOptions {
    /// Regions are compacted while fewer than this many are free.
    pub compact_under: Option<usize>,
    /// Unread items are dropped while fewer than this many are.
    pub drop_under: Option<usize>,
    /// The share of a region that must be dead for it to be compacted.
    pub max_fragmentation: f64,
    /// Below `drop_under`, unread items go even from such a region.
    pub drops_unread: bool,
}

impl Default for CompactionOptions {
    fn default() -> Self {
        Self { compact_under: None, drop_under: None, max_fragmentation: 0.3, drops_unread: false }
    }
}

impl CompactionOptions {
    /// Under a tenth, each byte that is freed would cost more than ten in writes.
    pub fn set_max_fragmentation(&mut self, share: f64) {
        self.max_fragmentation = share.clamp(0.1, 1.0);
    }

    /// The two thresholds, for a log with so many places.
    pub fn thresholds(&self, places: u64) -> (usize, usize) {
        // Enough to take a burst of evictions while a region is read, and few enough not to be missed.
        let usual = (places as usize / 16).clamp(2, 32).min(places as usize / 4);
        let compact_under = self.compact_under.unwrap_or(usual).min(places as usize / 2);
        (compact_under, self.drop_under.unwrap_or(usual).min(compact_under))
    }
}

/// A region that is being emptied.
struct CompactionJob {
    region: u64,
    /// The next record to look at.
    position: u64,
    /// With a bound, only records that were read are kept, and only so many bytes of them.
    keep_budget: Option<u64>,
    has_lost_items: bool,
}

/// The state of the compactor's thread. It empties one region at a time.
#[derive(Default)]
pub struct Compactor {
    job: Option<CompactionJob>,
    sweep: PrefixSweep,
    /// Whether the sweep is part of the way through a region.
    is_sweeping: bool,
    /// The bytes that earlier regions might have kept, and didn't.
    saved_budget: u64,
}

impl Compactor {
    /// Says whether there is more to do at once. If not, there may be when the log has changed.
    pub fn step(&mut self, log: &Log, cache: &Cache, options: CompactionOptions, now: Now) -> bool {
        if self.is_sweeping {
            self.is_sweeping = self.sweep.step(log, cache, now);
            return true;
        }
        let Some(mut job) = self.job.take() else {
            let may_sweep = self.sweep.is_due(log, cache, now);
            let has_planned = self.plan(log, cache, options, may_sweep, now);
            self.is_sweeping = may_sweep && !has_planned;
            return has_planned || may_sweep;
        };
        // The buffers are for evictions first.
        if log.is_backed_up() {
            self.job = Some(job);
            return false;
        }
        job.position = job.position.max(log.floor());
        if job.position < (job.region + 1) * log.region_len() {
            job.empty_window(log, cache, now);
            self.job = Some(job);
        } else {
            self.saved_budget += job.keep_budget.unwrap_or(0);
            let counts = &log.counts;
            let counter = if job.has_lost_items {
                &counts.extstore_page_evictions
            } else {
                &counts.extstore_page_reclaims
            };
            log.release(&mut log.state.lock(), job.region, counter);
        }
        true
    }

    /// Says whether it found a region to free.
    fn plan(
        &mut self,
        log: &Log,
        cache: &Cache,
        options: CompactionOptions,
        may_sweep: bool,
        now: Now,
    ) -> bool {
        // The layout is read before the usage, so that every record of a written region is in an index when it is counted.
        let LogLayout { mut kept, mut free_places, head, written } = log.layout();
        let (usage, region_len) = (cache.flash_usage(now), log.region_len());
        kept.retain(|region, _| (region + 1) * region_len <= written);
        for (region, _) in kept.extract_if(.., |region, _| !usage.regions.contains_key(region)) {
            log.release(&mut log.state.lock(), region, &log.counts.extstore_page_reclaims);
            free_places += 1;
        }
        // What a restart has loaded stays whole until something new needs room.
        let Some(&oldest) = kept.keys().next().filter(|_| head > log.first_head) else { return false };

        let (compact_under, drop_under) = options.thresholds(log.geometry.places());
        let emptiest =
            kept.keys().copied().min_by_key(|region| usage.regions[region].bytes).unwrap_or(oldest);
        let is_cheap =
            usage.regions[&emptiest].bytes as f64 <= region_len as f64 * (1.0 - options.max_fragmentation);
        let must_drop = free_places < drop_under;
        let (region, drops) = if usage.is_index_nearly_full {
            (oldest, true)
        } else if head - oldest * region_len > log.geometry.max_span() / 4 * 3 {
            (oldest, must_drop && !is_cheap)
        } else if free_places < compact_under && is_cheap {
            (emptiest, must_drop && options.drops_unread)
        } else if must_drop {
            (oldest, true)
        } else {
            return false;
        };
        // Deleted items go before any that are live, while there is time.
        if drops && may_sweep && free_places >= drop_under.div_ceil(2) {
            return false;
        }
        if usage.is_index_nearly_full {
            log.own_counts.pages_evicted_for_index.add_shared(1);
        }
        if drops {
            self.saved_budget = (self.saved_budget + region_len / 2).min(MOST_SAVED * region_len);
        }
        if drops && region == oldest && usage.regions[&region].read == 0 {
            // Raising the floor ends all of its entries at once.
            log.release(&mut log.state.lock(), region, &log.counts.extstore_page_evictions);
        } else {
            let keep_budget = drops.then(|| std::mem::take(&mut self.saved_budget));
            let position = kept[&region].first_record;
            self.job = Some(CompactionJob { region, position, keep_budget, has_lost_items: false });
        }
        true
    }
}

impl CompactionJob {
    fn empty_window(&mut self, log: &Log, cache: &Cache, now: Now) {
        let start = self.region * log.region_len();
        // The entries of what can't be read stay behind, and are forgotten when they are next used.
        self.position = log.scan(self.position, |position, header, record| {
            // The scan may begin in an earlier region. Records that end there are not this job's.
            if position + header.record_len() as u64 <= start {
                return;
            }
            let key = cache.key(header.key);
            let is_live = || cache.on_flash.live_entry(key, position, now).is_some();
            // A record that runs on past the window needs a read of its own.
            let location = LogLocation { position, len: header.record_len() as u32 };
            let whole =
                if header.value_in(record).is_none() && is_live() { log.read(location) } else { None };
            let value = header.value_in(whole.as_deref().unwrap_or(record));
            // Without recoding, a record that is moved again and again would keep a retired dictionary for ever.
            let is_worth_recoding = |compressed| cache.compression.is_worth_recoding(compressed);
            let recoded = value
                .filter(|_| header.compressed_header_in(record).is_some_and(is_worth_recoding))
                .filter(|value| is_live() && header.is_checksum_of(value, log.salt))
                .and_then(|value| cache.compression.recode_record(header.key, header.meta.flags, value));
            let (mut header, value) = match &recoded {
                Some(new) => {
                    (header.with_value(&new.bytes, new.is_compressed(), log.salt), Some(&new.bytes[..]))
                }
                None => (header, value),
            };
            let mut allocation = None;
            cache.on_flash.relocate(key, position, now, |entry| {
                header.meta.marks.fetched |= entry.was_read;
                allocation = self.allocate(log, entry, value.map(|_| &header), now);
                allocation.as_ref().map_or(Relocation::Dropped, |allocation| Relocation::Moved {
                    location: allocation.location(),
                    compressed: value.filter(|_| header.meta.is_compressed).and_then(CompressedHeader::of),
                    // A read buys a second chance.
                    was_read: entry.was_read && self.keep_budget.is_none(),
                })
            });
            if let Some(allocation) = allocation {
                allocation.fill(&header, value.into_iter(), log.salt, now);
            }
        });
    }

    /// Makes a new place for a live record, unless it is to be dropped. There is no header if the record couldn't
    /// be read. It runs under the lock of the entry's shard.
    fn allocate(
        &mut self,
        log: &Log,
        entry: FlashEntry,
        header: Option<&RecordHeader>,
        now: Now,
    ) -> Option<Allocation> {
        // It will be written when it leaves RAM, if it ever does.
        if entry.in_ram {
            return None;
        }
        if let Some(left) = &mut self.keep_budget {
            if !entry.was_read || *left == 0 {
                self.has_lost_items = true;
                log.counts.extstore_compact_skipped.add_shared(1);
                return None;
            }
            *left = left.saturating_sub(entry.location.len.into());
        }
        let allocation = header.and_then(|header| log.allocate_for_move(header.record_len() as u64, now));
        self.has_lost_items |= allocation.is_none();
        let counts = &log.counts;
        let counter = if allocation.is_some() {
            &counts.extstore_compact_rescues
        } else {
            &counts.extstore_compact_lost
        };
        counter.add_shared(1);
        allocation
    }
}
