//! A connection's input. It goes to the worker's buffer, or straight into the pages of a large value.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::ReadBuf;

use super::Connection;
use crate::server::stream::Stream;
use crate::server::timeouts::CloseReason;
use crate::server::worker::READ_SIZE;
use crate::session::{Next, SHORT_INPUT};

/// Input beyond this can only be a long multiget line, which must fit in the shared buffer limit.
const ORDINARY_INPUT: usize = 2 * READ_SIZE;

/// The bytes that a read brought, and how many of those are in the worker's buffer instead of a value's
/// pages.
struct Received {
    total: usize,
    buffered: usize,
    has_filled_buffer: bool,
}

impl<S: Stream> Connection<S> {
    /// `fresh` is how much input has just been run.
    pub(super) fn predict_upload(&mut self, fresh: usize) {
        if self.session.upload().is_some_and(|upload| upload.value_len() >= READ_SIZE) {
            self.expects_upload = self.stream.as_plain().is_some();
        } else if fresh == SHORT_INPUT {
            self.expects_upload = false;
        }
    }

    /// Waits for input, and returns how much of it is in the worker's buffer.
    pub(super) async fn receive(&mut self) -> Result<usize, CloseReason> {
        if self.leftover.len() > ORDINARY_INPUT {
            self.timeouts.allow_growth(self.held())?;
        }
        if self.is_between_requests() {
            self.worker.drain.rest(&mut self.activity);
        }
        let Received { total, buffered, has_filled_buffer } = poll_fn(|cx| self.poll_receive(cx)).await?;
        // An emptied socket makes the task wait anyway. Under TLS, a short read is only the end of a record.
        let is_emptied = !has_filled_buffer && self.stream.as_plain().is_some();
        self.read_in_a_row = if is_emptied { 0 } else { self.read_in_a_row + total };
        self.worker.stats().counts.bytes_read.add(total as u64);
        self.timeouts.note_progress(total);
        if total == 0 { Err(CloseReason::Normal) } else { Ok(buffered) }
    }

    fn poll_receive(&mut self, cx: &mut Context) -> Poll<Result<Received, CloseReason>> {
        ready!(self.worker.drain.poll_resumed(&self.activity, cx));
        let read = self.poll_read(cx)?;
        if read.is_pending() {
            self.read_in_a_row = 0;
            if !self.is_between_requests() {
                self.wait_within_request(cx, &Next::Read);
            }
            self.client.set_state(self.session.reading_state(!self.leftover.is_empty()));
            // A copy's guard has to last while its source is listed.
            if self.session.is_copying() && self.is_between_requests() && self.leftover.is_empty() {
                return Poll::Pending;
            }
            return self.timeouts.poll_expired(cx, self.held(), &self.out).map(Err);
        }
        self.worker.drain.enter(&mut self.activity);
        read.map(Ok)
    }

    fn poll_read(&mut self, cx: &mut Context) -> Poll<io::Result<Received>> {
        let mut buffer = self.worker.read_buffer.borrow_mut();
        if let Some(upload) = self.session.upload().filter(|upload| upload.is_filling_pages())
            && let Some(socket) = self.stream.as_plain().filter(|_| self.leftover.is_empty())
        {
            // No page is taken for a client that has sent nothing.
            ready!(socket.poll_readable(cx))?;
            let cache = &self.worker.service().cache;
            let now = self.worker.server.clock.now();
            let (mut result, mut room) = (Poll::Pending, 0);
            let buffered = upload.read_into_pages(&cache.shards, &mut buffer, now, |parts| {
                room = parts.iter().map(|part| part.len()).sum();
                result = socket.poll_read_vectored(cx, parts);
                if let Poll::Ready(Ok(len)) = result { len } else { 0 }
            });
            return result.map_ok(|total| Received { total, buffered, has_filled_buffer: total == room });
        }
        let is_head = self.expects_upload && !self.session.is_receiving();
        let mut buffer = ReadBuf::new(&mut buffer[..if is_head { SHORT_INPUT } else { READ_SIZE }]);
        let result = Pin::new(&mut self.stream).poll_read(cx, &mut buffer);
        let len = buffer.filled().len();
        let has_filled_buffer = buffer.remaining() == 0;
        result.map_ok(|()| Received { total: len, buffered: len, has_filled_buffer })
    }
}
