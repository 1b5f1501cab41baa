//! The connection loop: read, run, write.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadBuf};

use super::ring::CallId;
use super::stream::Stream;
use super::timeouts::{Ending, Timeouts};
use super::worker::{Local, READ_SIZE};
use crate::cache::{Now, PAGE};
use crate::protocol::{Dialect, Output};
use crate::service::{Client, Held, State, Subscription};
use crate::session::{Next, SHORT_INPUT, Session};

/// Input beyond this can only be a long multiget line, which must fit in the shared buffer limit.
const ORDINARY_INPUT: usize = 2 * READ_SIZE;

pub struct Connection<S> {
    /// First, so that its place is free before the socket closes and the client can come back.
    client: Client,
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
    /// Whether the last input was short, and ran in a round with other connections' requests.
    was_in_round: bool,
    timeouts: Timeouts,
    local: Rc<Local>,
}

impl<S: Stream> Connection<S> {
    pub fn new(local: Rc<Local>, stream: S, client: Client, dialect: Option<Dialect>) -> Box<Self> {
        let socket = client.id();
        Box::new(Self {
            session: Session::new(local.service(), socket, dialect),
            client,
            stream,
            leftover: BytesMut::new(),
            out: Output::default(),
            arrived: Instant::now(),
            read_in_a_row: 0,
            expects_upload: false,
            was_in_round: false,
            timeouts: Timeouts::new(local.shared.service.clone(), socket),
            local,
        })
    }

    pub async fn serve(mut self: Box<Self>) {
        let Err(ending) = self.converse().await;
        self.client.end(ending.reason());
        if matches!(ending, Ending::Evicted | Ending::Deserted) {
            self.session.abandon(self.local.service(), self.local.shared.clock.now());
        }
        if ending == Ending::Normal {
            // Under TLS this sends the alert that ends a session properly. It isn't waited for.
            let _ = poll_fn(|cx| Poll::Ready(Pin::new(&mut self.stream).poll_shutdown(cx))).await;
        }
    }

    async fn converse(&mut self) -> Result<std::convert::Infallible, Ending> {
        let mut next = Next::Read;
        loop {
            next = match next {
                Next::Read if self.read_in_a_row < READ_SIZE => {
                    let len = self.receive().await?;
                    let now = self.note_arrival();
                    self.was_in_round = self.set_aside(len, now);
                    let next = if self.was_in_round {
                        take_turns().await;
                        self.run(0, now)
                    } else {
                        self.run(len, now)
                    };
                    self.predict_upload(len);
                    self.send_in_round().await?;
                    next
                }
                Next::Read | Next::Yield => {
                    tokio::task::yield_now().await;
                    self.read_in_a_row = 0;
                    self.run(0, self.local.shared.clock.now())
                }
                // Boxed, so that an idle connection's task stays small.
                rare => Box::pin(self.wait(rare)).await?,
            };
            poll_fn(|cx| self.poll_send(cx)).await?;
            self.local.record_latency(&mut self.session, self.arrived);
        }
    }

    /// Lets the other connections that are ready run before the replies are sent, so that the writes come
    /// together, and wake their clients less often. It may leave replies unsent.
    async fn send_in_round(&mut self) -> io::Result<()> {
        // Many replies wait at once, so each must be small.
        if self.out.is_empty() || self.out.copied_len() > PAGE || !self.local.sessions.borrow().has_crowd() {
            return Ok(());
        }
        let ring = self.local.ring.as_ref().filter(|_| self.stream.as_plain().is_some());
        let queued = ring
            .and_then(|ring| Some((ring, ring.borrow_mut().queue_write(self.client.id(), &mut self.out)?)));
        take_turns().await;
        if let Some((ring, call)) = queued {
            let written;
            (self.out, written) = ring.borrow_mut().finish_write(call);
            self.note_written(written.and_then(unless_blocked).transpose()?.unwrap_or(0));
        }
        Ok(())
    }

    fn note_written(&mut self, len: usize) {
        self.out.advance(len);
        self.local.stats().counts.bytes_written.add(len as u64);
        self.timeouts.note_progress(len);
    }

    fn note_arrival(&mut self) -> Now {
        self.arrived = Instant::now();
        let now = self.local.shared.clock.at(self.arrived);
        self.client.note_command(now);
        now
    }

    /// Keeps fresh input for later, if the session wants its key loaded along with other connections' keys.
    fn set_aside(&mut self, fresh: usize, now: Now) -> bool {
        let input = &self.local.read_buffer.borrow()[..fresh];
        let is_announced = self.leftover.is_empty()
            && self.session.announce(&mut self.local.sessions.borrow_mut(), input, now);
        if is_announced {
            self.leftover.extend_from_slice(input);
        }
        is_announced
    }

    /// `fresh` is how much input has just been run.
    fn predict_upload(&mut self, fresh: usize) {
        if self.session.upload().is_some_and(|upload| upload.value_len() >= READ_SIZE) {
            self.expects_upload = self.stream.as_plain().is_some();
        } else if fresh == SHORT_INPUT {
            self.expects_upload = false;
        }
    }

    /// Runs one turn on the leftover and the first `fresh` bytes of the worker's read buffer.
    #[inline]
    fn run(&mut self, fresh: usize, now: Now) -> Next {
        let buffer = self.local.read_buffer.borrow();
        self.out = self.local.spare_outputs.borrow_mut().take();
        let mut run = |input: &mut &[u8]| {
            self.session.run(&mut self.local.sessions.borrow_mut(), input, &mut self.out, now)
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

    /// Waits for input, and returns how much of it is in the worker's buffer.
    async fn receive(&mut self) -> Result<usize, Ending> {
        if self.leftover.len() > ORDINARY_INPUT {
            self.timeouts.allow_growth(self.held())?;
        }
        let Received { total, buffered, has_filled_buffer } = loop {
            let call = match poll_fn(|cx| self.poll_receive(cx)).await? {
                Read::Made(received) => break received,
                Read::Queued(call) => call,
            };
            take_turns().await;
            if let Some(received) = self.finish_queued_read(call)? {
                break received;
            }
        };
        // An emptied socket makes the task wait anyway. Under TLS, a short read is only the end of a record.
        let is_emptied = !has_filled_buffer && self.stream.as_plain().is_some();
        self.read_in_a_row = if is_emptied { 0 } else { self.read_in_a_row + total };
        self.local.stats().counts.bytes_read.add(total as u64);
        self.timeouts.note_progress(total);
        if total == 0 { Err(Ending::Normal) } else { Ok(buffered) }
    }

    fn poll_receive(&mut self, cx: &mut Context) -> Poll<Result<Read, Ending>> {
        let read = match self.poll_queue_read(cx)? {
            Poll::Ready(Some(call)) => Poll::Ready(Read::Queued(call)),
            Poll::Ready(None) => self.poll_read(cx)?.map(Read::Made),
            Poll::Pending => Poll::Pending,
        };
        if read.is_pending() {
            self.read_in_a_row = 0;
            self.client.set_state(self.session.reading_state(!self.leftover.is_empty()));
            return self.timeouts.poll_expired(cx, self.held(), &self.out).map(Err);
        }
        read.map(Ok)
    }

    /// Leaves the read to the worker's ring, if it is likely to be short and others are likely to join it.
    fn poll_queue_read(&self, cx: &mut Context) -> Poll<io::Result<Option<CallId>>> {
        let (Some(ring), Some(socket)) = (&self.local.ring, self.stream.as_plain()) else {
            return Poll::Ready(Ok(None));
        };
        if !self.was_in_round || self.session.is_receiving() || !self.local.sessions.borrow().has_crowd() {
            return Poll::Ready(Ok(None));
        }
        socket.poll_hand_over(cx).map_ok(|()| ring.borrow_mut().queue_read(self.client.id()))
    }

    /// Gives nothing if the connection has to make the read by itself after all.
    fn finish_queued_read(&mut self, call: CallId) -> io::Result<Option<Received>> {
        let (Some(ring), Some(socket)) = (&self.local.ring, self.stream.as_plain()) else { return Ok(None) };
        let result = ring.borrow_mut().finish_read(call, &mut self.local.read_buffer.borrow_mut());
        let Some(len) = result.and_then(unless_blocked).transpose()? else {
            self.was_in_round = false;
            return Ok(None);
        };
        if len < SHORT_INPUT {
            socket.note_emptied();
        }
        Ok(Some(Received { total: len, buffered: len, has_filled_buffer: len == SHORT_INPUT }))
    }

    fn poll_read(&mut self, cx: &mut Context) -> Poll<io::Result<Received>> {
        let mut buffer = self.local.read_buffer.borrow_mut();
        if let Some(upload) = self.session.upload().filter(|upload| upload.is_filling_pages())
            && let Some(socket) = self.stream.as_plain().filter(|_| self.leftover.is_empty())
        {
            // No page is taken for a client that has sent nothing.
            ready!(socket.poll_readable(cx))?;
            let (cache, now) = (&self.local.service().cache, self.local.shared.clock.now());
            let mut result = Poll::Pending;
            let buffered = upload.read_into_pages(cache, &mut buffer, now, |parts| {
                result = socket.poll_read_vectored(cx, parts);
                if let Poll::Ready(Ok(len)) = result { len } else { 0 }
            });
            return result.map_ok(|total| Received {
                total,
                buffered,
                has_filled_buffer: buffered == READ_SIZE,
            });
        }
        let is_head = self.expects_upload && !self.session.is_receiving();
        let mut buffer = ReadBuf::new(&mut buffer[..if is_head { SHORT_INPUT } else { READ_SIZE }]);
        let result = Pin::new(&mut self.stream).poll_read(cx, &mut buffer);
        let (len, has_filled_buffer) = (buffer.filled().len(), buffer.remaining() == 0);
        result.map_ok(|()| Received { total: len, buffered: len, has_filled_buffer })
    }

    /// Sends all the replies, and gives the worker its buffer back.
    #[inline]
    fn poll_send(&mut self, cx: &mut Context) -> Poll<Result<(), Ending>> {
        if self.poll_write(cx)?.is_pending() {
            self.client.set_state(State::Writing);
            return self.timeouts.poll_expired(cx, self.held(), &self.out).map(Err);
        }
        if !self.session.is_receiving() {
            self.timeouts.note_finished();
        }
        self.local.spare_outputs.borrow_mut().give_back(std::mem::take(&mut self.out));
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn poll_write(&mut self, cx: &mut Context) -> Poll<Result<(), Ending>> {
        while !self.out.is_empty() {
            let stream = Pin::new(&mut self.stream);
            let written = match self.out.contiguous() {
                Some(bytes) => ready!(stream.poll_write(cx, bytes))?,
                None => ready!(stream.poll_write_vectored(cx, &self.out.io_slices()))?,
            };
            if written == 0 {
                return Poll::Ready(Err(Ending::Error));
            }
            self.note_written(written);
        }
        Pin::new(&mut self.stream).poll_flush(cx).map_err(Ending::from)
    }

    #[inline]
    fn held(&self) -> Held {
        let held = self.session.held();
        Held { buffered: held.buffered + self.leftover.capacity() + self.out.capacity(), ..held }
    }

    async fn wait(&mut self, next: Next) -> Result<Next, Ending> {
        self.timeouts.account(self.held());
        match next {
            Next::Flash(places) => {
                self.client.set_state(State::ReadingFlash);
                self.timeouts.unless_deserted(self.local.read_flash(&mut self.session, places)).await?;
            }
            Next::Memory(shortage) => {
                self.client.set_state(State::ReadingValue);
                if let Some(overdraft) = self.timeouts.wait_for_memory(shortage).await? {
                    self.session.grant(overdraft);
                }
            }
            Next::Watch(subscription) => self.watch(subscription).await?,
            Next::Close => {
                self.linger().await;
                return Err(Ending::Normal);
            }
            Next::Abort => {
                self.linger().await;
                return Err(Ending::Error);
            }
            Next::Read | Next::Yield => {}
        }
        Ok(self.run(0, self.local.shared.clock.now()))
    }

    /// Sends a watcher's lines until it goes away. Whatever it sends is ignored.
    async fn watch(&mut self, subscription: Subscription) -> Result<(), Ending> {
        self.client.set_state(State::Watching);
        loop {
            let mut ignored = [0; 256];
            tokio::select! {
                read = self.stream.read(&mut ignored) => if read? == 0 { return Err(Ending::Normal) },
                () = subscription.changed() => {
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
            tokio::io::copy(
                &mut (&mut self.stream).take(if self.leftover.is_empty() { 0 } else { 1 << 20 }),
                &mut tokio::io::sink(),
            )
            .await
        };
        let _ = tokio::time::timeout(Duration::from_millis(500), drain).await;
    }
}

enum Read {
    Made(Received),
    Queued(CallId),
}

fn unless_blocked(result: io::Result<usize>) -> Option<io::Result<usize>> {
    Some(result)
        .filter(|result| !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock))
}

/// The bytes that a read brought, and how many of those are in the worker's buffer instead of a value's pages.
struct Received {
    total: usize,
    buffered: usize,
    has_filled_buffer: bool,
}

/// Goes to the back of the worker's queue. Unlike tokio's `yield_now`, it makes no system call to look
/// for more ready sockets first.
async fn take_turns() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
