//! What a restart needs to go on with a log, and whether it may.

use std::collections::BTreeMap;

use super::budget::WriteHistory;
use super::device::Device;
use super::format::{self, FileHeader, StopId};
use super::geometry::{Geometry, Origins};
use super::regions::{RegionInfo, RegionTable};
use crate::cache::ClassIds;

/// The log's state at a clean stop. It is kept in the restart file, and `stop_id` ties the two
/// together. An upgrade hands over the open files themselves, and needs no such tie.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResumeError {
    #[error("no restart file describes it")]
    NoCheckpoint,
    #[error("its files are gone, or ext_wbuf_size, ext_page_size or their sizes call for other pages")]
    Changed,
    /// So clients may have changed any item, and the whole restart file is out of date.
    #[error("a server has used it since the restart file was written")]
    UsedSince,
}

/// Where a log begins.
pub struct LogStart {
    pub(super) geometry: Geometry,
    pub(super) salt: u32,
    pub(super) floor: u64,
    pub(super) head: u64,
    pub(super) regions: RegionTable,
}

impl LogStart {
    pub(super) fn empty(geometry: Geometry, salt: u32) -> Self {
        let regions = RegionTable::new(geometry.places(), BTreeMap::new()).expect("no region is kept");
        Self { geometry, salt, floor: 0, head: 0, regions }
    }
}

impl Checkpoint {
    /// For each device, which of the checkpoint's files its header says that it is.
    pub(super) fn origins_of(&self, devices: &[Box<dyn Device>]) -> Result<Vec<Option<usize>>, ResumeError> {
        let headers: Vec<_> =
            devices.iter().map(|device| format::decode_file_header(&device.read_header().ok()?)).collect();
        let is_own =
            |header: &&FileHeader| header.stop_id == self.stop_id && self.stop_id != StopId::default();
        let origins: Vec<_> = headers.iter().map(|header| header.as_ref().filter(is_own)?.ordinal).collect();
        let has_all = (0..self.geometry.segments.len()).all(|file| origins.contains(&Some(file)));
        // If one of its files is missing, a device with another mark may be that file, used by a later server.
        let is_used_since = !has_all && headers.iter().flatten().any(|header| !is_own(&header));
        if is_used_since { Err(ResumeError::UsedSince) } else { Ok(origins) }
    }

    /// Goes on in the files that `wanted` describes, with the regions that those still have.
    pub(super) fn resume(&self, wanted: &Geometry, origins: &Origins) -> Result<LogStart, ResumeError> {
        let refitted = self.geometry.refit(wanted, origins).filter(|_| origins.iter().any(Option::is_some));
        let (geometry, places) = refitted.ok_or(ResumeError::Changed)?;
        let saved = self.regions(places.len() as u64).ok_or(ResumeError::Changed)?;
        let moved = |(number, region): (u64, RegionInfo)| {
            Some((number, RegionInfo { place: (*places.get(region.place as usize)?)?, ..region }))
        };
        let mut kept: BTreeMap<_, _> = saved.into_iter().filter_map(moved).collect();
        let region_len = geometry.region_len;
        let has_head = kept.contains_key(&(self.head / region_len));
        let head = if has_head { self.head } else { self.head.next_multiple_of(region_len) };
        kept.retain(|number, _| head - number * region_len <= geometry.max_span());
        let floor = kept.keys().next().map_or(head, |oldest| oldest * region_len);
        let regions = RegionTable::new(geometry.places(), kept).ok_or(ResumeError::Changed)?;
        Ok(LogStart { geometry, salt: self.salt, floor, head, regions })
    }

    /// The regions that were kept, or nothing if the checkpoint's numbers make no sense.
    fn regions(&self, places: u64) -> Option<BTreeMap<u64, RegionInfo>> {
        let Self { floor, head, geometry: Geometry { segment_len, region_len, .. }, .. } = *self;
        let is_sound = floor.is_multiple_of(region_len)
            && head.is_multiple_of(segment_len)
            && head < 1 << 62
            && head.checked_sub(floor).is_some_and(|span| span / region_len <= 4 * places);
        let numbers = is_sound.then(|| floor / region_len..head.div_ceil(region_len))?;
        let in_turn = |number: u64| {
            let place = (number % places) as u32;
            (number, RegionInfo { place, first_record: number * region_len, classes: ClassIds::ALL })
        };
        let regions = self.regions.clone().unwrap_or_else(|| numbers.clone().map(in_turn).collect());
        let is_placed = |(number, region): (&u64, &RegionInfo)| {
            numbers.contains(number) && region.first_record <= number * region_len
        };
        regions.iter().all(is_placed).then_some(regions)
    }
}
