//! Stopping a worker's connections, for an upgrade.
//!
//! A connection is *at rest* when the next program could go on with it, and otherwise *busy*. It is at rest between two
//! requests. It also is while it waits for its client within one, if the bytes that have come or are still to go can be
//! *carried* across. While all are being drained, one that is at rest does nothing. So once none is busy, none will be.
//!
//! A connection that stays busy mustn't keep the others waiting. If some are still busy after a moment, the others go
//! on. The busy ones are *late*. Each of them that comes to rest stays at rest until the scope next changes,
//! so that all can be caught at once.

use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;

/// What all workers may carry together. Copying it takes a few hundredths of a second.
const CARRIED_LIMIT: usize = 32 << 20;
/// What each may, however many there are.
const LEAST_SHARE: usize = 2 << 20;

/// The connections that are to come to rest, and to stay so.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Nobody,
    Late,
    All,
}

/// Brings one worker's connections to rest.
pub struct Drain {
    scope: Cell<Scope>,
    /// How often it has gone on to the late ones alone.
    round: Cell<u32>,
    busy: Cell<usize>,
    late: Cell<usize>,
    /// The bytes that connections may still offer to carry.
    room: Cell<usize>,
    waiting: RefCell<Vec<Waker>>,
    has_rested: Notify,
}

/// Where one connection stands.
#[derive(Default)]
pub struct Activity {
    /// While it is busy, the round in which it became so.
    busy_since: Option<u32>,
    /// The round in which it last came to rest late.
    held_in: Option<u32>,
    /// What it has taken of the drain's room.
    carried: u32,
    /// The drain has stopped waiting for it. It counts as at rest, but an upgrade closes it.
    is_given_up: bool,
}

impl Activity {
    pub fn is_at_rest(&self) -> bool {
        self.busy_since.is_none()
    }

    pub fn can_be_kept(&self) -> bool {
        self.is_at_rest() && !self.is_given_up
    }
}

impl Drain {
    pub fn new(workers: usize) -> Self {
        Self {
            scope: Cell::new(Scope::Nobody),
            round: Cell::default(),
            busy: Cell::default(),
            late: Cell::default(),
            room: Cell::new((CARRIED_LIMIT / workers).max(LEAST_SHARE)),
            waiting: RefCell::default(),
            has_rested: Notify::new(),
        }
    }

    /// Whether the connection is to come to rest as soon as it can, and to stay so.
    #[inline]
    pub fn stops(&self, activity: &Activity) -> bool {
        match (self.scope.get(), activity.busy_since) {
            (Scope::Nobody, _) => false,
            (Scope::Late, Some(since)) => since != self.round.get(),
            (Scope::Late, None) => activity.held_in == Some(self.round.get()),
            (Scope::All, _) => true,
        }
    }

    /// Completes when the connection may go on.
    #[inline]
    pub fn poll_resumed(&self, activity: &Activity, cx: &mut Context) -> Poll<()> {
        if self.stops(activity) && activity.is_at_rest() {
            self.waiting.borrow_mut().push(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    #[inline]
    pub fn enter(&self, activity: &mut Activity) {
        if activity.is_at_rest() {
            self.room.update(|room| room + activity.carried as usize);
            *activity = Activity { busy_since: Some(self.round.get()), ..Activity::default() };
            self.busy.update(|busy| busy + 1);
        }
    }

    #[inline]
    pub fn rest(&self, activity: &mut Activity) {
        let Some(since) = activity.busy_since.take() else { return };
        self.busy.update(|busy| busy - 1);
        if since != self.round.get() {
            activity.held_in = Some(self.round.get());
            self.late.update(|late| late - 1);
        }
        if self.scope.get() != Scope::Nobody {
            self.has_rested.notify_waiters();
        }
    }

    /// Has a connection rest within a request, if there is room for so many bytes. Says whether it is now at rest.
    pub fn carry(&self, activity: &mut Activity, bytes: usize) -> bool {
        if let Some(room) = self.room.get().checked_sub(bytes).filter(|_| !activity.is_at_rest()) {
            self.room.set(room);
            self.rest(activity);
            activity.carried = bytes as u32;
        }
        activity.can_be_kept()
    }

    /// Waits no longer for a connection. An upgrade closes it, unless it has entered again.
    pub fn give_up(&self, activity: &mut Activity) {
        self.enter(activity);
        self.rest(activity);
        activity.is_given_up = true;
    }

    pub fn set_scope(&self, scope: Scope) {
        self.scope.set(scope);
        if scope == Scope::Late {
            self.round.update(|round| round + 1);
            self.late.set(self.busy.get());
        }
        if scope != Scope::All {
            self.waiting.take().into_iter().for_each(Waker::wake);
        }
        self.has_rested.notify_waiters();
    }

    /// Completes when no connection in its scope is busy.
    pub async fn settled(&self) {
        let awaited = || match self.scope.get() {
            Scope::Nobody => 0,
            Scope::Late => self.late.get(),
            Scope::All => self.busy.get(),
        };
        while awaited() > 0 {
            self.has_rested.notified().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::Arc;
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::Relaxed;
    use std::task::Wake;

    use super::*;

    fn context() -> Context<'static> {
        Context::from_waker(Waker::noop())
    }

    fn is_settled(drain: &Drain) -> bool {
        pin!(drain.settled()).poll(&mut context()).is_ready()
    }

    #[test]
    fn a_late_connection_holds_up_nobody_and_rests_until_the_scope_changes() {
        let drain = Drain::new(1);
        let may_read = |activity: &Activity| drain.poll_resumed(activity, &mut context()).is_ready();
        let [mut slow, mut quick] = [Activity::default(), Activity::default()];
        drain.enter(&mut slow);
        drain.set_scope(Scope::All);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled(&drain)], [true, false, false]);

        drain.set_scope(Scope::Late);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled(&drain)], [true, true, false]);
        drain.enter(&mut quick);
        drain.rest(&mut slow);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled(&drain)], [false, true, true]);

        drain.set_scope(Scope::All);
        assert!(!is_settled(&drain));
        drain.rest(&mut quick);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled(&drain)], [false, false, true]);
        drain.set_scope(Scope::Nobody);
        assert!(may_read(&slow) && may_read(&quick));
    }

    #[test]
    fn a_connection_that_waits_is_woken_when_it_may_go_on() {
        #[derive(Default)]
        struct Woken(AtomicBool);
        impl Wake for Woken {
            fn wake(self: Arc<Self>) {
                self.0.store(true, Relaxed);
            }
        }
        for scope in [Scope::Nobody, Scope::Late] {
            let (drain, woken) = (Drain::new(1), Arc::<Woken>::default());
            drain.set_scope(Scope::All);
            let waker = Waker::from(woken.clone());
            assert!(drain.poll_resumed(&Activity::default(), &mut Context::from_waker(&waker)).is_pending());
            assert!(!woken.0.load(Relaxed));
            drain.set_scope(scope);
            assert!(woken.0.load(Relaxed));
        }
    }

    #[test]
    fn what_is_carried_has_a_bound() {
        let drain = Drain::new(1);
        let [mut first, mut second] = [Activity::default(), Activity::default()];
        drain.enter(&mut first);
        drain.enter(&mut second);
        assert!(drain.carry(&mut first, CARRIED_LIMIT) && !drain.carry(&mut second, 1));
        drain.give_up(&mut first);
        assert!(!first.can_be_kept() && drain.carry(&mut second, CARRIED_LIMIT));
    }
}
