//! Faults that a test can put back, on its own thread, to show that they would be caught.

use std::cell::Cell;

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// The compactor takes any record of a key for its current one.
    MovesOldRecord,
    /// A request that has pages in flight waits, without a limit, for those of other uploads.
    WaitsForUploads,
    /// A read from flash that times out is taken for a damaged record.
    ForgetsUnreadItem,
    /// `ext_item_size` goes by the compressed size.
    ComparesStoredSize,
    /// The records that `delete_prefix` hides stay counted as live.
    KeepsHiddenRecords,
}

thread_local! {
    static PLANTED: Cell<Option<Fault>> = const { Cell::new(None) };
}

impl Fault {
    pub fn plant(self) {
        PLANTED.set(Some(self));
    }

    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }
}
