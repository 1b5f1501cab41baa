//! Keeping the list of families up to date, with as few changes as will do. Each costs a family its history.

use std::cmp::Reverse;
use std::sync::Arc;

use super::discovery::patterns_in;
use super::id::{FAMILY_IDS, FamilyId, FamilySet};
use super::key_list::{KeyList, sorted};
use super::matcher::{Families, KeyPattern};

/// A revision looks at so many keys of recent requests, and at as many of stored items.
pub const SAMPLE_KEYS: usize = 1536;

/// A pattern needs this many different keys of the sample, so that showing it gives away none of them.
const KEYS_TO_BEGIN: usize = 16;

/// A family ends when it has had fewer in so many revisions in a row.
const KEYS_TO_STAY: usize = 4;
const MOST_ABSENCES: u8 = 4;

/// When there are too many, a new family takes the place of one that has this many times fewer keys.
const DISPLACES: usize = 4;

struct Known {
    family: FamilyId,
    pattern: KeyPattern,
    /// In the last sample.
    keys: usize,
    absences: u8,
    /// It is a reserve's, and never ends.
    is_pinned: bool,
}

/// A change of the families.
pub struct Revision {
    pub families: Arc<Families>,
    pub ended: FamilySet,
    /// Those that have ended or have lost many keys to others. What was learned of them no longer holds.
    pub changed: FamilySet,
}

/// The families that are known, and how well each is still borne out.
#[derive(Default)]
pub struct FamilyFinder {
    known: Vec<Known>,
    families: Arc<Families>,
}

impl FamilyFinder {
    pub fn families(&self) -> &Arc<Families> {
        &self.families
    }

    /// Starts with a family for each reserve's prefix, and with those that an earlier server had found.
    pub fn restore<'a>(
        &mut self,
        reserves: impl Iterator<Item = &'a [u8]>,
        found: &[KeyPattern],
    ) -> Revision {
        let pinned: Vec<_> =
            reserves.map(|prefix| KeyPattern { prefix: prefix.into(), ..KeyPattern::default() }).collect();
        let found = found.iter().filter(|pattern| !pinned.iter().any(|other| other.looks_like(pattern)));
        let known = |(family, pattern): (_, &KeyPattern)| Known {
            family,
            pattern: pattern.clone(),
            keys: 0,
            absences: 0,
            is_pinned: pinned.contains(pattern),
        };
        let before = self.ids();
        self.known = FamilyId::for_patterns().zip(pinned.iter().chain(found)).map(known).collect();
        self.publish(before, &[])
    }

    /// Fits the families to a sample of keys. Gives nothing if they stay as they are.
    pub fn revise(&mut self, sample: &KeyList) -> Option<Revision> {
        let mut keys = sorted(sample.iter());
        keys.dedup();
        let mut found = patterns_in(&keys, KEYS_TO_BEGIN);
        self.note_absences(&found, &keys);
        let mut has_widened = false;
        found.retain(|(pattern, _)| {
            let Some(known) = self.known.iter_mut().find(|known| known.pattern.looks_like(pattern)) else {
                return true;
            };
            has_widened |= !pattern.is_opaque && std::mem::take(&mut known.pattern.is_opaque);
            false
        });
        found.sort_by_key(|&(_, keys)| Reverse(keys));

        let before = self.ids();
        self.known.retain(|known| known.absences < MOST_ABSENCES);
        // An id isn't reused in the revision that frees it, so that no count is shown under the wrong pattern.
        let mut free = FamilyId::for_patterns().filter(|&family| !before.contains(family));
        self.known.sort_by_key(|known| Reverse((known.is_pinned, known.keys)));
        let mut begun = Vec::new();
        for (pattern, keys) in found {
            match free.next() {
                Some(family) => begun.push(Known { family, pattern, keys, absences: 0, is_pinned: false }),
                None => {
                    _ = self.known.pop_if(|smallest| smallest.keys * DISPLACES <= keys && !smallest.is_pinned)
                }
            }
        }
        self.known.append(&mut begun);
        (has_widened || self.ids() != before).then(|| self.publish(before, &keys))
    }

    fn ids(&self) -> FamilySet {
        self.known.iter().map(|known| known.family).collect()
    }

    fn note_absences(&mut self, found: &[(KeyPattern, usize)], keys: &[&[u8]]) {
        let thinner = std::cell::LazyCell::new(|| patterns_in(keys, KEYS_TO_STAY));
        for known in &mut self.known {
            let keys_in = |patterns: &[(KeyPattern, usize)]| {
                patterns.iter().find(|(pattern, _)| pattern.looks_like(&known.pattern)).map(|&(_, keys)| keys)
            };
            known.keys = keys_in(found).or_else(|| keys_in(&thinner)).unwrap_or(0);
            known.absences = if known.keys == 0 && !known.is_pinned { known.absences + 1 } else { 0 };
        }
    }

    fn publish(&mut self, before: FamilySet, keys: &[&[u8]]) -> Revision {
        let patterns = self.known.iter().map(|known| (known.family, known.pattern.clone()));
        let old = std::mem::replace(&mut self.families, Arc::new(Families::new(patterns.collect())));
        let mut had = [0; FAMILY_IDS];
        let mut lost = [0; FAMILY_IDS];
        for key in keys {
            let family = old.of(key);
            had[family.index()] += 1;
            if self.families.of(key) != family {
                lost[family.index()] += 1;
            }
        }
        let after = self.ids();
        let ended: FamilySet = before.iter().filter(|&family| !after.contains(family)).collect();
        let shrunk = FamilyId::all().filter(|family| lost[family.index()] * 4 > had[family.index()]);
        Revision { families: self.families.clone(), ended, changed: ended.iter().chain(shrunk).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(sizes: impl IntoIterator<Item = (String, usize)>) -> KeyList {
        let mut keys = KeyList::default();
        for (name, size) in sizes {
            (0..size).for_each(|number| keys.push(format!("{name}:{number}").as_bytes()));
        }
        keys
    }

    #[test]
    fn a_family_keeps_its_id_while_it_thins_and_ends_when_it_stays_away() {
        let mut finder = FamilyFinder::default();
        let rows_and_jobs = |jobs| sample([("row".into(), 500), ("job".into(), jobs)]);
        let first = finder.revise(&rows_and_jobs(20)).unwrap();
        assert!(first.changed.contains(FamilyId::REST));
        let [rows, jobs] = [b"row:1", b"job:1"].map(|key| first.families.of(key));

        assert!((0..10).all(|_| finder.revise(&rows_and_jobs(5)).is_none()));
        assert!((1..MOST_ABSENCES).all(|_| finder.revise(&rows_and_jobs(0)).is_none()));
        let last = finder.revise(&rows_and_jobs(0)).unwrap();
        assert_eq!(last.ended.iter().collect::<Vec<_>>(), [jobs]);
        assert_eq!([last.families.of(b"row:1"), last.families.of(b"job:1")], [rows, FamilyId::REST]);
    }

    #[test]
    fn a_flood_gets_a_family_even_when_all_ids_are_taken() {
        let mut finder = FamilyFinder::default();
        let many = || (0..100).map(|number| (format!("kind{number}"), 20));
        finder.revise(&sample(many()));
        assert_eq!(finder.families().patterns().count(), FamilyId::for_patterns().count());
        for _ in 0..2 {
            finder.revise(&sample(many().chain([("flood".into(), 1000)])));
        }
        assert_ne!(finder.families().of(b"flood:1"), FamilyId::REST);
    }
}
