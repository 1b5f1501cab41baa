//! What a restart needs to go on with a log, and whether it may.

use std::collections::BTreeMap;

use super::budget::WriteHistory;
use super::device::{AlignedBuffer, BLOCK, Device};
use super::format::{self, StopId};
use super::geometry::Geometry;
use super::regions::{RegionInfo, RegionTable};
use crate::cache::ClassIds;

/// The log's state at a clean stop. It is kept in the restart file, and `stop_id` ties the two
/// together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub stop_id: StopId,
    pub salt: u32,
    pub floor: u64,
    pub head: u64,
    pub geometry: Geometry,
    /// None in version 1, which kept every region from the floor up, and put them in the places in turn.
    pub regions: Option<BTreeMap<u64, RegionInfo>>,
    pub writes: WriteHistory,
}

/// Why a log doesn't go on from where it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum ResumeError {
    #[error("no restart file describes it")]
    NoCheckpoint,
    #[error("its files, or ext_path, ext_wbuf_size or ext_page_size, have changed")]
    Changed,
    /// So clients may have changed any item, and the whole restart file is out of date.
    #[error("a server has used it since the restart file was written")]
    UsedSince,
}

impl Checkpoint {
    /// The log's regions, if these devices were closed with this checkpoint.
    pub(super) fn resume(
        &self,
        devices: &[Box<dyn Device>],
        geometry: &Geometry,
    ) -> Result<RegionTable, ResumeError> {
        let fault = |(ordinal, device): (usize, &dyn Device)| {
            let mut header = AlignedBuffer::aligned(BLOCK);
            let is_read = device.read(&mut header, 0).is_ok();
            match format::decode_file_header(&header).filter(|_| is_read) {
                Some(header) if header.stop_id != self.stop_id => Some(ResumeError::UsedSince),
                Some(header) if header.ordinal == Some(ordinal) => None,
                _ => Some(ResumeError::Changed),
            }
        };
        match devices.iter().map(Box::as_ref).enumerate().filter_map(fault).max() {
            Some(reason) => Err(reason),
            None if self.geometry == *geometry => self.region_table().ok_or(ResumeError::Changed),
            None => Err(ResumeError::Changed),
        }
    }

    fn region_table(&self) -> Option<RegionTable> {
        let Self { floor, head, geometry, .. } = self;
        let is_sound = floor.is_multiple_of(geometry.region_len)
            && head.is_multiple_of(geometry.segment_len)
            && self.stop_id != StopId::default()
            && *head < 1 << 62
            && head.checked_sub(*floor).is_some_and(|span| span <= geometry.max_span());
        if !is_sound {
            return None;
        }
        let numbers = floor / geometry.region_len..head.div_ceil(geometry.region_len);
        let in_turn = |number: u64| {
            let place = (number % geometry.places()) as u32;
            (number, RegionInfo { place, first_record: number * geometry.region_len, classes: ClassIds::ALL })
        };
        let regions = self.regions.clone().unwrap_or_else(|| numbers.clone().map(in_turn).collect());
        let has_head =
            head.is_multiple_of(geometry.region_len) || regions.contains_key(&(head / geometry.region_len));
        let is_placed = |(number, region): (&u64, &RegionInfo)| {
            numbers.contains(number) && region.first_record <= number * geometry.region_len
        };
        if has_head && regions.iter().all(is_placed) {
            RegionTable::new(geometry.places(), regions)
        } else {
            None
        }
    }
}
