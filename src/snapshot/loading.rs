//! What the loads of a stream and of an image have in common.

use std::io;
use std::ops::Range;

use super::format::RestartRecord;
use crate::cache::{Cache, Now, PrefixSet, RestartLimit};

/// The new cache's flash tier.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FlashState {
    Absent,
    Empty,
    /// Its log goes on from [`super::RestartReader::checkpoint`].
    Resumed,
}

impl FlashState {
    /// Given whether its log has been resumed, if it has one.
    pub fn of(is_resumed: Option<bool>) -> Self {
        is_resumed.map_or(Self::Absent, |is_resumed| if is_resumed { Self::Resumed } else { Self::Empty })
    }
}

/// Puts a read's failure in an operator's words.
pub(super) fn explain(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "it is cut short".into(),
        io::ErrorKind::InvalidData => "it is damaged".into(),
        _ => format!("it can't be read: {error}"),
    }
}

/// What a load goes by.
pub(super) struct Loading<'a> {
    pub cache: &'a Cache,
    /// The positions of the flash log that have come through.
    pub log: Range<u64>,
    /// What this start holds the items to.
    pub limit: Option<&'a RestartLimit>,
    pub shift: i64,
    pub now: Now,
    /// The unexpired items that have been stored one by one, or would have been if they had fitted.
    pub offered: u64,
}

impl Loading<'_> {
    /// Takes in one of the records that come before the items. It passes over any other.
    pub fn import(&self, record: RestartRecord) {
        match record {
            RestartRecord::Dictionary(mut saved) => {
                saved.last_on_flash.take_if(|position| !self.log.contains(position));
                self.cache.compression.import_dictionary(saved, self.now);
            }
            RestartRecord::LastDictionaryId(id) => self.cache.compression.import_last_dictionary_id(id),
            RestartRecord::DeletedPrefix(deleted) if !self.log.is_empty() => {
                self.cache.images.import_deleted_prefix(deleted)
            }
            RestartRecord::UnfinishedDeletion(prefix) => {
                _ = self.cache.deletions.begin_deleting(&PrefixSet::from_iter([prefix]))
            }
            _ => {}
        }
    }
}
