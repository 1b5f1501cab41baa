//! Finding which of many prefixes a key starts with.

/// A value for each of some prefixes, which may start with one another.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixMap<T>(Vec<(Box<[u8]>, T)>);

pub fn shared_len(first: &[u8], second: &[u8]) -> usize {
    first.iter().zip(second).take_while(|(a, b)| a == b).count()
}

impl<T> PrefixMap<T> {
    /// The values of the key's prefixes, longest first.
    #[inline]
    pub fn matches<'a>(&'a self, mut key: &'a [u8]) -> impl Iterator<Item = &'a T> {
        // A prefix of the key is also one of everything that sorts between the two. So each search shortens both the key
        // and the list.
        let mut candidates = &self.0[..];
        std::iter::from_fn(move || {
            loop {
                let end = candidates.partition_point(|(prefix, _)| **prefix <= *key);
                let ((nearest, value), earlier) = candidates[..end].split_last()?;
                candidates = earlier;
                key = &key[..shared_len(key, nearest)];
                if key.len() == nearest.len() {
                    return Some(value);
                }
            }
        })
    }

    /// It replaces any value that the prefix had.
    pub fn insert(&mut self, prefix: &[u8], value: T) {
        match self.0.binary_search_by(|(known, _)| (**known).cmp(prefix)) {
            Ok(at) => self.0[at].1 = value,
            Err(at) => self.0.insert(at, (prefix.into(), value)),
        }
    }

    /// Of the prefixes that start with this one, removes those whose values are unwanted.
    pub fn remove_under(&mut self, prefix: &[u8], is_unwanted: impl Fn(&T) -> bool) {
        let start = self.0.partition_point(|(known, _)| **known < *prefix);
        let len = self.0[start..].partition_point(|(known, _)| known.starts_with(prefix));
        self.0.extract_if(start..start + len, |(_, value)| is_unwanted(value)).for_each(drop);
    }

    /// In the order of their prefixes.
    pub fn entries(&self) -> &[(Box<[u8]>, T)] {
        &self.0
    }
}

/// Prefixes of which none starts with another.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PrefixSet(PrefixMap<()>);

impl PrefixSet {
    /// Whether the key starts with one of them.
    pub fn covers(&self, key: &[u8]) -> bool {
        self.0.matches(key).next().is_some()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0.entries().iter().map(|(prefix, ())| &**prefix)
    }

    pub fn is_empty(&self) -> bool {
        self.0.entries().is_empty()
    }
}

impl<P: AsRef<[u8]>> FromIterator<P> for PrefixSet {
    fn from_iter<I: IntoIterator<Item = P>>(prefixes: I) -> Self {
        let mut entries: Vec<(Box<[u8]>, ())> =
            prefixes.into_iter().map(|prefix| (prefix.as_ref().into(), ())).collect();
        entries.sort_unstable();
        entries.dedup_by(|(longer, ()), (shorter, ())| longer.starts_with(shorter));
        Self(PrefixMap(entries))
    }
}
