//! The account of losses: what clients have missed, against what the server has counted.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::setup::Setup;
use crate::cache::{Cache, FlashLog, Now};
use crate::service::Service;
use crate::snapshot::Loaded;
use crate::stats::counters;

counters! {
    /// What a run went through, so that a test can tell that it tested something.
    Coverage {
        hits,
        evictions,
        flash_hits,
        records_moved,
        reads_timed_out,
        waits_for_memory,
        slow_clients_closed,
        values_expanded,
        items_recoded,
        dictionaries_adopted,
        dictionaries_dropped,
        restarts,
        upgrades,
        conversions,
        cas_values_compared,
        binary_requests,
        refusals,
        evictions_beside_reserves,
        families_ended,
    }
}

counters! {
    /// What the server admits to on flash, where it knows no keys.
    Admitted {
        failed_reads,
        /// For want of space, there or at a restart.
        dropped,
        forgotten,
        no_room,
    }
}

/// The keys that no healthy client owns: the two shared ones, and the one that crowds upload to.
const UNOWNED_KEYS: u64 = 3;

/// Evictions are reported item by item.
#[derive(Default)]
struct Evictions {
    /// Nothing while it is loading.
    service: Weak<Service>,
    flags: HashSet<u32>,
    while_serving: u64,
    with_room_left: u64,
    fit_for_flash: u64,
    /// In this life of the server: from a reserve that wasn't overdrawn.
    within_reserve: u64,
    /// This life began with more than its limit, and its conversion drops that even under `-M`.
    began_over_limit: bool,
}

#[derive(Default)]
pub struct Ledger {
    evictions: Arc<Mutex<Evictions>>,
    /// Of items that weren't evicted: misses, hits after a miss, and the items that never came back.
    misses: Cell<u64>,
    returns: Cell<u64>,
    gone: Cell<u64>,
    has_hung: Cell<bool>,
    /// The prefixes of the families at the last audit.
    families: RefCell<HashSet<Box<[u8]>>>,
    /// In the server's earlier lives.
    admitted: RefCell<Admitted>,
    coverage: RefCell<Coverage>,
}

impl Ledger {
    pub fn watch_evictions(&self, cache: &Cache) {
        let evictions = self.evictions.clone();
        evictions.lock().service = Weak::new();
        cache.set_eviction_watcher(move |item, now| {
            let evictions = &mut *evictions.lock();
            evictions.flags.insert(item.meta().flags);
            let Some(service) = evictions.service.upgrade() else { return };
            let lasts = item.meta().expiry.remaining(now).is_none_or(|seconds| seconds > 60);
            let is_large_enough = item.plain_class_and_size().1 >= service.settings.flash.min_item_size;
            evictions.within_reserve += u64::from(service.cache.is_within_reserve(&item.key()));
            let is_excused = evictions.began_over_limit && service.cache.shards.is_migrating();
            evictions.while_serving += u64::from(!is_excused);
            evictions.with_room_left += u64::from(!service.cache.is_full());
            evictions.fit_for_flash += u64::from(lasts && is_large_enough);
        });
    }

    /// The server begins to serve.
    pub fn open(&self, service: &Arc<Service>) {
        let mut evictions = self.evictions.lock();
        evictions.service = Arc::downgrade(service);
        evictions.fit_for_flash = 0;
        evictions.within_reserve = 0;
        evictions.began_over_limit = !service.cache.shards.is_within_limit();
    }

    fn is_evicted(&self, flags: u32) -> bool {
        self.evictions.lock().flags.contains(&flags)
    }

    pub fn note_hit(&self, had_missed: bool) {
        self.coverage.borrow_mut().hits += 1;
        self.returns.update(|count| count + u64::from(had_missed));
    }

    pub fn note_miss(&self, flags: u32) {
        self.misses.update(|count| count + u64::from(!self.is_evicted(flags)));
    }

    pub fn note_gone(&self, flags: u32) {
        self.gone.update(|count| count + u64::from(!self.is_evicted(flags)));
    }

    pub fn note_hang(&self) {
        self.has_hung.set(true);
    }

    pub fn note_load(&self, loaded: &Loaded, result: Result<(), String>, is_upgrade: bool) {
        result.unwrap();
        self.admitted.borrow_mut().dropped += loaded.left_out;
        let coverage = &mut *self.coverage.borrow_mut();
        *if is_upgrade { &mut coverage.upgrades } else { &mut coverage.restarts } += 1;
        coverage.conversions += u64::from(loaded.conversion.is_some());
    }

    pub fn cover(&self, count: impl FnOnce(&mut Coverage)) {
        count(&mut self.coverage.borrow_mut());
    }

    fn admitted(&self, service: &Service, now: Now) -> Admitted {
        let events = service.cache.stats(now).flash_events;
        let counts = service.flash.as_ref().map(|flash| flash.counts.read()).unwrap_or_default();
        let mut admitted = *self.admitted.borrow();
        admitted += Admitted {
            failed_reads: counts.get_aborted_extstore + counts.extstore_io_errors,
            dropped: events.extstore_objects_evicted,
            forgotten: events.miss_from_extstore,
            no_room: counts.get_oom_extstore,
        };
        admitted
    }

    /// Before an audit, whose reads would clear away dead items. A faulty disk can hide those from the compactor.
    pub fn check_count(&self, setup: &Setup, service: &Service, owned: u64, now: Now) {
        let stats = service.cache.stats(now);
        let held = stats.sum(|class| class.item_count()) + stats.on_flash.only_on_flash();
        assert!(
            held <= owned + UNOWNED_KEYS || setup.fault_rate > 0.0,
            "curr_items is {held}, and clients have {owned}"
        );
    }

    /// After an audit, with no client connected.
    pub fn settle(&self, setup: &Setup, service: &Service, now: Now) {
        service.cache.check_invariants(now);
        let stats = service.cache.stats(now);
        assert_eq!((service.clients.count(), stats.in_flight, service.slow_clients.buffered()), (0, 0, 0));
        assert_eq!(service.cache.compression.counts().values_damaged, 0);

        let Admitted { failed_reads, dropped, forgotten, no_room } = self.admitted(service, now);
        let is_faulty = setup.fault_rate > 0.0;
        let damaged = if is_faulty { forgotten } else { 0 };
        let (gone, misses, lost) = (self.gone.get(), self.misses.get(), dropped + damaged + no_room);
        assert!(gone <= lost, "{gone} items have gone uncounted");
        assert!(misses <= lost + failed_reads, "{misses} misses");
        assert!(self.returns.get() <= no_room + failed_reads, "an item has come back");
        self.check_reasons(setup, service, stats.flash_events.extstore_objects_evicted);
        self.check_families(service, now);
    }

    fn check_families(&self, service: &Service, now: Now) {
        let families = service.cache.policy.family_stats(now);
        let reserves = || families.iter().filter_map(|family| family.reserve.as_ref());
        let evictions = self.evictions.lock();
        let yields: u64 = reserves().map(|reserve| reserve.yields).sum();
        assert!(evictions.within_reserve <= yields, "a reserve has lost items without saying so");

        let prefixes =
            families.iter().filter_map(|family| Some(family.pattern.as_ref()?.prefix[..].into())).collect();
        let ended = self.families.replace(prefixes).difference(&self.families.borrow()).count();
        self.cover(|coverage| {
            coverage.families_ended += ended as u64;
            coverage.evictions_beside_reserves +=
                evictions.while_serving * u64::from(reserves().any(|reserve| reserve.used > 0));
        });
    }

    fn check_reasons(&self, setup: &Setup, service: &Service, dropped_from_flash: u64) {
        let evictions = self.evictions.lock();
        assert!(setup.evicts() || evictions.while_serving == 0, "an item was evicted under -M");
        assert_eq!(evictions.with_room_left, 0, "items were evicted with room left");
        let Some(flash) = &service.flash else { return };
        let counts = flash.counts.read();
        assert!(
            evictions.fit_for_flash <= counts.extstore_objects_dropped,
            "items should have gone to flash"
        );
        let has_filled = flash.head() > flash.geometry.capacity() / 2;
        assert!(
            has_filled || dropped_from_flash <= counts.extstore_compact_lost,
            "flash dropped items with room left"
        );
        assert!(self.has_hung.get() || counts.get_aborted_extstore == 0, "a sound disk timed out");
    }

    /// The server has stopped. Returns what all its lives have gone through.
    pub fn close(&self, service: &Service, now: Now) -> Coverage {
        self.admitted.replace(self.admitted(service, now));
        let stats = service.cache.stats(now);
        let flash = service.flash.as_ref().map(|flash| flash.counts.read()).unwrap_or_default();
        let compression = service.cache.compression.counts();
        *self.coverage.borrow_mut() += Coverage {
            evictions: stats.sum(|class| class.events.evicted),
            flash_hits: stats.flash_events.recache_from_extstore,
            records_moved: flash.extstore_compact_rescues,
            reads_timed_out: flash.get_aborted_extstore,
            waits_for_memory: service.stats.own.transit_waits.get(),
            slow_clients_closed: service.stats.own.stalled_kicks.get(),
            values_expanded: compression.values_expanded,
            items_recoded: compression.items_recoded,
            dictionaries_adopted: compression.dictionaries_adopted,
            dictionaries_dropped: compression.dictionaries_dropped,
            ..Coverage::default()
        };
        *self.coverage.borrow()
    }
}
