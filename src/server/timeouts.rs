//! How long the server waits for a client, and a client for memory.
//!
//! A connection that holds memory while it waits for its client measures the client's throughput, and after
//! [`PERIOD`] joins the list of slow clients. It is closed only when a faster client needs what it holds.

use std::future::poll_fn;
use std::io;
use std::os::fd::RawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep, sleep_until};

use crate::cache::{OverLimitPermit, PAGE, Shortage};
use crate::process::socket::{PeerState, has_input, peer_of, unsent_bytes};
use crate::protocol::Output;
use crate::service::{HEALTHY, HeldMemory, Registration, STALLED, Service, SlowClient, Throughput};

/// A healthy client has sent or read any usual value by then. A throughput is that of the last two periods.
pub const PERIOD: Duration = Duration::from_millis(500);

/// A wait for memory closes nobody before this, since a burst of healthy uploads clears by itself.
pub const RECLAIM_AFTER: Duration = Duration::from_millis(200);

/// How often a connection that waits for the server looks at its socket, and at those that hold it up.
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// How much longer it waits once its client has stopped sending. The client may have only half-closed.
pub const AFTER_FIN: Duration = Duration::from_secs(3);

/// An upgrade waits no longer for a client that has moved nothing for this long.
const STALLED_AFTER: Duration = Duration::from_secs(3);

/// The start of a command line is too little to keep an account of.
const NEGLIGIBLE: usize = 1024;

/// Why a connection ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CloseReason {
    Normal,
    Error,
    Idle,
    /// It was keeping memory from others.
    TooSlow,
    /// Its client hung up while it waited for the server.
    ClientGone,
}

impl CloseReason {
    /// As `watch connevents` puts it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Normal | Self::ClientGone => "normal",
            Self::Error => "error",
            Self::Idle => "idle_timeout",
            Self::TooSlow => "stalled",
        }
    }
}

impl From<io::Error> for CloseReason {
    fn from(_: io::Error) -> Self {
        Self::Error
    }
}

/// A time during which memory is held.
struct MemoryHold {
    period: Pin<Box<Sleep>>,
    /// The bytes read and written in this period, and what the client moved in the one before.
    moved: usize,
    moved_before: Option<usize>,
    /// What the kernel had yet to send at the last look. A socket becomes writable again only after
    /// megabytes have gone, so a steady reader's progress shows here alone.
    unsent: usize,
    throughput: Throughput,
    registration: Option<Registration>,
    /// When it first had to wait for memory.
    short_since: Option<Instant>,
}

/// A time within a request in which nothing has been read or written.
struct Stall {
    period: Pin<Box<Sleep>>,
    /// What the kernel had yet to send when the period began.
    unsent: usize,
    has_lasted: bool,
}

/// One connection's account of its client.
pub struct Timeouts {
    service: Arc<Service>,
    socket: RawFd,
    /// The buffers that the service has been told of.
    buffered: usize,
    hold: Option<Box<MemoryHold>>,
    stall: Option<Box<Stall>>,
    idle_timer: Option<Pin<Box<Sleep>>>,
    /// When the client was last seen to move, or none if it has since the last wait.
    quiet_since: Option<Instant>,
}

impl Timeouts {
    pub fn new(service: Arc<Service>, socket: RawFd) -> Self {
        Self { service, socket, buffered: 0, hold: None, stall: None, idle_timer: None, quiet_since: None }
    }

    #[inline]
    pub fn note_progress(&mut self, bytes: usize) {
        self.quiet_since = None;
        self.stall = None;
        if let Some(hold) = &mut self.hold {
            hold.moved += bytes;
        }
    }

    /// The connection has sent all its replies, and isn't receiving a value.
    #[inline]
    pub fn note_finished(&mut self) {
        self.hold.take_if(|hold| hold.moved >= PAGE || self.buffered == 0);
    }

    #[inline]
    pub fn account(&mut self, held: HeldMemory) {
        let buffered = if held.buffered > NEGLIGIBLE { held.buffered } else { 0 };
        if buffered != self.buffered {
            self.service
                .slow_clients
                .resize_buffers(std::mem::replace(&mut self.buffered, buffered), buffered);
        }
    }

    /// Checks that a buffer which is still growing fits within the limit for all of them.
    #[cold]
    pub fn allow_growth(&mut self, held: HeldMemory) -> Result<(), CloseReason> {
        let has_grown = held.buffered > self.buffered;
        self.account(held);
        if has_grown && !self.service.slow_clients.reclaim_buffers(self.service.buffer_excess()) {
            self.service.stats.server.read_buf_oom.add_shared(1);
            return Err(CloseReason::TooSlow);
        }
        Ok(())
    }

    /// Called while the socket isn't ready. Completes if the connection should close instead of waiting.
    #[inline]
    pub fn poll_expired(&mut self, cx: &mut Context, held: HeldMemory, out: &Output) -> Poll<CloseReason> {
        self.account(held);
        if held.uploaded + self.buffered == 0 && !held.has_permit && !out.has_pins() {
            self.hold = None;
        } else if self.poll_too_slow(cx, held, out).is_ready() {
            return Poll::Ready(CloseReason::TooSlow);
        }
        match self.service.settings.idle_timeout {
            // A slow reader's progress can't be seen for minutes on end, so one with replies to read is
            // never idle. Nor is it to memcached.
            seconds @ 1.. if out.is_empty() => {
                self.poll_idle(cx, Duration::from_secs(seconds.into())).map(|()| CloseReason::Idle)
            }
            _ => Poll::Pending,
        }
    }

    /// Whether the client has stalled within a request. The task is woken when that may have changed.
    pub fn poll_stalled(&mut self, cx: &mut Context) -> bool {
        let begin = |has_lasted| Stall {
            period: Box::pin(sleep(STALLED_AFTER)),
            unsent: unsent_bytes(self.socket),
            has_lasted,
        };
        let stall = self.stall.get_or_insert_with(|| Box::new(begin(false)));
        while stall.period.as_mut().poll(cx).is_ready() {
            **stall = begin(unsent_bytes(self.socket) >= stall.unsent);
        }
        stall.has_lasted
    }

    fn begin_hold(&mut self, is_writing: bool) -> &mut MemoryHold {
        self.hold.get_or_insert_with(|| {
            Box::new(MemoryHold {
                period: Box::pin(sleep(PERIOD)),
                moved: 0,
                moved_before: None,
                unsent: if is_writing { unsent_bytes(self.socket) } else { 0 },
                throughput: HEALTHY,
                registration: None,
                short_since: None,
            })
        })
    }

    #[inline(never)]
    fn poll_too_slow(&mut self, cx: &mut Context, held: HeldMemory, out: &Output) -> Poll<()> {
        self.begin_hold(!out.is_empty());
        let (service, Some(hold)) = (&*self.service, &mut self.hold) else { return Poll::Pending };
        while hold.period.as_mut().poll(cx).is_ready() {
            let unsent = unsent_bytes(self.socket);
            let moved = (std::mem::take(&mut hold.moved) + hold.unsent).saturating_sub(unsent);
            let measured = moved + hold.moved_before.replace(moved).unwrap_or(moved);
            // A period that ends late is one in which the server didn't run, and says nothing against the client.
            let is_late = hold.period.deadline().elapsed() > PERIOD;
            hold.throughput = if is_late { measured.max(hold.throughput) } else { measured };
            hold.moved_before.take_if(|_| is_late);
            hold.unsent = unsent;
            hold.period.set(sleep(PERIOD));
            let client = SlowClient { throughput: hold.throughput, held, pins: out.pin_costs() };
            match &hold.registration {
                Some(registration) => registration.update(client),
                None => hold.registration = Some(service.slow_clients.register(client)),
            }
            if hold.throughput < STALLED {
                service.slow_clients.reclaim_buffers(service.buffer_excess());
            }
        }
        self.poll_closing(cx)
    }

    fn poll_closing(&mut self, cx: &mut Context) -> Poll<()> {
        let Some(registration) = self.hold.as_mut().and_then(|hold| hold.registration.as_mut()) else {
            return Poll::Pending;
        };
        let _ = ready!(Pin::new(&mut registration.closing).poll(cx));
        self.service.stats.own.stalled_kicks.add_shared(1);
        Poll::Ready(())
    }

    /// The timer is moved only when it fires, so a busy connection doesn't pay for it.
    #[inline(never)]
    fn poll_idle(&mut self, cx: &mut Context, timeout: Duration) -> Poll<()> {
        let mut deadline = *self.quiet_since.get_or_insert_with(Instant::now) + timeout;
        let timer = self.idle_timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        loop {
            ready!(timer.as_mut().poll(cx));
            if timer.deadline() >= deadline {
                // After a pause of the process, timers fire before the sockets have been looked at.
                if unsent_bytes(self.socket) == 0 && !has_input(self.socket) {
                    self.service.stats.server.idle_kicks.add_shared(1);
                    return Poll::Ready(());
                }
                // The client may still be reading what the kernel took, and gets a whole timeout after that.
                deadline = *self.quiet_since.insert(Instant::now() + timeout) + timeout;
            }
            timer.as_mut().reset(deadline);
        }
    }

    /// Waits for something that the server owes the client, unless the client goes first.
    pub async fn unless_client_leaves<T>(&mut self, work: impl Future<Output = T>) -> Result<T, CloseReason> {
        let socket = self.socket;
        let started = Instant::now();
        let result = tokio::select! {
            biased;
            result = work => Ok(result),
            () = poll_fn(|cx| self.poll_closing(cx)) => Err(CloseReason::TooSlow),
            reason = hang_up(socket) => Err(reason),
        };
        // The wait wasn't the client's doing, so it counts neither as idle nor against its throughput.
        self.quiet_since = None;
        if let Some(hold) = &mut self.hold {
            let deadline = hold.period.deadline() + started.elapsed();
            hold.period.as_mut().reset(deadline);
        }
        result
    }

    /// Waits for memory that other clients hold, and closes much slower ones if that is what it takes.
    pub async fn wait_for_memory(
        &mut self,
        shortage: Shortage,
    ) -> Result<Option<OverLimitPermit>, CloseReason> {
        let service = self.service.clone();
        let hold = self.begin_hold(false);
        // It may just have resumed after a pause, and nothing is measured while it waits.
        hold.throughput = hold.throughput.max(hold.moved).max(1);
        if let Some(registration) = &hold.registration {
            registration.set_throughput(hold.throughput);
        }
        let throughput = hold.throughput;
        let since = *hold.short_since.get_or_insert_with(Instant::now);
        // Among the stalled, whoever has bytes to add goes on.
        let slower_than =
            if throughput < STALLED { throughput } else { (throughput.min(HEALTHY) / 2).max(STALLED) };
        self.unless_client_leaves(wait_for_memory(&service, shortage, slower_than, since)).await
    }
}

impl Drop for Timeouts {
    fn drop(&mut self) {
        self.account(HeldMemory::default());
    }
}

/// `since` is when the value first had to wait.
pub async fn wait_for_memory(
    service: &Service,
    shortage: Shortage,
    slower_than: Throughput,
    since: Instant,
) -> Option<OverLimitPermit> {
    let in_flight = service.cache.in_flight();
    let slow = &service.slow_clients;
    service.stats.own.transit_waits.add_shared(1);
    let reclaim = async {
        sleep_until(since + RECLAIM_AFTER).await;
        loop {
            match shortage {
                Shortage::Upload { missing } => {
                    let wanted = in_flight.excess(missing.min(in_flight.limit() / 2)) * PAGE;
                    let _ = slow.reclaim_in_flight(wanted, slower_than) || slow.reclaim_permit(slower_than);
                }
                Shortage::Permit => {
                    slow.reclaim_permit(slower_than);
                }
                Shortage::Pages | Shortage::Pinned => {
                    slow.reclaim_in_flight(in_flight.excess(0) * PAGE, HEALTHY / 2);
                }
            }
            sleep(LOOK_EVERY).await;
        }
    };
    tokio::select! {
        biased;
        permit = in_flight.wait(shortage) => permit,
        never = reclaim => never,
        // The session decides how long a page is waited for.
        () = sleep(PERIOD), if shortage.is_of_pages() => None,
    }
}

/// Completes when a client has gone. The socket may have unread input, so its readiness wouldn't tell.
async fn hang_up(socket: RawFd) -> CloseReason {
    let mut since_fin = Duration::ZERO;
    loop {
        sleep(LOOK_EVERY).await;
        match peer_of(socket) {
            PeerState::Reset => return CloseReason::Error,
            PeerState::Finished if since_fin >= AFTER_FIN => return CloseReason::ClientGone,
            // Counted in looks, so that a pause of the process doesn't count.
            PeerState::Finished => since_fin += LOOK_EVERY,
            PeerState::Connected => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsRawFd;
    use std::os::unix::net::UnixStream;
    use std::task::Waker;

    use tokio::time::advance;

    use super::*;
    use crate::session::testbed::Testbed;

    fn poll(timeouts: &mut Timeouts, held: HeldMemory) -> Poll<CloseReason> {
        timeouts.poll_expired(&mut Context::from_waker(Waker::noop()), held, &Output::default())
    }

    #[tokio::test(start_paused = true)]
    async fn after_a_pause_only_a_client_that_has_sent_nothing_is_idle() {
        for (request, expected) in [("", Poll::Ready(CloseReason::Idle)), ("mn\r\n", Poll::Pending)] {
            let (mut client, socket) = UnixStream::pair().unwrap();
            let mut timeouts =
                Timeouts::new(Testbed::new("-o idle_timeout=1").worker.service, socket.as_raw_fd());
            assert_eq!(poll(&mut timeouts, HeldMemory::default()), Poll::Pending);
            client.write_all(request.as_bytes()).unwrap();
            advance(Duration::from_secs(60)).await;
            assert_eq!(poll(&mut timeouts, HeldMemory::default()), expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_makes_no_client_slow() {
        let service = Testbed::new("").worker.service;
        let mut timeouts = Timeouts::new(service.clone(), -1);
        let held = HeldMemory { uploaded: PAGE, ..HeldMemory::default() };
        for (passed, is_slow) in [(Duration::ZERO, false), (PERIOD * 100, false), (PERIOD, true)] {
            advance(passed).await;
            assert_eq!(poll(&mut timeouts, held), Poll::Pending);
            assert_eq!(service.slow_clients.reclaim_in_flight(1, STALLED), is_slow);
        }
    }
}
