//! Finding the families, and estimating what each holds. The learner does both between its epochs.

use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::report::{Holding, PolicyReport};
use crate::cache::Now;
use crate::cache::families::{FAMILY_IDS, FamilyFinder, KeyList, KeyPattern, Revision, SAMPLE_KEYS};
use crate::cache::learning::Learner;
use crate::cache::origin::Origin;
use crate::cache::shard_set::ShardSet;
use crate::cache::table::{Census, Item};

/// Revisions and censuses come at the shortest interval after a notable change, and otherwise at the longest. For a
/// revision `NOTABLE_CHANGE` is a share of a turnover, and for a census a share of the stored bytes.
const SHORTEST_INTERVAL_MILLIS: u64 = 1000;
const NOTABLE_CHANGE: f32 = 1.0 / 256.0;
const LONGEST_INTERVAL_MILLIS: u64 = 5000;

/// The families are revised sooner if this many turnovers have passed. A flood then gets a family of its own before it
/// can cost the other keys that match no pattern their protection.
const TURNOVERS_PER_REVISION: f32 = 0.5;

/// A family with a twentieth of the cache gets 800 of these or more, so a tenth is three standard errors.
const CENSUS_PICKS: usize = 32 << 10;

type Holdings = [Holding; FAMILY_IDS];

/// What is carried from one sample to the next. Times are in Unix milliseconds.
pub struct FamilySampler {
    shards: Arc<ShardSet>,
    report: Arc<Mutex<PolicyReport>>,
    finder: FamilyFinder,
    rng: Rng,
    /// When it last looked whether anything was due.
    checked_at: u64,
    /// The last revision, and the turnovers since.
    revised_at: u64,
    turnovers: f32,
    /// The last census, and the bytes of new items since. It has no contents if the families have changed.
    counted_at: u64,
    contents: Option<Contents>,
    new_bytes: u64,
    /// Each family's share of the bytes in that census, and whether a revision's smaller sample has disagreed since.
    shares: [f64; FAMILY_IDS],
    has_shifted: bool,
    /// Whether new items have come since it last looked.
    is_busy: bool,
}

/// Enough to tell that items have come or gone.
#[derive(Clone, Copy, Default, PartialEq)]
struct Contents {
    stores: u64,
    items: usize,
    bytes: u64,
}

impl FamilySampler {
    pub fn new(shards: Arc<ShardSet>, report: Arc<Mutex<PolicyReport>>) -> Self {
        Self {
            shards,
            report,
            finder: FamilyFinder::default(),
            rng: Rng::with_seed(0),
            checked_at: 0,
            revised_at: 0,
            turnovers: 0.0,
            counted_at: 0,
            contents: Some(Contents::default()),
            new_bytes: 0,
            shares: [0.0; FAMILY_IDS],
            has_shifted: false,
            is_busy: false,
        }
    }

    /// The learner takes an epoch, with this much traffic in it.
    pub fn note_epoch(&mut self, turnovers: f32, new_bytes: u64) {
        self.turnovers += turnovers;
        self.new_bytes += new_bytes;
        self.is_busy |= new_bytes > 0;
    }

    fn is_revision_due(&self, now: Now) -> bool {
        let interval =
            if self.turnovers >= NOTABLE_CHANGE { SHORTEST_INTERVAL_MILLIS } else { LONGEST_INTERVAL_MILLIS };
        self.turnovers > 0.0 && now.millis >= self.revised_at + interval
    }

    /// A full cache in steady traffic replaces its items with like ones, which is worth no census each second.
    fn is_census_due(&self, contents: Contents, now: Now) -> bool {
        let Some(old) = self.contents else { return true };
        let is_notable = |bytes: u64| bytes as f32 >= old.bytes as f32 * NOTABLE_CHANGE;
        let is_steady = self.is_busy && !self.has_shifted;
        contents != old
            && (now.millis >= self.counted_at + LONGEST_INTERVAL_MILLIS
                || is_notable(contents.bytes.abs_diff(old.bytes))
                || is_notable(self.new_bytes) && !is_steady)
    }

    fn compare_with_census(&mut self, sample: &Holdings) {
        let is_off = |(sampled, counted): (f64, f64)| {
            let variance = sampled.max(counted) * (1.0 - sampled.min(counted)) / (SAMPLE_KEYS / 2) as f64;
            (sampled - counted).abs() > 2.5 * variance.sqrt()
        };
        self.has_shifted |= shares_of(sample).into_iter().zip(self.shares).any(is_off);
    }

    /// Does what is due. A cache that nobody uses has nothing due.
    pub fn step(&mut self, learner: &mut Learner, now: Now) {
        if now.millis >= self.checked_at + SHORTEST_INTERVAL_MILLIS {
            self.checked_at = now.millis;
            let contents = self.contents(now);
            if self.is_revision_due(now) || self.is_census_due(contents, now) {
                self.revise_families(learner, now);
            }
            if self.is_census_due(contents, now) {
                self.take_census(contents, now);
            }
            self.is_busy = false;
        } else if self.turnovers >= TURNOVERS_PER_REVISION {
            self.revise_families(learner, now);
        }
    }

    fn contents(&self, now: Now) -> Contents {
        let mut contents = Contents::default();
        for shard in self.shards.each_shard(now) {
            contents.stores += shard.events.total_items;
            contents.items += shard.table.len();
            contents.bytes += shard.table.totals().all_bytes();
        }
        contents
    }

    fn revise_families(&mut self, learner: &mut Learner, now: Now) {
        self.revised_at = now.millis;
        self.turnovers = 0.0;
        let mut keys = KeyList::default();
        for shard in self.shards.each_shard(now) {
            shard.tally.recent_keys().for_each(|key| keys.push(key));
        }
        // A family lasts while it has items on flash.
        let on_flash = self.report.lock().on_flash.clone();
        on_flash.iter().for_each(|pick| keys.push(&pick.key));
        let sample = self.sample_items(SAMPLE_KEYS, now, |key| keys.push(key));
        self.compare_with_census(&sample);
        if let Some(revision) = self.finder.revise(&keys) {
            self.contents = None;
            self.publish_families(revision, learner, now);
        }
    }

    pub fn restore(&mut self, patterns: &[KeyPattern], learner: &mut Learner, now: Now) {
        let revision = self.finder.restore(self.shards.context.reserves.prefixes(), patterns);
        self.publish_families(revision, learner, now);
    }

    fn publish_families(&self, revision: Revision, learner: &mut Learner, now: Now) {
        for mut shard in self.shards.each_shard(now) {
            shard.tally.revise(&revision);
            shard.table.set_prefixes(revision.families.prefixes());
            if let Some(sample) = &mut shard.tracker.sample {
                sample.forget_families(revision.changed);
            }
        }
        learner.verdicts.forget(revision.changed);
        let mut report = self.report.lock();
        for family in revision.ended.iter() {
            report.holdings[family.index()] = Holding::default();
        }
        report.families = revision.families;
    }

    fn take_census(&mut self, contents: Contents, now: Now) {
        self.counted_at = now.millis;
        self.contents = Some(contents);
        self.new_bytes = 0;
        self.has_shifted = false;
        let holdings = self.sample_items(CENSUS_PICKS, now, |_| {});
        self.shares = shares_of(&holdings);
        self.report.lock().holdings = holdings;
    }

    /// Estimates what each family holds from about so many items, whose keys `visit` is shown.
    fn sample_items(&mut self, picks: usize, now: Now, mut visit: impl FnMut(&[u8])) -> Holdings {
        let families = self.finder.families();
        let mut holdings = [Holding::default(); FAMILY_IDS];
        let tuning = self.shards.context.options.tuning;
        visit_sample(&self.shards, picks, &mut self.rng, now, |item, weight| {
            let key = item.key();
            let holding = &mut holdings[families.of(&key).index()];
            holding.items += weight;
            holding.bytes += weight * item.size() as f64;
            holding.written += if tuning.origin_of(item.queue()) == Origin::Written { weight } else { 0.0 };
            visit(&key);
        });
        holdings
    }
}

fn shares_of(holdings: &Holdings) -> [f64; FAMILY_IDS] {
    let total: f64 = holdings.iter().map(|holding| holding.bytes).sum();
    holdings.map(|holding| holding.bytes / total.max(1.0))
}

/// Shows `visit` about so many items, each with how many it stands for.
pub fn visit_sample(
    shards: &ShardSet,
    picks: usize,
    rng: &mut Rng,
    now: Now,
    mut visit: impl FnMut(Item, f64),
) {
    let picks = picks.div_ceil(shards.count());
    for mut shard in shards.each_shard(now) {
        let mut census = Census::new(&shard.table, picks, rng.fork());
        while census.step(&shard.table, &mut visit) {
            shard.yield_to_waiters();
        }
    }
}
