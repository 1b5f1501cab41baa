//! How long the server waits for a client: `idle_timeout`, and the rule for those that hold memory.
//!
//! A client that holds a buffer or a large value, and has moved less than a page in a second, has
//! *stalled*. Stalled clients are closed, longest first, when others need what they hold.

use std::io;
use std::os::fd::RawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Sleep, sleep};

use crate::cache::PAGE;
use crate::process::usage::unsent_bytes;
use crate::service::{Held, Service, Stalled};

pub const STALL: Duration = Duration::from_secs(1);

/// The start of a command line is too little to keep an account of.
const NEGLIGIBLE: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Normal,
    Error,
    Idle,
    /// It was keeping memory from others.
    Evicted,
}

impl Ending {
    /// As `watch connevents` puts it.
    pub fn reason(self) -> &'static str {
        ["normal", "error", "idle_timeout", "stalled"][self as usize]
    }
}

impl From<io::Error> for Ending {
    fn from(error: io::Error) -> Self {
        // This is how TLS reports a client that just closes its socket, as most do.
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Normal } else { Self::Error }
    }
}

/// A wait during which memory is held.
struct Hold {
    grace: Pin<Box<Sleep>>,
    moved: usize,
    /// What the kernel had yet to send at the last look. A socket becomes writable again only after
    /// megabytes have gone, so a steady reader's progress shows here alone.
    queued: usize,
    stalled: Option<Stalled>,
}

pub struct Patience {
    service: Arc<Service>,
    socket: RawFd,
    /// The buffers that the service has been told of.
    buffered: usize,
    hold: Option<Box<Hold>>,
    idle_timer: Option<Pin<Box<Sleep>>>,
    /// When the client was last seen to move, or none if it has since the last wait.
    quiet_since: Option<tokio::time::Instant>,
}

impl Patience {
    pub fn new(service: Arc<Service>, socket: RawFd) -> Self {
        Self { service, socket, buffered: 0, hold: None, idle_timer: None, quiet_since: None }
    }

    #[inline(always)]
    pub fn note_progress(&mut self, bytes: usize) {
        self.quiet_since = None;
        if let Some(hold) = &mut self.hold {
            hold.moved += bytes;
            if hold.moved >= PAGE {
                self.hold = None;
            }
        }
    }

    /// Starts afresh, after a wait that wasn't the client's doing.
    pub fn forgive(&mut self) {
        (self.hold, self.quiet_since) = (None, None);
    }

    #[inline(always)]
    pub fn account(&mut self, held: Held) {
        let buffered = if held.buffered > NEGLIGIBLE { held.buffered } else { 0 };
        if buffered != self.buffered {
            self.service.stalls.rebuffer(std::mem::replace(&mut self.buffered, buffered), buffered);
        }
    }

    /// Checks that a buffer which is still growing fits within the limit for all of them.
    #[cold]
    pub fn afford(&mut self, held: Held) -> Result<(), Ending> {
        let has_grown = held.buffered > self.buffered;
        self.account(held);
        let excess = self.service.buffer_excess();
        if has_grown && excess > 0 && !self.service.stalls.reclaim(Held { in_transit: 0, buffered: excess }) {
            self.service.stats.server.read_buf_oom.add_shared(1);
            return Err(Ending::Evicted);
        }
        Ok(())
    }

    /// Called while the socket isn't ready. Completes if the connection should close instead of waiting.
    #[inline(always)]
    pub fn poll_exhausted(&mut self, cx: &mut Context, held: Held) -> Poll<Ending> {
        self.account(held);
        if held.in_transit + self.buffered == 0 {
            self.hold = None;
        } else if self.poll_evicted(cx, held).is_ready() {
            return Poll::Ready(Ending::Evicted);
        }
        match self.service.settings.idle_timeout {
            0 => Poll::Pending,
            seconds => self.poll_idle(cx, Duration::from_secs(seconds.into())).map(|()| Ending::Idle),
        }
    }

    #[inline(never)]
    fn poll_evicted(&mut self, cx: &mut Context, held: Held) -> Poll<()> {
        let (service, socket) = (&*self.service, self.socket);
        let begin = || {
            Box::new(Hold {
                grace: Box::pin(sleep(STALL)),
                moved: 0,
                queued: unsent_bytes(socket),
                stalled: None,
            })
        };
        let hold = self.hold.get_or_insert_with(begin);
        while hold.grace.as_mut().poll(cx).is_ready() {
            let queued = unsent_bytes(socket);
            if std::mem::replace(&mut hold.queued, queued) >= queued + PAGE {
                hold.stalled = None;
            } else if hold.stalled.is_none() {
                hold.stalled = Some(service.stalls.join(held));
                service.stalls.reclaim(Held { in_transit: 0, buffered: service.buffer_excess() });
            }
            hold.grace.set(sleep(STALL));
        }
        let Some(stalled) = &mut hold.stalled else { return Poll::Pending };
        let _ = ready!(Pin::new(&mut stalled.verdict).poll(cx));
        service.stats.own.stalled_kicks.add_shared(1);
        Poll::Ready(())
    }

    /// The timer is moved only when it fires, so a busy connection doesn't pay for it.
    #[inline(never)]
    fn poll_idle(&mut self, cx: &mut Context, timeout: Duration) -> Poll<()> {
        let deadline = *self.quiet_since.get_or_insert_with(tokio::time::Instant::now) + timeout;
        let timer = self.idle_timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline)));
        loop {
            ready!(timer.as_mut().poll(cx));
            if timer.deadline() >= deadline {
                self.service.stats.server.idle_kicks.add_shared(1);
                return Poll::Ready(());
            }
            timer.as_mut().reset(deadline);
        }
    }
}

impl Drop for Patience {
    fn drop(&mut self) {
        self.account(Held::default());
    }
}
