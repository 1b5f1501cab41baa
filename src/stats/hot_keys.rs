//! The most requested keys, estimated from a sample in fixed memory.
//!
//! Each sampled key competes for one slot by majority vote: a key with more of the slot's traffic
//! than all the others together is sure to end up holding it, and is counted from when it took it.

use ahash::AHashMap;

use super::window::{self, Window};
use super::{Stats, counters};

/// Far more than are reported, so that two hot keys seldom compete for one.
const SLOTS: usize = 1024;

/// A value of this size is counted every time, which costs little beside sending it. A sample would
/// miss a rare one, or multiply it.
pub const LARGE_VALUE: u32 = 4 << 10;

counters! {
    /// What the samples of one key add up to.
    KeyCounts {
        samples,
        /// What the sampled requests themselves came to, and what they stand for.
        seen,
        scaled,
    }
}

impl KeyCounts {
    /// Among many keys that are seldom asked for, some are sampled a few times by chance. So the first
    /// few samples stand for no more than themselves.
    fn estimate(self) -> u64 {
        /// A cold key can be sampled this often by luck, and mustn't be scaled up for it.
        const BY_CHANCE: u64 = 3;
        let unseen = (self.scaled - self.seen) as f64;
        self.seen + (unseen * self.samples.saturating_sub(BY_CHANCE) as f64 / self.samples as f64) as u64
    }
}

/// The key that leads the vote for one slot, and by how much.
#[derive(Clone, Default)]
struct KeySlot {
    /// Comparing this instead of the key saves a cache miss.
    hash: u64,
    key: Vec<u8>,
    lead: u64,
    counts: KeyCounts,
}

#[derive(Default)]
struct Ranking(Vec<KeySlot>);

impl Ranking {
    /// Counts a request that came to `amount`, and stands for `requests` like it.
    fn vote(&mut self, key: &[u8], hash: u64, amount: u64, requests: u64) {
        self.0.resize_with(SLOTS, KeySlot::default);
        let slot = &mut self.0[(hash >> 32) as usize % SLOTS];
        let vote = KeyCounts { samples: 1, seen: amount, scaled: amount * requests };
        if slot.hash == hash && slot.counts.samples > 0 {
            slot.lead += vote.scaled;
            slot.counts += vote;
        } else if slot.lead >= vote.scaled {
            slot.lead -= vote.scaled;
        } else {
            key.clone_into(&mut slot.key);
            slot.hash = hash;
            slot.lead = vote.scaled - slot.lead;
            slot.counts = vote;
        }
    }
}

/// Rankings by requests and by bytes.
#[derive(Default)]
pub struct HotKeys(Window<[Ranking; 2]>);

impl HotKeys {
    /// `requests` is how many this one stands for, or 0 if it is here only for its [`LARGE_VALUE`].
    pub fn record(&mut self, key: &[u8], hash: u64, requests: u64, value_len: u32, now_secs: u32) {
        let [by_requests, by_bytes] = self.0.current(now_secs, drop);
        if requests > 0 {
            by_requests.vote(key, hash, 1, requests);
        }
        by_bytes.vote(key, hash, value_len.into(), if value_len < LARGE_VALUE { requests } else { 1 });
    }
}

/// One line of `stats hotkeys`.
pub struct HotKey {
    pub key: Vec<u8>,
    pub count: u64,
}

impl Stats {
    /// The top keys by requests and by value bytes, and the most seconds that their counts cover.
    pub fn hot_keys(&self, top: usize, now_secs: u32) -> ([Vec<HotKey>; 2], u32) {
        let ranked = [0, 1].map(|ranking| {
            let mut counts = AHashMap::<Vec<u8>, KeyCounts>::new();
            for worker in &self.workers {
                let recent =
                    worker.hot_keys.lock().0.recent(now_secs, drop).map(|period| period[ranking].0.clone());
                for slot in recent.into_iter().flatten() {
                    *counts.entry(slot.key).or_default() += slot.counts;
                }
            }
            let repeated = counts.into_iter().filter(|(_, counts)| counts.samples > 1 && counts.seen > 0);
            let mut keys: Vec<_> =
                repeated.map(|(key, counts)| HotKey { key, count: counts.estimate() }).collect();
            keys.sort_unstable_by(|a, b| (b.count, &a.key).cmp(&(a.count, &b.key)));
            keys.truncate(top);
            keys
        });
        (ranked, window::span_secs(now_secs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::Sampler;

    #[test]
    fn a_key_with_a_hundredth_of_the_traffic_tops_a_million_others_and_then_fades() {
        let stats = Stats::new(1);
        let mut sampler = Sampler::new(1);
        let mut rng = fastrand::Rng::with_seed(2);
        let hasher = ahash::RandomState::with_seeds(1, 2, 3, 4);
        for request in 0..3_000_000u32 {
            let second = 900 + request / 1_000_000;
            sampler.note_time(second);
            let number = if request % 100 == 0 { u32::MAX } else { rng.u32(..1_000_000) };
            if sampler.is_due() {
                let key = number.to_be_bytes();
                let len = if number == u32::MAX { 1000 } else { 10 };
                let hash = hasher.hash_one(key);
                stats.workers[0].hot_keys.lock().record(&key, hash, sampler.take(), len, second);
            }
        }
        let ([by_requests, by_bytes], _) = stats.hot_keys(10, 903);
        assert_eq!((&by_requests[0].key[..], &by_bytes[0].key[..]), (&[255; 4][..], &[255; 4][..]));
        assert!((20_000..40_000).contains(&by_requests[0].count), "{}", by_requests[0].count);
        assert!(stats.hot_keys(10, 960).0.iter().all(Vec::is_empty));
    }
}
