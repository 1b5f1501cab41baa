//! The two caches that the guarantees are stated against: plain LRU, and a segmented one like memcached's.

use std::collections::BTreeMap;

use ahash::AHashMap;

/// Keys and their sizes, in the order of their last use.
#[derive(Default)]
pub struct LruList {
    order: BTreeMap<u64, (u64, usize, u64)>,
    places: AHashMap<u64, u64>,
    uses: u64,
    pub bytes: usize,
}

impl LruList {
    /// Returns its size, if it was there.
    pub fn remove(&mut self, key: u64) -> Option<usize> {
        let (_, size, _) = self.order.remove(&self.places.remove(&key)?)?;
        self.bytes -= size;
        Some(size)
    }

    pub fn push(&mut self, key: u64, size: usize, millis: u64) {
        self.remove(key);
        self.uses += 1;
        self.order.insert(self.uses, (key, size, millis));
        self.places.insert(key, self.uses);
        self.bytes += size;
    }

    /// The oldest key, its size, and when it was last used.
    pub fn oldest(&self) -> Option<(u64, usize, u64)> {
        self.order.values().next().copied()
    }

    pub fn pop_over(&mut self, bytes: usize) -> Option<(u64, usize, u64)> {
        let oldest = self.oldest().filter(|_| self.bytes > bytes)?;
        self.remove(oldest.0);
        Some(oldest)
    }
}

/// An item that is read twice joins a segment of at most 40% of the memory, as in memcached's default. It rejoins the
/// others when that is full, or when it is twice as old as the oldest of them.
pub struct SegmentedLru {
    capacity: usize,
    others: LruList,
    warm: LruList,
    read_once: ahash::AHashSet<u64>,
}

impl SegmentedLru {
    pub fn new(capacity: usize) -> Self {
        let (others, warm, read_once) = Default::default();
        Self { capacity, others, warm, read_once }
    }

    pub fn read(&mut self, key: u64, millis: u64) -> bool {
        if let Some(size) = self.warm.remove(key) {
            self.warm.push(key, size, millis);
        } else if self.others.places.contains_key(&key) && !self.read_once.insert(key) {
            let size = self.others.remove(key).expect("it is there");
            self.warm.push(key, size, millis);
        }
        self.has(key)
    }

    /// How many items have joined the queue that unread ones pass through.
    pub fn queued(&self) -> u64 {
        self.others.uses
    }

    pub fn has(&self, key: u64) -> bool {
        self.warm.places.contains_key(&key) || self.others.places.contains_key(&key)
    }

    pub fn write(&mut self, key: u64, size: usize, millis: u64) {
        self.warm.remove(key);
        self.read_once.remove(&key);
        self.others.push(key, size, millis);
        let age = |list: &LruList| list.oldest().map_or(0, |(_, _, used)| millis - used);
        let total = self.others.bytes + self.warm.bytes;
        let oldest = if total > self.capacity { 2 * age(&self.others) } else { u64::MAX };
        while (self.warm.bytes * 5 > total * 2 || age(&self.warm) > oldest)
            && let Some((key, size, used)) = self.warm.pop_over(0)
        {
            self.others.push(key, size, used);
        }
        while let Some((key, ..)) = self.others.pop_over(self.capacity - self.warm.bytes) {
            self.read_once.remove(&key);
        }
    }
}
