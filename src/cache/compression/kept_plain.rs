//! Keys whose values are left plain for the moment.
//!
//! An append has to decompress the old value first, and would never finish if other clients kept storing
//! compressed ones faster than that.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::cache::Hash;

/// For each hash bucket, how many appends are under way. A key that shares one only stays plain with them.
pub struct KeptPlain(Arc<[AtomicU32; 256]>);

/// Keeps a key's new values plain until it is dropped.
pub struct PlainGuard {
    counts: Arc<[AtomicU32; 256]>,
    bucket: usize,
}

impl Default for KeptPlain {
    fn default() -> Self {
        Self(Arc::new([const { AtomicU32::new(0) }; 256]))
    }
}

impl KeptPlain {
    pub fn add(&self, hash: Hash) -> PlainGuard {
        let bucket = usize::from(hash.bucket());
        self.0[bucket].fetch_add(1, Relaxed);
        PlainGuard { counts: self.0.clone(), bucket }
    }

    #[inline]
    pub fn contains(&self, hash: Hash) -> bool {
        self.0[usize::from(hash.bucket())].load(Relaxed) > 0
    }
}

impl Drop for PlainGuard {
    fn drop(&mut self) {
        self.counts[self.bucket].fetch_sub(1, Relaxed);
    }
}
