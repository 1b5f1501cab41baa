//! All that the learner tells the shards.

use super::cells::{self, Cell};
use super::grid;
use super::observations::FamilyEvidence;
use super::protection::Protection;
use super::scores::Scores;
use super::shadow::ShadowAges;
use super::sizing::Cutoffs;
use crate::cache::families::{FAMILY_IDS, FamilyId};

/// It never changes: each epoch makes a new one, which all shards share. The default is plain LRU.
#[derive(Default)]
pub struct Policy {
    pub scores: Scores,
    pub protection: Protection,
    pub shadow: ShadowAges,
    /// The samples judge each read by these two.
    pub(super) cutoffs: Cutoffs,
    pub(super) least_kept: LeastKept,
}

/// The score and the age of the first items that don't fit.
#[derive(Clone, Copy, Default)]
struct Boundary {
    score: f32,
    age: f32,
}

/// For each family, where the scores would stop keeping its items if it weren't protected.
pub struct LeastKept([Boundary; FAMILY_IDS]);

impl Default for LeastKept {
    fn default() -> Self {
        Self([Boundary::default(); FAMILY_IDS])
    }
}

impl LeastKept {
    /// Takes the cells best first.
    pub fn new(
        cells: &[Cell],
        capacity: f32,
        protection: &Protection,
        evidence: &[FamilyEvidence; FAMILY_IDS],
    ) -> Self {
        /// Releasing less of the protected bytes than this changes nothing that matters.
        const NOTABLE_SHARE: f32 = 0.02;
        let ages = protection.ages;
        // The cells don't say whose their protected bytes are, so each family is taken to have its share of all.
        let releasing = |share: f32| {
            let kept = |cell: &Cell| ages.bytes_granted(cell) + ages.bytes_for_families(cell) * (1.0 - share);
            let (contested, room) = cells::set_aside(cells, capacity, kept);
            let boundary = |cell: &Cell| Boundary { score: cell.score, age: grid::middle(cell.age) };
            cells::margin(&contested, room).map(boundary).unwrap_or_default()
        };
        let protected_bytes = |family: FamilyId| {
            if protection.covers(family) { evidence[family.index()].young } else { 0.0 }
        };
        let total: f32 = FamilyId::all().map(protected_bytes).sum();
        let as_it_is = releasing(0.0);
        Self(std::array::from_fn(|index| match protected_bytes(FamilyId::from_index(index)) / total {
            share if share >= NOTABLE_SHARE => releasing(share),
            _ => as_it_is,
        }))
    }

    /// Of the items whose scores are about that of the boundary, the younger stay.
    pub fn keeps(&self, family: FamilyId, score: f32, age: u64) -> bool {
        const ABOUT: f32 = 1.1;
        let boundary = self.0[family.index()];
        score > boundary.score * ABOUT || score * ABOUT > boundary.score && (age as f32) < boundary.age
    }
}
