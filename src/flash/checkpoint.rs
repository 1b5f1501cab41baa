//! What a restart needs to go on with a log, and whether it may.

use std::collections::BTreeMap;

use super::budget::WriteHistory;
use super::device::{AlignedBuffer, BLOCK, Device};
use super::format::{self, StopId};
use super::geometry::Geometry;
use super::pages::{PageInfo, PageTable};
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
    /// None in version 1, which kept every page from the floor up, and put them in the slots in turn.
    pub pages: Option<BTreeMap<u64, PageInfo>>,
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
    /// The log's pages, if these devices were closed with this checkpoint.
    pub(super) fn resume(
        &self,
        devices: &[Box<dyn Device>],
        geometry: &Geometry,
    ) -> Result<PageTable, ResumeError> {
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
            None if self.geometry == *geometry => self.page_table().ok_or(ResumeError::Changed),
            None => Err(ResumeError::Changed),
        }
    }

    fn page_table(&self) -> Option<PageTable> {
        let Self { floor, head, geometry, .. } = self;
        let is_sound = floor.is_multiple_of(geometry.page_len)
            && head.is_multiple_of(geometry.segment_len)
            && self.stop_id != StopId::default()
            && *head < 1 << 62
            && head.checked_sub(*floor).is_some_and(|span| span <= geometry.max_span());
        if !is_sound {
            return None;
        }
        let numbers = floor / geometry.page_len..head.div_ceil(geometry.page_len);
        let in_turn = |number: u64| {
            let slot = (number % geometry.slots()) as u32;
            (number, PageInfo { slot, first_record: number * geometry.page_len, classes: ClassIds::ALL })
        };
        let pages = self.pages.clone().unwrap_or_else(|| numbers.clone().map(in_turn).collect());
        let has_head =
            head.is_multiple_of(geometry.page_len) || pages.contains_key(&(head / geometry.page_len));
        let is_placed = |(number, page): (&u64, &PageInfo)| {
            numbers.contains(number) && page.first_record <= number * geometry.page_len
        };
        if has_head && pages.iter().all(is_placed) { PageTable::new(geometry.slots(), pages) } else { None }
    }
}
