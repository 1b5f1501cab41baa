//! The connection loop: read, run, write.
//!
//! A [`Connection`] is a task that moves bytes between a socket and a [`Session`]. The session says
//! what it needs [`Next`], and the loop gets it: more input, a read from flash, or memory. [`read`]
//! and [`mod@write`] are the two directions, and [`hand_over`] is its way through an upgrade.
//!
//! When several of a worker's connections are ready at once, they go in a *round*. Each reads its
//! request and lets the others do the same, then each runs, then each writes. Their lookups overlap
//! that way.

mod hand_over;
mod read;
mod write;

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use super::worker::yield_to_ready_tasks;
use crate::cache::Now;
use crate::protocol::{Output, Protocol};
use crate::server::drain::Activity;
use crate::server::stream::Stream;
use crate::server::timeouts::{CloseReason, Timeouts};
use crate::server::worker::{READ_SIZE, Worker};
use crate::service::{ClientHandle, ConnectionState, HeldMemory, Subscription};
use crate::session::{Next, Peer, Session};

/// How much a closing connection reads and throws away, and for how long. That covers the requests that a
/// client had on their way, and one that goes on sending can't keep its place.
const LINGER_BYTES: u64 = 1 << 20;
const LINGER_TIME: Duration = Duration::from_millis(500);

/// One client's task.
///
/// It takes no more input while replies are unsent, so a client that doesn't read can't make it
/// grow. While idle it holds no buffer: it borrows the worker's for each turn.
pub struct Connection<S: Stream> {
    /// First, so that its place is free before the socket closes and the client can come back.
    client: ClientHandle,
    stream: S,
    session: Session,
    /// Input that has been read and not run.
    leftover: BytesMut,
    /// The worker's, borrowed from when replies are written until they are sent.
    out: Output,
    /// When the input that is being run arrived.
    arrived: Instant,
    /// Bytes read since the task last let others run.
    read_in_a_row: usize,
    /// Whether the last long input was a value too large for one read. The first read of a request is then
    /// short, since what it brings has to be copied to the value's pages, and the next goes straight there.
    expects_upload: bool,
    activity: Activity,
    timeouts: Timeouts,
    worker: Rc<Worker>,
}

impl<S: Stream> Connection<S> {
    pub fn new(worker: Rc<Worker>, stream: S, client: ClientHandle, protocol: Option<Protocol>) -> Box<Self> {
        let socket = client.id();
        let mut session = Session::new(worker.service(), socket, protocol);
        session.peer = Peer::Connection(client.info().clone());
        Box::new(Self {
            session,
            client,
            stream,
            leftover: BytesMut::new(),
            out: Output::default(),
            arrived: Instant::now(),
            read_in_a_row: 0,
            expects_upload: false,
            activity: Activity::default(),
            timeouts: Timeouts::new(worker.server.service.clone(), socket),
            worker,
        })
    }

    /// Gives it the rights of its listener's user, if that names one.
    pub fn with_user(mut self: Box<Self>, user: Option<Box<[u8]>>) -> Box<Self> {
        user.into_iter().for_each(|user| self.session.assume_user(self.worker.service(), user));
        self
    }

    /// Serves the client until the connection ends, and records why it did.
    pub async fn serve(mut self: Box<Self>) {
        let Err(reason) = self.run_loop().await;
        self.client.end(reason.name());
        if matches!(reason, CloseReason::TooSlow | CloseReason::ClientGone) {
            self.session.abandon(self.worker.service(), self.worker.server.clock.now());
        }
        if reason == CloseReason::Normal {
            // Under TLS this sends the alert that ends a session properly. It isn't waited for.
            let _ = poll_fn(|cx| Poll::Ready(Pin::new(&mut self.stream).poll_shutdown(cx))).await;
        }
    }

    async fn run_loop(&mut self) -> Result<std::convert::Infallible, CloseReason> {
        let mut next = if self.leftover.is_empty() { Next::Read } else { Next::Yield };
        loop {
            poll_fn(|cx| self.poll_send(cx, &next)).await?;
            self.worker.record_latency(&mut self.session, self.arrived);
            next = match next {
                Next::Read if self.read_in_a_row < READ_SIZE => {
                    let len = self.receive().await?;
                    let now = self.note_arrival();
                    let next = if self.set_aside(len, now) {
                        yield_to_ready_tasks().await;
                        self.run(0, now)
                    } else {
                        self.run(len, now)
                    };
                    self.predict_upload(len);
                    self.wait_for_round().await;
                    next
                }
                Next::Read | Next::Yield => {
                    tokio::task::yield_now().await;
                    if self.worker.drain.stops(&self.activity) {
                        Box::pin(self.rest_between_turns()).await;
                    }
                    self.read_in_a_row = 0;
                    self.run(0, self.worker.server.clock.now())
                }
                // Boxed, so that an idle connection's task stays small.
                rare => Box::pin(self.wait(rare)).await?,
            };
        }
    }

    fn note_arrival(&mut self) -> Now {
        self.arrived = Instant::now();
        let now = self.worker.server.clock.at(self.arrived);
        self.client.note_command(now);
        now
    }

    /// Keeps fresh input for later, if the session wants its key loaded along with other connections' keys.
    fn set_aside(&mut self, fresh: usize, now: Now) -> bool {
        let input = &self.worker.read_buffer.borrow()[..fresh];
        let is_queued = self.leftover.is_empty()
            && self.session.queue_prefetch(&mut self.worker.sessions.borrow_mut(), input, now);
        if is_queued {
            self.leftover.extend_from_slice(input);
        }
        is_queued
    }

    /// Runs one turn on the leftover and the first `fresh` bytes of the worker's read buffer.
    #[inline]
    fn run(&mut self, fresh: usize, now: Now) -> Next {
        let buffer = self.worker.read_buffer.borrow();
        self.session.pauses = self.worker.drain.stops(&self.activity);
        self.out = self.worker.spare_outputs.borrow_mut().take();
        let mut run = |input: &mut &[u8]| {
            self.session.run(&mut self.worker.sessions.borrow_mut(), input, &mut self.out, now)
        };
        if self.leftover.is_empty() {
            let mut input = &buffer[..fresh];
            let next = run(&mut input);
            if !input.is_empty() {
                self.leftover.extend_from_slice(input);
            }
            return next;
        }
        self.leftover.extend_from_slice(&buffer[..fresh]);
        let mut input = &self.leftover[..];
        let next = run(&mut input);
        let taken = self.leftover.len() - input.len();
        if taken > 0 && (input.is_empty() || matches!(next, Next::Read)) {
            // What remains is at most the start of a request, and needn't keep a large allocation.
            self.leftover = input.into();
        } else {
            self.leftover.advance(taken);
        }
        next
    }

    #[inline]
    fn held(&self) -> HeldMemory {
        let held = self.session.held();
        HeldMemory { buffered: held.buffered + self.leftover.capacity() + self.out.capacity(), ..held }
    }

    async fn wait(&mut self, next: Next) -> Result<Next, CloseReason> {
        self.timeouts.account(self.held());
        match next {
            Next::Flash(locations) => {
                self.client.set_state(ConnectionState::ReadingFlash);
                self.timeouts
                    .unless_client_leaves(self.worker.read_flash(&mut self.session, locations))
                    .await?;
            }
            Next::Memory(shortage) => {
                self.client.set_state(ConnectionState::ReadingValue);
                if let Some(permit) = self.timeouts.wait_for_memory(shortage).await? {
                    self.session.grant(permit);
                }
            }
            Next::Job(job) => self.session.finish_job(self.worker.server.jobs.run(*job).await),
            Next::Pause => self.rest_until_open().await,
            Next::Watch(subscription) => self.watch(subscription).await?,
            Next::Close => {
                self.linger().await;
                return Err(CloseReason::Normal);
            }
            Next::Abort => {
                self.linger().await;
                return Err(CloseReason::Error);
            }
            Next::Read | Next::Yield => {}
        }
        Ok(self.run(0, self.worker.server.clock.now()))
    }

    /// Sends a watcher's lines until it goes away. Whatever it sends is ignored.
    async fn watch(&mut self, subscription: Subscription) -> Result<(), CloseReason> {
        self.client.set_state(ConnectionState::Watching);
        self.worker.drain.give_up(&mut self.activity);
        loop {
            let mut ignored = [0; 256];
            tokio::select! {
                read = self.stream.read(&mut ignored) => if read? == 0 { return Err(CloseReason::Normal) },
                () = subscription.changed() => {
                    self.session.refresh_rights(self.worker.service(), self.worker.server.clock.now());
                    if !self.session.is_admin() {
                        return Err(CloseReason::Normal);
                    }
                    self.stream.write_all(&subscription.take_lines()).await?;
                    self.stream.flush().await?;
                }
            }
        }
    }

    /// Closing with input unread would reset the connection, which can destroy the last reply on its way.
    async fn linger(&mut self) {
        let drain = async {
            self.stream.shutdown().await?;
            let most = if self.leftover.is_empty() { 0 } else { LINGER_BYTES };
            tokio::io::copy(&mut (&mut self.stream).take(most), &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(LINGER_TIME, drain).await;
    }
}
