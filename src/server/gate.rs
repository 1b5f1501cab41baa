//! Stopping a worker's connections, for an upgrade.
//!
//! A connection is *at rest* when the next program could go on with it, and otherwise *busy*. It is at rest between two
//! requests. It also is while it waits for its client within one, if the bytes that have come or are still to go can be
//! *carried* across. While the gate is closed, one that is at rest does nothing. So once none is busy, none will be.
//!
//! A connection that stays busy mustn't keep the others waiting. If some are still busy after a moment, the gate opens
//! again. Those are *late*. Each that comes to rest stays so until the gate next moves, so that all can be caught at once.

use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;

/// What all workers may carry together. Copying it takes a few hundredths of a second.
const CARRIED_LIMIT: usize = 32 << 20;
/// What each may, however many there are.
const LEAST_SHARE: usize = 2 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Position {
    Open,
    /// Open, but for late connections that have come to rest.
    Ajar,
    Closed,
}

/// One worker's gate.
pub struct Gate {
    position: Cell<Position>,
    /// How often it has been left ajar.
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
pub struct Pass {
    /// While it is busy, the round in which it became so.
    busy_since: Option<u32>,
    /// The round in which it last came to rest late.
    held_in: Option<u32>,
    /// What it has taken of the gate's room.
    carried: u32,
    /// It is at rest only in that nobody waits for it.
    is_given_up: bool,
}

impl Pass {
    pub fn is_at_rest(&self) -> bool {
        self.busy_since.is_none()
    }

    pub fn can_be_kept(&self) -> bool {
        self.is_at_rest() && !self.is_given_up
    }
}

impl Gate {
    pub fn new(workers: usize) -> Self {
        Self {
            position: Cell::new(Position::Open),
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
    pub fn stops(&self, pass: &Pass) -> bool {
        match (self.position.get(), pass.busy_since) {
            (Position::Open, _) => false,
            (Position::Ajar, Some(since)) => since != self.round.get(),
            (Position::Ajar, None) => pass.held_in == Some(self.round.get()),
            (Position::Closed, _) => true,
        }
    }

    /// Completes when the connection may go on.
    #[inline]
    pub fn poll_open(&self, pass: &Pass, cx: &mut Context) -> Poll<()> {
        if self.stops(pass) && pass.is_at_rest() {
            self.waiting.borrow_mut().push(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    #[inline]
    pub fn enter(&self, pass: &mut Pass) {
        if pass.is_at_rest() {
            self.room.update(|room| room + pass.carried as usize);
            *pass = Pass { busy_since: Some(self.round.get()), ..Pass::default() };
            self.busy.update(|busy| busy + 1);
        }
    }

    #[inline]
    pub fn rest(&self, pass: &mut Pass) {
        let Some(since) = pass.busy_since.take() else { return };
        self.busy.update(|busy| busy - 1);
        if since != self.round.get() {
            pass.held_in = Some(self.round.get());
            self.late.update(|late| late - 1);
        }
        if self.position.get() != Position::Open {
            self.has_rested.notify_waiters();
        }
    }

    /// Has a connection rest within a request, if there is room for so many bytes. Says whether it is now at rest.
    pub fn carry(&self, pass: &mut Pass, bytes: usize) -> bool {
        if let Some(room) = self.room.get().checked_sub(bytes).filter(|_| !pass.is_at_rest()) {
            self.room.set(room);
            self.rest(pass);
            pass.carried = bytes as u32;
        }
        pass.can_be_kept()
    }

    /// Waits no longer for a connection. An upgrade closes it, unless it has entered again.
    pub fn give_up(&self, pass: &mut Pass) {
        self.enter(pass);
        self.rest(pass);
        pass.is_given_up = true;
    }

    pub fn move_to(&self, position: Position) {
        self.position.set(position);
        if position == Position::Ajar {
            self.round.update(|round| round + 1);
            self.late.set(self.busy.get());
        }
        if position != Position::Closed {
            self.waiting.take().into_iter().for_each(Waker::wake);
        }
        self.has_rested.notify_waiters();
    }

    /// Completes when a closed gate has no busy connection, or one that is ajar has no late one.
    pub async fn settled(&self) {
        let awaited = || match self.position.get() {
            Position::Open => 0,
            Position::Ajar => self.late.get(),
            Position::Closed => self.busy.get(),
        };
        while awaited() > 0 {
            self.has_rested.notified().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use super::*;

    fn context() -> Context<'static> {
        Context::from_waker(Waker::noop())
    }

    fn is_settled(gate: &Gate) -> bool {
        pin!(gate.settled()).poll(&mut context()).is_ready()
    }

    #[test]
    fn a_late_connection_holds_up_nobody_and_rests_until_the_gate_moves() {
        let gate = Gate::new(1);
        let may_read = |pass: &Pass| gate.poll_open(pass, &mut context()).is_ready();
        let [mut slow, mut quick] = [Pass::default(), Pass::default()];
        gate.enter(&mut slow);
        gate.move_to(Position::Closed);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled(&gate)], [true, false, false]);

        gate.move_to(Position::Ajar);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled(&gate)], [true, true, false]);
        gate.enter(&mut quick);
        gate.rest(&mut slow);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled(&gate)], [false, true, true]);

        gate.move_to(Position::Closed);
        assert!(!is_settled(&gate));
        gate.rest(&mut quick);
        assert_eq!([may_read(&slow), may_read(&quick), is_settled(&gate)], [false, false, true]);
        gate.move_to(Position::Open);
        assert!(may_read(&slow) && may_read(&quick));
    }

    #[test]
    fn what_is_carried_has_a_bound() {
        let gate = Gate::new(1);
        let [mut first, mut second] = [Pass::default(), Pass::default()];
        gate.enter(&mut first);
        gate.enter(&mut second);
        assert!(gate.carry(&mut first, CARRIED_LIMIT) && !gate.carry(&mut second, 1));
        gate.give_up(&mut first);
        assert!(!first.can_be_kept() && gate.carry(&mut second, CARRIED_LIMIT));
    }
}
