//! Stopping a worker's connections between requests, for an upgrade.
//!
//! A connection is *busy* from when it reads a request until it has sent the last reply, and otherwise *at rest*. While
//! the gate is closed, one that is at rest reads and runs nothing. So once none is busy, none will be.
//!
//! A client that is slow with its request mustn't keep all the others waiting. If some are still busy after a moment,
//! the gate opens again. Those are *late*, and each stays at rest once it has finished.

use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;

/// One worker's gate.
#[derive(Default)]
pub struct Gate {
    is_closed: Cell<bool>,
    /// How often it has opened again.
    openings: Cell<u32>,
    busy: Cell<usize>,
    late: Cell<usize>,
    waiting: RefCell<Vec<Waker>>,
    has_rested: Notify,
}

/// Where one connection stands.
#[derive(Default)]
pub struct Pass {
    /// While it is busy, the gate's openings when it became so.
    busy_since: Option<u32>,
    was_late: bool,
}

impl Pass {
    pub fn is_at_rest(&self) -> bool {
        self.busy_since.is_none()
    }
}

impl Gate {
    /// Whether the connection is to begin no further request.
    #[inline]
    pub fn stops(&self, pass: &Pass) -> bool {
        self.is_closed.get()
            || pass.was_late
            || pass.busy_since.is_some_and(|since| since != self.openings.get())
    }

    /// Completes when the connection may go on.
    #[inline]
    pub fn poll_open(&self, pass: &Pass, cx: &mut Context) -> Poll<()> {
        if pass.is_at_rest() && self.stops(pass) {
            self.waiting.borrow_mut().push(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    #[inline]
    pub fn enter(&self, pass: &mut Pass) {
        if pass.is_at_rest() {
            pass.busy_since = Some(self.openings.get());
            self.busy.update(|busy| busy + 1);
        }
    }

    #[inline]
    pub fn rest(&self, pass: &mut Pass) {
        let Some(since) = pass.busy_since.take() else { return };
        self.busy.update(|busy| busy - 1);
        if since != self.openings.get() {
            pass.was_late = true;
            self.late.update(|late| late - 1);
        }
        if self.is_closed.get() || pass.was_late {
            self.has_rested.notify_waiters();
        }
    }

    pub fn close(&self) {
        self.is_closed.set(true);
    }

    pub fn reopen(&self) {
        self.is_closed.set(false);
        self.openings.update(|openings| openings + 1);
        self.late.set(self.busy.get());
        self.waiting.take().into_iter().for_each(Waker::wake);
    }

    /// Completes when no connection is busy or, if the gate is open, when none is late.
    pub async fn settled(&self) {
        while if self.is_closed.get() { &self.busy } else { &self.late }.get() > 0 {
            self.has_rested.notified().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use super::*;

    #[test]
    fn a_late_connection_holds_up_nobody_and_stays_at_rest_once_it_has_finished() {
        let gate = Gate::default();
        let cx = || Context::from_waker(Waker::noop());
        let may_read = |pass: &Pass| gate.poll_open(pass, &mut cx()).is_ready();
        let is_settled = || pin!(gate.settled()).poll(&mut cx()).is_ready();
        let [mut slow, mut quick] = [Pass::default(), Pass::default()];
        gate.enter(&mut slow);
        gate.close();
        assert_eq!([may_read(&slow), may_read(&quick), is_settled()], [true, false, false]);

        gate.reopen();
        assert_eq!([may_read(&slow), may_read(&quick), is_settled()], [true, true, false]);
        gate.enter(&mut quick);
        gate.rest(&mut slow);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled()], [false, true, true]);

        gate.close();
        assert!(!is_settled());
        gate.rest(&mut quick);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled()], [false, false, true]);
    }
}
