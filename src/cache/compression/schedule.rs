//! Which kind of value to train a dictionary for next, if any.
//!
//! A kind is due when it has taken more room than expected: because it is new, or its values have changed.
//! Every kind also comes due now and then, in case a better dictionary could be had.

use super::codec::KindTraffic;
use super::kind::ValueKind;
use crate::cache::table::DictionaryId;

/// The share of their bytes that values are hoped to keep, until training shows what can be had.
const HOPED_RATIO: f32 = 0.1;

/// A ratio may be this much worse than expected by chance.
const TOLERANCE: f32 = 1.15;

/// Recent traffic loses half of its weight while so many bytes are offered.
const HALF_LIFE: f32 = (32 << 20) as f32;

/// How one kind of value has been compressing.
#[derive(Clone, Copy)]
struct KindHistory {
    /// Since its last training.
    plain: usize,
    stored: usize,
    expected_ratio: f32,
    recent: f32,
    dictionary: DictionaryId,
}

/// The history of every kind.
pub struct Schedule([KindHistory; ValueKind::COUNT]);

impl Default for Schedule {
    fn default() -> Self {
        let record =
            KindHistory { plain: 0, stored: 0, expected_ratio: HOPED_RATIO, recent: 0.0, dictionary: 0 };
        Self([record; ValueKind::COUNT])
    }
}

impl Schedule {
    pub fn add(&mut self, traffic: &[KindTraffic; ValueKind::COUNT]) {
        let kept = 0.5f32.powf(traffic.iter().map(|kind| kind.plain).sum::<usize>() as f32 / HALF_LIFE);
        for (record, traffic) in self.0.iter_mut().zip(traffic) {
            record.plain += traffic.plain;
            record.stored += traffic.stored;
            record.recent = record.recent * kept + traffic.plain as f32;
            if traffic.stored < traffic.plain {
                record.dictionary = traffic.dictionary;
            }
        }
    }

    /// The kind that has wasted most, if that is at least `waste` bytes.
    pub fn most_wasteful(&self, waste: usize) -> Option<ValueKind> {
        let waste_of = |kind: &ValueKind| {
            let KindHistory { plain, stored, expected_ratio, .. } = self.0[kind.index()];
            stored.saturating_sub((plain as f32 * expected_ratio * TOLERANCE) as usize)
        };
        ValueKind::all().max_by_key(waste_of).filter(|kind| waste_of(kind) >= waste)
    }

    /// The kind that has had most traffic since its last training, if that is at least `bytes`.
    pub fn longest_untrained(&self, bytes: usize) -> Option<ValueKind> {
        let plain_of = |kind: &ValueKind| self.0[kind.index()].plain;
        ValueKind::all().max_by_key(plain_of).filter(|kind| plain_of(kind) >= bytes)
    }

    /// `ratio` is the best that any dictionary did, if there were values enough to tell.
    pub fn note_training(&mut self, kind: ValueKind, ratio: Option<f32>) {
        let record = &mut self.0[kind.index()];
        record.plain = 0;
        record.stored = 0;
        record.expected_ratio = ratio.unwrap_or(record.expected_ratio);
    }

    /// The recent bytes of one kind, or of all.
    pub fn recent(&self, kind: Option<ValueKind>) -> f32 {
        kind.map_or_else(
            || self.0.iter().map(|record| record.recent).sum(),
            |kind| self.0[kind.index()].recent,
        )
    }

    /// The recent bytes of the kinds that use a dictionary, but for one kind's.
    pub fn demand(&self, dictionary: DictionaryId, except: Option<ValueKind>) -> f32 {
        let others = ValueKind::all().filter(|&kind| Some(kind) != except).map(|kind| self.0[kind.index()]);
        others.filter(|record| record.dictionary == dictionary).map(|record| record.recent).sum()
    }
}
