//! The source's keys, from its [dumps](super::dump).
//!
//! A server has one crawler, which waits for its reader. So the keys are taken as fast as they come, into
//! files that have no name, and the copy can then go at any pace in little memory. There is a file for each step of
//! idleness, and the longest idle go first. So a target that can't hold all is left with those that are in use.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ahash::{AHashSet, RandomState};
use anyhow::Context;
use bytes::Buf;

use super::dump::{Dump, ListedKey, Walk};
use super::node::Node;
use super::progress::{CopyCounts, Shortfall};
use crate::cache::PrefixSet;

/// A dump of the LRUs is repeated until it finds no key that the earlier ones have missed, or this often.
const MAX_DUMPS: usize = 10;

/// A higher CAS, which only a client can have chosen, is renumbered. Half of a restart file's range leaves
/// room for the new numbers.
const CAS_LIMIT: u64 = crate::snapshot::CAS_LIMIT / 2;

/// The keys that are to be copied, read back one at a time.
pub struct KeyList {
    /// The last is read first.
    files: Vec<BufReader<File>>,
    pub len: u64,
    pub highest_cas: u64,
}

/// A step for each of the first seconds, and then two for each doubling.
fn idleness_step(seconds: u32) -> u32 {
    match seconds.checked_ilog2() {
        Some(doublings @ 2..) => 2 * doublings + (seconds >> (doublings - 1) & 1),
        _ => seconds,
    }
}

fn cannot_write() -> String {
    format!("cannot keep its keys in {}; set TMPDIR", std::env::temp_dir().display())
}

/// A [`KeyList`] that is being written.
struct KeyFiles {
    by_idleness: BTreeMap<u32, BufWriter<File>>,
    len: u64,
    highest_cas: u64,
}

impl KeyFiles {
    /// A folder that can't be written is found here, before the source is put to work.
    fn create() -> io::Result<Self> {
        let by_idleness = BTreeMap::from([(0, BufWriter::new(tempfile::tempfile()?))]);
        Ok(Self { by_idleness, len: 0, highest_cas: 0 })
    }

    fn add(&mut self, ListedKey { key, expiry, cas }: &ListedKey, idle_secs: u32) -> io::Result<()> {
        let out = match self.by_idleness.entry(idleness_step(idle_secs)) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(BufWriter::new(tempfile::tempfile()?)),
        };
        let fields = [&[key.len() as u8][..], &expiry.unwrap_or(0).to_le_bytes(), &cas.to_le_bytes(), key];
        fields.iter().try_for_each(|field| out.write_all(field))?;
        self.len += 1;
        if *cas < CAS_LIMIT {
            self.highest_cas = self.highest_cas.max(*cas);
        }
        Ok(())
    }

    fn finish(self) -> io::Result<KeyList> {
        let reread = |out: BufWriter<File>| {
            let mut file = out.into_inner().map_err(io::IntoInnerError::into_error)?;
            file.rewind().map(|()| BufReader::new(file))
        };
        let files = self.by_idleness.into_values().map(reread).collect::<io::Result<_>>()?;
        Ok(KeyList { files, len: self.len, highest_cas: self.highest_cas })
    }
}

impl KeyList {
    /// Lists the keys that start with any of `prefixes`, or all if there are none.
    pub fn take(source: &mut Node, prefixes: &[OsString], counts: &CopyCounts) -> anyhow::Result<Self> {
        let now = source.time_at(Instant::now());
        let prefixes: PrefixSet = prefixes.iter().map(|prefix| prefix.as_encoded_bytes()).collect();
        let is_wanted = |key: &[u8]| prefixes.is_empty() || prefixes.covers(key);
        let mut files = KeyFiles::create().with_context(cannot_write)?;
        let hasher = RandomState::new();
        let mut seen = AHashSet::new();
        // An item with a higher CAS was stored after the first dump, so finding it doesn't show that a dump missed it.
        let mut highest_old_cas = u64::MAX;
        for number in 1..=MAX_DUMPS {
            let mut dump = Dump::begin(source)?;
            let mut has_found_more = false;
            while let Some((listed, used)) = dump.next_key()? {
                if is_wanted(&listed.key)
                    && (dump.walk == Walk::HashTable || seen.insert(hasher.hash_one(&listed.key)))
                {
                    has_found_more |= listed.cas <= highest_old_cas;
                    files.add(&listed, now.saturating_sub(used)).with_context(cannot_write)?;
                    counts.listed.store(files.len, Relaxed);
                }
            }
            highest_old_cas = highest_old_cas.min(files.highest_cas);
            if dump.walk == Walk::HashTable {
                break;
            } else if !has_found_more {
                counts.note(Shortfall::ListMayBeShort);
                break;
            } else if number == MAX_DUMPS {
                counts.note(Shortfall::ListIsShort);
            }
        }
        files.finish().with_context(cannot_write)
    }

    /// Call it at most `len` times.
    pub fn next_item(&mut self) -> io::Result<ListedKey> {
        while let Some(file) = self.files.last_mut()
            && file.fill_buf()?.is_empty()
        {
            self.files.pop();
        }
        let file = self.files.last_mut().ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut fixed = [0; 13];
        file.read_exact(&mut fixed)?;
        let mut fields = &fixed[..];
        let mut key = vec![0; fields.get_u8().into()];
        let expiry = fields.get_u32_le();
        file.read_exact(&mut key)?;
        Ok(ListedKey { key, expiry: (expiry != 0).then_some(expiry), cas: fields.get_u64_le() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idleness_has_few_steps_and_they_never_fall() {
        let steps: Vec<_> = (0..10).map(idleness_step).collect();
        assert_eq!(steps, [0, 1, 2, 3, 4, 4, 5, 5, 6, 6]);
        assert!((0..100_000).chain([u32::MAX]).map(idleness_step).is_sorted());
        assert_eq!(idleness_step(u32::MAX), 63);
    }
}
