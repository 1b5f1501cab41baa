//! The four operations that every protocol's commands come down to, and their results.

use super::class_id::ClassId;
use super::memory::Shortage;
use super::table::Item;
use super::table::flash_entry::FlashEntry;
use super::table::layout::Metadata;
use super::table::queues::Queue;
use super::time::Expiry;

/// A read of one item: `get`, `gat`, `touch` or `mg`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fetch {
    pub wants_value: bool,
    /// Counts as a use of the item.
    pub bumps: bool,
    pub touch: Option<Expiry>,
    /// Only for clients that can be told that they have won the right to refresh the item.
    pub lease: Option<Lease>,
}

impl Fetch {
    pub const GET: Self = Self { wants_value: true, bumps: true, touch: None, lease: None };

    /// What it makes of an item. `touch` is the expiry that it gives the item.
    #[inline(always)]
    pub(super) fn hit(&self, meta: Metadata, len: usize, touch: Option<Expiry>, uses_cas: bool) -> Hit {
        let mut hit = Hit {
            meta,
            len,
            expiry: touch.unwrap_or(meta.expiry),
            won: false,
            sends_value: self.wants_value,
        };
        if let Some(lease) = &self.lease {
            let expiry = if lease.judges_touched { hit.expiry } else { meta.expiry };
            let is_expiring = lease.if_expires_before.is_some_and(|time| expiry < time);
            hit.won = !meta.marks.won && !lease.never_wins && (meta.marks.stale || is_expiring);
            hit.sends_value &= !(uses_cas && lease.held_cas == Some(meta.cas));
        }
        hit
    }
}

/// The first client to see a stale item always wins it. These are the other ways.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lease {
    /// Wins a miss, by storing an empty item with this expiry.
    pub create: Option<Expiry>,
    /// The CAS for that item.
    pub new_cas: Option<u64>,
    /// Wins an item that expires before this.
    pub if_expires_before: Option<Expiry>,
    /// That goes by the expiry that the fetch's own touch gives it.
    pub judges_touched: bool,
    /// The client holds this version, and needs the value only if it has changed.
    pub held_cas: Option<u64>,
    /// The client can't store a fresh value, so a stale item is left for one that can.
    pub never_wins: bool,
}

/// All that the reply to a fetch says of its item, but for the value.
#[derive(Clone, Copy)]
pub struct Hit {
    /// As it was before this fetch.
    pub meta: Metadata,
    /// That of the value that a client gets.
    pub len: usize,
    /// As it is after.
    pub expiry: Expiry,
    pub won: bool,
    pub sends_value: bool,
}

/// What a fetch came to, for the statistics. The reply is made from the [`Hit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Hit {
        class: ClassId,
        queue: Queue,
        value_len: u32,
    },
    /// A miss that stored an empty item, and was then answered as a hit.
    Created(Miss),
    Miss(Miss),
}

impl Found {
    #[inline(always)]
    pub(super) fn of(item: &Item) -> Self {
        #[inline(never)]
        fn of_compressed(item: Item) -> (ClassId, usize) {
            (item.plain_class_and_size().0, item.plain_len())
        }
        let (class, len) =
            if item.is_compressed() { of_compressed(*item) } else { (item.class(), item.value_len()) };
        Self::Hit { class, queue: item.queue(), value_len: len as u32 }
    }
}

/// How long an item that is read from flash stays in RAM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stay {
    #[default]
    UntilEvicted,
    /// For a request that isn't a use of it, such as a copy's. Reading all of flash so displaces nothing in RAM.
    OneRequest,
}

/// Why a key had no item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Miss {
    #[default]
    Absent,
    Expired,
    Flushed,
}

/// What a store does about the item that is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// A write of one item. `set`, `add`, `replace`, `append`, `prepend`, `cas` and `ms` are all this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Store {
    pub mode: Mode,
    pub flags: u32,
    pub expiry: Expiry,
    pub if_cas: Option<u64>,
    pub new_cas: Option<u64>,
    /// A value whose `if_cas` is older than the item's is stored all the same, marked stale.
    pub accepts_stale: bool,
    /// An append or prepend to a missing item creates it with this expiry.
    pub create: Option<Expiry>,
    /// The value has been compressed by a [`super::compression::Codec`]. That is never so for an append or
    /// prepend.
    pub is_compressed: bool,
    /// An add by a connection that has a [`super::CopyGuard`]. It stores nothing for a key that a client has changed.
    pub is_copy: bool,
}

impl Store {
    pub const SET: Self = Self {
        mode: Mode::Set,
        flags: 0,
        expiry: Expiry::NEVER,
        if_cas: None,
        new_cas: None,
        accepts_stale: false,
        create: None,
        is_compressed: false,
        is_copy: false,
    };

    /// Whether it replaces whatever is there.
    #[inline]
    pub fn is_unconditional(&self) -> bool {
        self.mode == Mode::Set && self.if_cas.is_none()
    }
}

/// `delete` or `md`. The default removes the item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delete {
    pub if_cas: Option<u64>,
    /// Keeps the item and marks it stale.
    pub invalidates: bool,
    /// Keeps the item without its value and flags.
    pub empties: bool,
    /// For an item that is kept.
    pub new_cas: Option<u64>,
    pub touch: Option<Expiry>,
}

impl Delete {
    /// Whether it removes whatever is there.
    pub fn is_unconditional(&self) -> bool {
        self.if_cas.is_none() && !self.invalidates && !self.empties
    }
}

/// `incr`, `decr` or `ma`, on a value that is a decimal number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arithmetic {
    pub decrements: bool,
    pub delta: u64,
    pub if_cas: Option<u64>,
    pub new_cas: Option<u64>,
    pub touch: Option<Expiry>,
    /// A missing item is created with this number and expiry.
    pub create: Option<(u64, Expiry)>,
}

/// Whether a change was made, or why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done,
    /// The mode didn't allow it.
    NotStored,
    /// The CAS didn't match.
    Exists,
    NotFound,
    NotNumeric,
    TooLarge,
    NoMemory,
}

/// The result of a store, a delete or arithmetic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub status: Status,
    /// Why there was no item beforehand, if there wasn't.
    pub miss: Option<Miss>,
    /// The class concerned, if any.
    pub class: ClassId,
    /// The rest describe the item that was written. A delete gives only the length.
    pub cas: u64,
    pub expiry: Expiry,
    pub value_len: u32,
    pub number: u64,
}

impl Outcome {
    #[inline]
    pub fn new(status: Status, class: ClassId) -> Self {
        Self { status, miss: None, class, cas: 0, expiry: Expiry::NEVER, value_len: 0, number: 0 }
    }
}

/// Why an operation has done nothing yet. The caller sees to it, and asks again.
#[derive(Debug)]
pub enum Wait {
    /// The item is on flash: read it, and [`super::tier::FlashItems::restore`] it.
    Flash(FlashEntry),
    /// Slow clients hold the memory: see [`super::InFlight::wait`].
    Memory(Shortage),
    /// The item's value must be made plain: see [`super::compression::Compression::begin_decompressing`].
    Compressed,
}
