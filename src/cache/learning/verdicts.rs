//! Which families are protected. Each is, until it has shown that it doesn't need to be:
//!
//! - A *small* one is cheap to keep, and too thin to learn from.
//! - A *new* one, or a sudden burst from an old one, hasn't had the time to be read.
//! - A *losing* one would get fewer of its reads from the scores than from LRU. That is judged by what the scores
//!   would keep and not by real hits, or protecting a family would take away the reason to.

use super::observations::FamilyEvidence;
use crate::cache::families::{FAMILY_IDS, FamilyId, FamilySet};

/// The smallest families are small, as long as together they would take this share of the memory under LRU.
const SMALL_SHARE: f32 = 0.2;

/// A key is *old* once it has expired or reached the LRU age. A family is new while its old keys weigh less than
/// `NEW_SHARE` of its young ones. Few keys are old in a cache that has only just filled, so the share is then scaled
/// down, as far as `LEAST_OLD`.
const NEW_SHARE: f32 = 0.5;
const LEAST_OLD: f32 = 1.0 / 16.0;

/// As a share of a family's gets. It is half of the 0.02 that is promised, and the other half is for chance.
const TOLERATED_LOSS: f32 = 0.01;

/// In turnovers. Reads lose half of their weight in this time, unless fewer than so many have been sampled since.
const READS_HALF_LIFE: f32 = 0.25;
const READS_REMEMBERED: f32 = 200.0;
const EXPIRED_HALF_LIFE: f32 = 1.0;

/// A family stays losing for so many turnovers after the evidence has changed, so that it can't flap. One that has
/// no sampled reads at all gives no evidence, and waits longer.
const HOLD: f32 = 2.0;
const LONGEST_SILENCE: f32 = 16.0;

/// What is remembered of one family.
#[derive(Clone, Copy, Default)]
struct Record {
    expired: f32,
    gets: f32,
    lost: f32,
    /// In turnovers: since its last sampled read, and until it stops being held.
    silence: f32,
    held_for: f32,
}

impl Record {
    fn add(&mut self, evidence: &FamilyEvidence, turnovers: f32) {
        self.expired = self.expired * 0.5f32.powf(turnovers / EXPIRED_HALF_LIFE) + evidence.expired;
        let kept =
            0.5f32.powf(f32::min(turnovers / READS_HALF_LIFE, evidence.sampled_reads / READS_REMEMBERED));
        self.gets = self.gets * kept + evidence.gets;
        self.lost = self.lost * kept + evidence.lost;
        self.silence = if evidence.sampled_reads > 0.0 { 0.0 } else { self.silence + turnovers };
        let is_losing = self.lost > self.gets * TOLERATED_LOSS && self.silence < LONGEST_SILENCE;
        self.held_for = if is_losing { HOLD } else { (self.held_for - turnovers).max(0.0) };
    }
}

/// A record for each family.
pub struct Verdicts([Record; FAMILY_IDS]);

impl Default for Verdicts {
    fn default() -> Self {
        Self([Record::default(); FAMILY_IDS])
    }
}

impl Verdicts {
    pub fn forget(&mut self, families: FamilySet) {
        for family in families.iter() {
            self.0[family.index()] = Record::default();
        }
    }

    /// Adds an epoch, and returns the families that need no protection.
    pub fn judge(
        &mut self,
        evidence: &[FamilyEvidence; FAMILY_IDS],
        turnovers: f32,
        capacity: f32,
    ) -> FamilySet {
        for (record, evidence) in self.0.iter_mut().zip(evidence) {
            record.add(evidence, turnovers);
        }
        let young = |family: FamilyId| evidence[family.index()].young;
        let mut by_size: Vec<_> = FamilyId::all().filter(|&family| family != FamilyId::FORGOTTEN).collect();
        by_size.sort_by(|&a, &b| young(a).total_cmp(&young(b)));
        let mut together = 0.0;
        let large = by_size.into_iter().skip_while(|&family| {
            together += young(family);
            together < capacity * SMALL_SHARE
        });
        let old = |family: FamilyId| evidence[family.index()].old + self.0[family.index()].expired;
        let usual = FamilyId::all().map(old).sum::<f32>() / capacity;
        let has_proved_itself = |&family: &FamilyId| {
            let is_new = old(family) < young(family) * (usual.min(1.0) * NEW_SHARE).max(LEAST_OLD);
            !is_new && self.0[family.index()].held_for == 0.0
        };
        large.filter(has_proved_itself).collect()
    }
}
