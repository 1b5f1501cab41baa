//! The share of the memory limit that clients may tie up: the pages of uploads, and of values that were
//! replaced or evicted while being sent. Amounts are in pages.
//!
//! An upload takes a page only when it has bytes for it. Uploads could then fill the share and all be stuck
//! half done, so one at a time may go beyond it, with the *over-limit permit*.
//!
//! No wait leads back to its waiter, since each is ended by someone further down this table:
//!
//! | Who | Waits for | Which is ended by |
//! |---|---|---|
//! | a request with nothing in flight | [`Shortage::Pages`] | uploads and readers |
//! | an upload without the permit | [`Shortage::Upload`], [`Shortage::Permit`] | the permit's holder |
//! | any upload, with the permit too | [`Shortage::Pinned`] | readers |
//! | a reader | only its client, which is closed if it is slow | |
//!
//! The share may be overdrawn at any time, since a growing index and `cache_memlimit` lower it. So an upload
//! never waits for the share as a whole: the rest may belong to uploads that are waiting for it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// Counts the pages that clients hold and eviction can't reach, and wakes those that wait for some.
pub struct InFlight {
    pages: AtomicUsize,
    limit: AtomicUsize,
    /// Those of `pages` that readers hold.
    pinned: AtomicUsize,
    /// Those of `pages` that the over-limit permit covers.
    over_limit: Arc<AtomicUsize>,
    permit: Arc<Semaphore>,
    released: Arc<Notify>,
}

/// Lets one upload finish, whatever else is in flight. Those that wait for it get it in turn.
pub struct OverLimitPermit {
    over_limit: Arc<AtomicUsize>,
    released: Arc<Notify>,
    _turn: OwnedSemaphorePermit,
}

impl OverLimitPermit {
    pub fn cover(&self, pages: usize) {
        // What it covers no longer counts against the share.
        if self.over_limit.swap(pages, Relaxed) < pages {
            self.released.notify_waiters();
        }
    }
}

impl Drop for OverLimitPermit {
    fn drop(&mut self) {
        self.cover(0);
    }
}

/// What a request that can't have memory yet is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Room in the share for an upload that still needs so many pages, or else the over-limit permit.
    Upload { missing: usize },
    /// The over-limit permit, for an upload that has taken as much of the share as one may.
    Permit,
    /// Any page at all. Clients hold more than the share, and nothing is left to evict.
    Pages,
    /// The same, for a request that has pages in flight itself. It waits only for those that readers hold.
    Pinned,
}

impl Shortage {
    /// Whether it is of pages, and not just of room in the share.
    pub fn is_of_pages(self) -> bool {
        matches!(self, Self::Pages | Self::Pinned)
    }
}

/// Who keeps pages in flight.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holder {
    Upload,
    Readers,
}

impl Default for InFlight {
    fn default() -> Self {
        let (pages, limit, pinned, over_limit, released) = Default::default();
        Self { pages, limit, pinned, over_limit, permit: Arc::new(Semaphore::new(1)), released }
    }
}

impl InFlight {
    pub fn pages(&self) -> usize {
        self.pages.load(Relaxed)
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub fn set_limit(&self, pages: usize) {
        if self.limit.swap(pages, Relaxed) < pages {
            self.released.notify_waiters();
        }
    }

    /// The share, with what the over-limit permit covers.
    #[inline]
    fn allowed(&self) -> usize {
        self.limit() + self.over_limit.load(Relaxed)
    }

    /// How much must be released before `wanted` more fit in the share.
    #[inline]
    pub fn excess(&self, wanted: usize) -> usize {
        (self.pages() + wanted).saturating_sub(self.allowed())
    }

    /// How many more fit in the share.
    pub fn room(&self) -> usize {
        self.allowed().saturating_sub(self.pages())
    }

    /// What a request that found no page should wait for. If nothing, waiting wouldn't help.
    pub fn lack_of_pages(&self, has_pages_in_flight: bool) -> Option<Shortage> {
        let shortage = if has_pages_in_flight { Shortage::Pinned } else { Shortage::Pages };
        self.lasts(shortage).then_some(shortage)
    }

    fn lasts(&self, shortage: Shortage) -> bool {
        match shortage {
            Shortage::Upload { .. } => self.excess(1) > 0,
            Shortage::Permit => true,
            Shortage::Pages => self.excess(0) > 0,
            Shortage::Pinned => self.excess(0) > 0 && self.pinned.load(Relaxed) > 0,
        }
    }

    pub(super) fn add(&self, pages: usize, holder: Holder) {
        if holder == Holder::Readers {
            self.pinned.fetch_add(pages, Relaxed);
        }
        self.pages.fetch_add(pages, Relaxed);
    }

    pub(super) fn release(&self, pages: usize, holder: Holder) {
        if holder == Holder::Readers {
            self.pinned.fetch_sub(pages, Relaxed);
        }
        self.pages.fetch_sub(pages, Relaxed);
        self.released.notify_waiters();
    }

    fn permit_with(&self, turn: OwnedSemaphorePermit) -> OverLimitPermit {
        OverLimitPermit { over_limit: self.over_limit.clone(), released: self.released.clone(), _turn: turn }
    }

    pub fn try_permit(&self) -> Option<OverLimitPermit> {
        self.permit.clone().try_acquire_owned().ok().map(|turn| self.permit_with(turn))
    }

    /// Completes when it is worth trying again.
    pub async fn wait(&self, shortage: Shortage) -> Option<OverLimitPermit> {
        let permit = async { Some(self.permit_with(self.permit.clone().acquire_owned().await.ok()?)) };
        let room = async {
            loop {
                let released = self.released.notified();
                if !self.lasts(shortage) {
                    break None;
                }
                released.await;
            }
        };
        match shortage {
            Shortage::Upload { .. } => {
                tokio::select! { biased; granted = permit => granted, none = room => none }
            }
            Shortage::Permit => permit.await,
            Shortage::Pages | Shortage::Pinned => room.await,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use super::*;

    #[test]
    fn the_room_that_a_permit_makes_wakes_those_who_wait() {
        let in_flight = InFlight::default();
        in_flight.set_limit(10);
        in_flight.add(10, Holder::Upload);
        let permit = in_flight.try_permit().unwrap();
        let mut wait = pin!(in_flight.wait(Shortage::Upload { missing: 1 }));
        assert!(wait.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        permit.cover(5);
        assert!(wait.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready());
    }
}
