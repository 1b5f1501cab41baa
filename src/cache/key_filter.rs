//! A set of keys that may err on one side: it can say that it has a key that was never added.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::key::Hash;

/// A Bloom filter with three bits for each key, all in one word. With a word for each key it errs for under one in 200.
///
/// It takes memory only as keys are added. A key is added and looked up under its shard's lock, which orders the two.
pub struct KeyFilter(Box<[AtomicU32]>);

impl KeyFilter {
    pub fn new(bytes: usize) -> Self {
        Self(bytemuck::zeroed_slice_box((bytes / size_of::<u32>()).max(1)))
    }

    fn word_and_bits(&self, hash: Hash) -> (&AtomicU32, u32) {
        let word = (u64::from(hash.position()) * self.0.len() as u64) >> 32;
        let bits = [0, 5, 10].map(|shift| 1 << (hash.0 >> shift & 31));
        (&self.0[word as usize], bits[0] | bits[1] | bits[2])
    }

    pub fn add(&self, hash: Hash) {
        let (word, bits) = self.word_and_bits(hash);
        word.fetch_or(bits, Relaxed);
    }

    /// Whether it errs for more than one key in fifty, by a sample of its words.
    pub fn is_crowded(&self) -> bool {
        const SAMPLE: usize = 1024;
        let sample = &self.0[..SAMPLE.min(self.0.len())];
        let errs = |word: &AtomicU32| (word.load(Relaxed).count_ones() as f32 / 32.0).powi(3);
        sample.iter().map(errs).sum::<f32>() > sample.len() as f32 / 50.0
    }

    pub fn may_have(&self, hash: Hash) -> bool {
        let (word, bits) = self.word_and_bits(hash);
        word.load(Relaxed) & bits == bits
    }
}
