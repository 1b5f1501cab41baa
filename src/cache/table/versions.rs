//! Sequence locks, which tell a reader that holds no lock whether what it has read was changed meanwhile.
//!
//! ```text
//! writer, under the shard's lock     reader
//!   make the version odd               read the version, and give up if it is odd
//!   release fence                      read the data, which may be anything
//!   change the data                    acquire fence
//!   make it even, with release         trust the data only if the version is the same
//! ```
//!
//! If the reader has seen any write that follows the writer's fence, its own fence makes it see the odd version or a later one.
//! A freed chunk may also be reused by another thread, with no fence of its own. That is safe because on x86-64 and aarch64 a store
//! becomes visible to all other cores at once. No other CPU reads without the lock.
//!
//! `tests/versions.rs` checks this file with `loom`, which is why the atomics come from the parent module.

use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::atomic::{AtomicU64, fence};

/// With one version, every store would disturb every reader of its shard. More would crowd the CPU's cache.
const STRIPES: usize = 64;

/// One shard's versions. A key's tag in the index picks its stripe, so the stripe covers every entry that a lookup of that key
/// would follow, and those entries' items. Only the holder of the shard's lock may change one. A version takes decades to wrap.
#[repr(align(128))]
pub struct Versions([AtomicU64; STRIPES]);

impl Default for Versions {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Versions {
    #[inline]
    pub fn of(&self, tag: u8) -> &AtomicU64 {
        &self.0[usize::from(tag) % STRIPES]
    }

    /// Gives nothing during a change.
    #[inline]
    pub fn begin_read(&self, tag: u8) -> Option<Stamp> {
        let seen = self.of(tag).load(Acquire);
        seen.is_multiple_of(2).then_some(Stamp::new(seen, tag))
    }

    /// Whether all that has been read since these versions gave the stamp can be trusted.
    #[inline]
    #[must_use]
    pub fn is_current(&self, stamp: Stamp) -> bool {
        fence(Acquire);
        let tag = stamp.0 as u8;
        Stamp::new(self.of(tag).load(Relaxed), tag) == stamp
    }

    /// Call it before changing or freeing anything that a lookup with this tag may read.
    #[inline]
    pub fn change(&self, tag: u8) -> Change<'_> {
        Change::begin(self.of(tag))
    }

    /// The same for what any lookup may read.
    pub fn change_all(&self) -> [Change<'_>; STRIPES] {
        self.0.each_ref().map(Change::begin)
    }

    #[inline]
    pub fn is_changing(&self, tag: u8) -> bool {
        self.begin_read(tag).is_none()
    }
}

/// The version that a read began with, and in the low byte its tag.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp(u64);

impl Stamp {
    #[inline]
    fn new(version: u64, tag: u8) -> Self {
        Self(version << 8 | u64::from(tag))
    }
}

/// Keeps a version odd until it is dropped. If that is odd already, it does nothing, so it must not outlive the outer change.
#[derive(Default)]
#[must_use]
pub struct Change<'a>(Option<&'a AtomicU64>);

impl<'a> Change<'a> {
    #[inline]
    fn begin(version: &'a AtomicU64) -> Self {
        let before = version.load(Relaxed);
        if !before.is_multiple_of(2) {
            return Self(None);
        }
        version.store(before + 1, Relaxed);
        fence(Release);
        Self(Some(version))
    }
}

impl Drop for Change<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(version) = self.0 {
            version.store(version.load(Relaxed) + 1, Release);
        }
    }
}
