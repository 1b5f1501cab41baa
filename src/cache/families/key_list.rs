//! Many keys, or parts of keys, in one buffer.

/// It costs two allocations however many it has, which keeps the learner's heap small.
#[derive(Default)]
pub struct KeyList {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl KeyList {
    pub fn push(&mut self, key: &[u8]) {
        self.bytes.extend(key);
        self.ends.push(self.bytes.len() as u32);
    }

    /// Each of them backwards, without its first `skipped` bytes.
    pub fn reversed(keys: &[&[u8]], skipped: usize) -> Self {
        let mut list = Self::default();
        for key in keys {
            list.bytes.extend(key[skipped..].iter().rev());
            list.ends.push(list.bytes.len() as u32);
        }
        list
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| &self.bytes[start as usize..end as usize])
    }
}

pub fn sorted<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Vec<&'a [u8]> {
    let mut keys: Vec<_> = keys.collect();
    keys.sort_unstable();
    keys
}
