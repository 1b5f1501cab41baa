//! An item on its way from the source to the target.

/// All that the protocols can tell of an item.
pub struct CopiedItem {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub flags: u32,
    /// The seconds that it has left, if it expires.
    pub ttl: Option<u32>,
    pub cas: u64,
}
