//! What the learner has found, for statistics, which mustn't wait for its epoch to end.

use std::sync::Arc;

use crate::cache::families::{FAMILY_IDS, Families};
use crate::cache::learning::{Protection, Sizing};

/// What one family has in RAM.
#[derive(Clone, Copy, Default)]
pub struct Holding {
    pub items: f64,
    pub bytes: f64,
    /// Of its items.
    pub written: f64,
}

/// One key of the sample of flash, and what it stands for.
pub struct FlashPick {
    pub key: Box<[u8]>,
    pub items: f64,
    pub bytes: f64,
}

/// The learner's findings and its pages, as of its last epoch.
#[derive(Clone)]
pub struct PolicyReport {
    pub sizing: Sizing,
    pub pages: usize,
    pub protection: Protection,
    pub families: Arc<Families>,
    pub holdings: [Holding; FAMILY_IDS],
    pub on_flash: Arc<Vec<FlashPick>>,
}

impl Default for PolicyReport {
    fn default() -> Self {
        let (sizing, protection, families, on_flash) = Default::default();
        Self { sizing, pages: 0, protection, families, on_flash, holdings: [Holding::default(); FAMILY_IDS] }
    }
}
