//! Synthetic keys and values. Both follow from an item's number, so a reply can be checked without
//! remembering anything.

use std::f64::consts::TAU;
use std::rc::Rc;

use fastrand::Rng;

pub const KEY_BYTES: usize = 20;
const LARGEST_VALUE: usize = 900_000;

/// A value is its own key and then this. A very short one is the key's last bytes.
static PADDING: [u8; LARGEST_VALUE] = [b'v'; LARGEST_VALUE];

pub fn key(number: u64) -> [u8; KEY_BYTES] {
    // The digits are put together in a register: reading back a key written byte by byte stalls.
    let digit = |place: u32| u64::from(b"0123456789abcdef"[(number >> (4 * place)) as usize & 15]);
    let digits: u64 = (0..8).map(|place| digit(place) << (8 * place)).sum();
    let mut key = *b"key:0000000000000000";
    key[KEY_BYTES - 8..].copy_from_slice(&digits.to_be_bytes());
    key
}

/// The part of `key` that a value of `size` bytes starts with.
pub fn stamp(key: &[u8; KEY_BYTES], size: usize) -> &[u8] {
    &key[KEY_BYTES.saturating_sub(size)..]
}

/// The size of each item's value, and where its bytes come from.
#[derive(Clone)]
pub struct Sizes(Rc<[usize]>, Source);

#[derive(Clone)]
enum Source {
    Padding,
    CutFrom(Rc<[u8]>),
    Records(Rc<[Vec<u8>]>),
}

impl Sizes {
    pub fn fixed(size: usize) -> Self {
        Self([size].into(), Source::Padding)
    }

    /// The items have these values in turn.
    pub fn of_records(records: Vec<Vec<u8>>) -> Self {
        Self(records.iter().map(Vec::len).collect(), Source::Records(records.into()))
    }

    pub fn log_normal(median: f64, sigma: f64) -> Self {
        let mut rng = Rng::with_seed(1);
        // The Box-Muller transform.
        let mut normal = || (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos();
        let size = |_| ((median * (sigma * normal()).exp()) as usize).clamp(1, LARGEST_VALUE);
        Self((0..10_007).map(size).collect(), Source::Padding)
    }

    /// Each value is then a different part of `source`.
    pub fn cut_from(self, source: Vec<u8>) -> Self {
        Self(self.0, Source::CutFrom(source.into()))
    }

    /// An item's value, before its key is stamped on it.
    pub fn body(&self, number: u64) -> &[u8] {
        let size = self.of(number);
        match &self.1 {
            Source::CutFrom(source) => &source[number as usize * 1021 % (source.len() - size)..][..size],
            Source::Records(records) => &records[number as usize % records.len()],
            Source::Padding => &PADDING[..size],
        }
    }

    pub fn of(&self, number: u64) -> usize {
        match *self.0 {
            [size] => size,
            _ => self.0[number as usize % self.0.len()],
        }
    }

    pub fn mean(&self) -> usize {
        self.0.iter().sum::<usize>() / self.0.len()
    }

    /// How many items are enough to fill `megabytes` twice.
    pub fn overfilling(&self, megabytes: u64) -> u64 {
        const KEY_AND_HEADER: usize = 50;
        2 * (megabytes << 20) / (KEY_AND_HEADER + self.mean()) as u64
    }

    pub fn is_value_of(&self, number: u64, key: &[u8; KEY_BYTES], value: &[u8]) -> bool {
        let size = self.of(number);
        let padding = value.strip_prefix(stamp(key, size));
        value.len() == size && padding.is_some_and(|padding| self.body(number).ends_with(padding))
    }
}

/// Endless item numbers below `items`, where the nth is wanted in proportion to n^-alpha.
pub fn zipf(items: u64, alpha: f64) -> impl Iterator<Item = u64> {
    let mut total = 0.0;
    let cumulative: Vec<f64> = (1..=items)
        .map(|rank| {
            total += (rank as f64).powf(-alpha);
            total
        })
        .collect();
    let mut rng = Rng::with_seed(1);
    std::iter::repeat_with(move || {
        let target = rng.f64() * total;
        cumulative.partition_point(|&sum| sum < target) as u64
    })
}
