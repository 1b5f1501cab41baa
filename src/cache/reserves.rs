//! Reserves: memory that the keys with a prefix keep for themselves, for as long as they use it.
//!
//! Their items are in queues of their own, which eviction looks at only while the reserve is overdrawn. So below its
//! size nothing is evicted, by construction, and what it doesn't use was never set aside.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::prefix_map::PrefixMap;

/// Each takes a family's id, and every store of a server that has any compares its key with them.
pub const MAX_RESERVES: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub struct Reserve {
    pub prefix: Box<[u8]>,
    pub bytes: usize,
}

/// What all shards know of one reserve. Sizes are in bytes.
pub struct Account {
    pub reserve: Reserve,
    /// Under the present memory limit.
    size: AtomicU64,
    /// The chunks of its items, and their part of the index.
    used: CachePadded<AtomicU64>,
    /// Items that were evicted though it wasn't overdrawn.
    pub yields: AtomicU64,
}

impl Account {
    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn is_overdrawn(&self) -> bool {
        self.used() > self.size()
    }

    pub fn charge(&self, bytes: u64) {
        self.used.fetch_add(bytes, Relaxed);
    }

    pub fn release(&self, bytes: u64) {
        let before = self.used.fetch_sub(bytes, Relaxed);
        debug_assert!(before >= bytes);
    }
}

/// All of a cache's reserves. Each is known by its place here.
#[derive(Default)]
pub struct Reserves {
    accounts: Box<[Account]>,
    places: PrefixMap<usize>,
}

impl std::ops::Deref for Reserves {
    type Target = [Account];

    #[inline]
    fn deref(&self) -> &[Account] {
        &self.accounts
    }
}

impl Reserves {
    pub fn new(reserves: impl IntoIterator<Item = Reserve>) -> Self {
        let account = |reserve: Reserve| Account {
            size: AtomicU64::new(reserve.bytes as u64),
            used: CachePadded::default(),
            yields: AtomicU64::new(0),
            reserve,
        };
        let mut accounts: Box<[_]> = reserves.into_iter().map(account).collect();
        // A saved table names each by its place, whatever the order of the options was.
        accounts.sort_by(|a, b| b.reserve.prefix.cmp(&a.reserve.prefix));
        let mut places = PrefixMap::default();
        for (place, account) in accounts.iter().enumerate() {
            places.insert(&account.reserve.prefix, place);
        }
        Self { accounts, places }
    }

    /// The one with the longest prefix that the key has.
    #[inline]
    pub fn of(&self, key: &[u8]) -> Option<usize> {
        if self.accounts.is_empty() { None } else { self.places.matches(key).next().copied() }
    }

    pub fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().map(|account| &*account.reserve.prefix)
    }

    /// The memory limit is now this share of what it was at the start.
    pub fn scale(&self, share: f64) {
        for account in self.iter() {
            account.size.store((account.reserve.bytes as f64 * share.min(1.0)) as u64, Relaxed);
        }
    }

    /// The bytes that eviction can't have.
    pub fn kept(&self) -> u64 {
        self.iter().map(|account| account.used().min(account.size())).sum()
    }
}
