//! How long the items that a start has loaded may live. Clients may have changed any of them elsewhere while the server
//! was away, and only the operator knows which keys never change.
//!
//! A limit gives each key a *deadline*. An item in RAM is held to it as it is imported, and is marked, so that only a
//! whole new value can outlive it. The flash index has no keys, so an entry is held to it whenever its key is known.

use super::table::layout::Metadata;
use super::{Expiry, Now, PrefixSet};
use crate::checksum::checksum;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RestartLimit {
    /// When the items were loaded, by the server's clock, and the most seconds that they then had.
    pub start: u32,
    pub ttl: u32,
    /// It doesn't apply to these.
    pub keeps: PrefixSet,
    /// The records on flash that were loaded lie before this position.
    pub before: u64,
}

impl RestartLimit {
    /// Deadlines are spread evenly, so that the misses are too.
    fn deadline(&self, key: &[u8]) -> Option<Expiry> {
        let seconds = ((u64::from(checksum(0, key)) * u64::from(self.ttl)) >> 32) + u64::from(self.ttl > 0);
        (!self.keeps.covers(key)).then(|| Expiry(self.start).shifted(seconds as i64))
    }

    /// For an item that is being loaded.
    pub fn apply(&self, key: &[u8], meta: Metadata) -> Metadata {
        let limited =
            |deadline: Expiry| Metadata { expiry: meta.expiry.min(deadline), is_limited: true, ..meta };
        self.deadline(key).map_or(meta, limited)
    }

    fn has_run_out(&self, now: Now) -> bool {
        Expiry(self.start).shifted(self.ttl.into()).has_passed(now)
    }
}

/// The limits that may still apply to some item, oldest first. They outlast upgrades and further restarts.
#[derive(Clone, Debug, Default)]
pub struct RestartLimits(pub Vec<RestartLimit>);

impl RestartLimits {
    /// What becomes of a new expiry for an item that keeps its value.
    #[inline]
    pub(super) fn extended(&self, key: &[u8], old: &Metadata, wanted: Expiry) -> Expiry {
        if !old.is_limited {
            return wanted;
        }
        // A deadline before the item's present expiry never applied to it, so only the others count.
        self.0
            .iter()
            .filter_map(|limit| limit.deadline(key))
            .filter(|&at| at >= old.expiry)
            .fold(wanted, Expiry::min)
    }

    /// The latest expiry for a record at this position.
    pub(super) fn on_flash(&self, key: &[u8], position: u64) -> Expiry {
        let limits = self.0.iter().filter(|limit| position < limit.before);
        limits.filter_map(|limit| limit.deadline(key)).fold(Expiry::NEVER, Expiry::min)
    }

    /// Forgets those that can no longer apply. The flash log has no records before `floor`.
    pub fn prune(&mut self, floor: u64, now: Now) {
        let all = std::mem::take(&mut self.0);
        for (at, limit) in all.iter().enumerate() {
            let covers = |later: &RestartLimit| later.has_run_out(now) && later.keeps == limit.keeps;
            let hides_records = floor < limit.before && !all[at + 1..].iter().any(covers);
            self.0.extend((hides_records || !limit.has_run_out(now)).then(|| limit.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(start: u32, ttl: u32, keeps: &[&str], before: u64) -> RestartLimit {
        RestartLimit { start, ttl, keeps: keeps.iter().collect(), before }
    }

    #[test]
    fn deadlines_are_spread_evenly_over_the_ttl() {
        let mut counts = [0_u32; 12];
        for number in 0..10_000 {
            let deadline = limit(100, 10, &[], 0).deadline(format!("row:{number}").as_bytes()).unwrap();
            counts[deadline.0 as usize - 100] += 1;
        }
        assert!(counts[0] + counts[11] == 0 && counts[1..11].iter().all(|count| count.abs_diff(1000) < 100));
        assert_eq!(limit(100, 0, &[], 0).deadline(b"row"), Some(Expiry(100)));
        assert_eq!(limit(100, 0, &["r"], 0).deadline(b"row"), None);
    }

    #[test]
    fn a_limit_is_forgotten_only_when_it_applies_to_nothing() {
        let all =
            [limit(0, 10, &["a"], 50), limit(20, 10, &[], 60), limit(40, 10, &[], 70), limit(95, 10, &[], 0)];
        let left = |floor| {
            let mut limits = RestartLimits(all.to_vec());
            limits.prune(floor, Now::from_millis(100_000));
            limits.0.iter().map(|limit| limit.start).collect::<Vec<_>>()
        };
        assert_eq!([0, 50, 70].map(left), [vec![0, 40, 95], vec![40, 95], vec![95]]);
    }
}
