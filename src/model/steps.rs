//! What can happen next.

use proptest::prelude::*;

use crate::cache::Mode;

/// Which CAS a command names.
#[derive(Clone, Copy, Debug)]
pub enum Condition {
    None,
    Current,
    Wrong,
}

#[derive(Clone, Debug)]
pub enum Step {
    Fetch {
        key: u8,
        touch: Option<i64>,
        leases: bool,
    },
    Store {
        key: u8,
        mode: Mode,
        len: usize,
        exptime: i64,
        condition: Condition,
    },
    StoreNumber {
        key: u8,
        number: u64,
    },
    Delete {
        key: u8,
        invalidates: bool,
        condition: Condition,
    },
    Increment {
        key: u8,
        delta: u64,
    },
    /// Other keys, to use up room.
    Fill {
        bytes: usize,
        len: usize,
        exptime: i64,
    },
    Flush {
        delay: i64,
    },
    DeletePrefix {
        key: u8,
    },
    Pass {
        millis: u64,
    },
    Maintain,
    Crawl,
    ScanAll,
    SetLimit {
        percent: usize,
    },
    /// A client starts to read a value, and finishes much later.
    Pin {
        key: u8,
    },
    Unpin,
    AbandonUpload {
        len: usize,
    },
    /// The same for the disk. Its bytes are taken at the start or at the end.
    BeginRead {
        key: u8,
        reads_now: bool,
    },
    FinishRead,
    /// The disk takes no writes until this.
    DiskCatchesUp,
    /// The compactor gets so far, and may be left in the middle of a region.
    Compact {
        steps: usize,
    },
    /// A key goes to flash with one value and then another, and is read after both regions were compacted.
    Supersede,
    Restart {
        shards: usize,
        percent: usize,
        truncates: bool,
    },
}

impl Step {
    /// The key that it may change.
    pub fn key(&self) -> Option<u8> {
        match *self {
            Self::Fetch { key, .. }
            | Self::Store { key, .. }
            | Self::StoreNumber { key, .. }
            | Self::Delete { key, .. }
            | Self::Increment { key, .. }
            | Self::DeletePrefix { key } => Some(key),
            _ => None,
        }
    }
}

pub const KEYS: u8 = 24;

/// Lengths in every kind of layout, and on both sides of each boundary between them.
fn value_len() -> impl Strategy<Value = usize> {
    let boundaries = prop::sample::select(&[2040usize, 4088, 8184, 14_312, 16_384, 32_768][..]);
    prop_oneof![4 => 0..300usize, 2 => 0..20_000usize, 1 => 0..120_000usize, 2 => (boundaries, 0..3usize).prop_map(|(len, step)| len + step - 1)]
}

pub fn step(restarts: bool) -> impl Strategy<Value = Step> {
    let key = || 0..KEYS;
    let exptime = || prop::sample::select(&[0i64, 0, 0, 0, 600, 600, 8, 2, -1][..]);
    let condition = || {
        prop::sample::select(
            &[Condition::None, Condition::None, Condition::None, Condition::Current, Condition::Wrong][..],
        )
    };
    let mode = prop::sample::select(
        &[Mode::Set, Mode::Set, Mode::Set, Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend][..],
    );
    let restart =
        (0..3u32, 60..150usize, prop::bool::weighted(0.2)).prop_map(move |(power, percent, truncates)| {
            if restarts { Step::Restart { shards: 1 << power, percent, truncates } } else { Step::Maintain }
        });
    prop_oneof![
        120 => (key(), prop::option::weighted(0.2, exptime()), any::<bool>()).prop_map(|(key, touch, leases)| Step::Fetch { key, touch, leases }),
        140 => (key(), mode, value_len(), exptime(), condition()).prop_map(|(key, mode, len, exptime, condition)| Step::Store { key, mode, len, exptime, condition }),
        15 => (key(), any::<u64>()).prop_map(|(key, number)| Step::StoreNumber { key, number }),
        20 => (key(), any::<bool>(), condition()).prop_map(|(key, invalidates, condition)| Step::Delete { key, invalidates, condition }),
        20 => (key(), any::<u64>()).prop_map(|(key, delta)| Step::Increment { key, delta }),
        30 => (0..1_500_000usize, prop_oneof![1 => 0..60usize, 4 => value_len()], exptime()).prop_map(|(bytes, len, exptime)| Step::Fill { bytes, len, exptime }),
        2 => (0..4i64).prop_map(|delay| Step::Flush { delay }),
        3 => key().prop_map(|key| Step::DeletePrefix { key }),
        20 => (0..2500u64).prop_map(|millis| Step::Pass { millis }),
        15 => Just(Step::Maintain),
        8 => Just(Step::Crawl),
        3 => Just(Step::ScanAll),
        3 => (70..200usize).prop_map(|percent| Step::SetLimit { percent }),
        10 => key().prop_map(|key| Step::Pin { key }),
        8 => Just(Step::Unpin),
        3 => (16_384..100_000usize).prop_map(|len| Step::AbandonUpload { len }),
        25 => (key(), any::<bool>()).prop_map(|(key, reads_now)| Step::BeginRead { key, reads_now }),
        10 => Just(Step::FinishRead),
        10 => Just(Step::DiskCatchesUp),
        30 => (1..40usize).prop_map(|steps| Step::Compact { steps }),
        2 => Just(Step::Supersede),
        3 => restart,
    ]
}
