//! The values that the next dictionary will be trained on.

use crate::cache::table::Value;

/// Of a longer value, only so much is taken.
const MAX_VALUE: usize = 16 << 10;

/// Values as clients store them, until it is full.
#[derive(Default)]
pub struct TrainingSample {
    capacity: usize,
    bytes: Vec<u8>,
    lens: Vec<usize>,
}

impl TrainingSample {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, bytes: Vec::new(), lens: Vec::new() }
    }

    /// Says whether there was room.
    pub fn add(&mut self, value: Value) -> bool {
        let room = self.capacity - self.bytes.len();
        if room > 0 {
            let len = value.byte_len().min(MAX_VALUE).min(self.capacity / 16).min(room);
            self.bytes.reserve_exact(room);
            for piece in value.range(0..len) {
                self.bytes.extend_from_slice(piece);
            }
            self.lens.push(len);
        }
        room > 0
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() == self.capacity
    }

    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }

    pub fn memory(&self) -> usize {
        self.bytes.len() + size_of_val(&self.lens[..])
    }

    /// The newest eighth of the values is kept back, to judge a dictionary by values that it hasn't seen.
    fn training_count(&self) -> usize {
        self.lens.len() * 7 / 8
    }

    /// The values to train on, end to end, and their lengths.
    pub fn for_training(&self) -> (&[u8], &[usize]) {
        let lens = &self.lens[..self.training_count()];
        (&self.bytes[..lens.iter().sum()], lens)
    }

    pub fn for_judging(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[self.for_training().0.len()..];
        self.lens[self.training_count()..].iter().map_while(move |&len| rest.split_off(..len))
    }
}
