//! A connection's replies, from its [`Output`](crate::protocol::Output) to its socket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::Connection;
use crate::cache::PAGE;
use crate::server::stream::Stream;
use crate::server::timeouts::CloseReason;
use crate::server::worker::yield_to_ready_tasks;
use crate::service::ConnectionState;
use crate::session::Next;

impl<S: Stream> Connection<S> {
    /// Lets the other connections that are ready run before the replies are sent, so that the writes come
    /// together, and wake their clients less often.
    pub(super) async fn wait_for_round(&self) {
        // Many replies wait at once, so each must be small.
        if !self.out.is_empty()
            && self.out.copied_len() <= PAGE
            && self.worker.sessions.borrow().is_batching()
        {
            yield_to_ready_tasks().await;
        }
    }

    fn note_written(&mut self, len: usize) {
        self.out.advance(len);
        self.worker.stats().counts.bytes_written.add(len as u64);
        self.timeouts.note_progress(len);
    }

    /// Sends all the replies, and gives the worker its buffer back. `next` is what is to follow.
    #[inline]
    pub(super) fn poll_send(&mut self, cx: &mut Context, next: &Next) -> Poll<Result<(), CloseReason>> {
        if self.activity.is_at_rest() && !self.out.is_empty() {
            ready!(self.worker.drain.poll_resumed(&self.activity, cx));
            self.worker.drain.enter(&mut self.activity);
        }
        if self.poll_write(cx)?.is_pending() {
            self.client.set_state(ConnectionState::Writing);
            if self.worker.service().is_short_of_buffers() {
                self.shrink_output();
            }
            self.wait_within_request(cx, next);
            return self.timeouts.poll_expired(cx, self.held(), &self.out).map(Err);
        }
        if !self.session.is_receiving() {
            self.timeouts.note_finished();
        }
        self.worker.spare_outputs.borrow_mut().give_back(std::mem::take(&mut self.out));
        Poll::Ready(Ok(()))
    }

    #[cold]
    fn shrink_output(&mut self) {
        /// Something must be left to write, or nothing would wait for the socket.
        const LEAST: usize = 256;
        if self.session.take_back(&mut self.out, S::RETRIED_BYTES.max(LEAST)) {
            let unsent = self.out.take_unsent();
            self.worker.spare_outputs.borrow_mut().give_back(std::mem::replace(&mut self.out, unsent));
        }
    }

    #[inline]
    fn poll_write(&mut self, cx: &mut Context) -> Poll<Result<(), CloseReason>> {
        while !self.out.is_empty() {
            let written = match self.out.contiguous() {
                Some(bytes) => ready!(Pin::new(&mut self.stream).poll_write(cx, bytes))?,
                None => ready!(self.poll_write_pinned(cx))?,
            };
            if written == 0 {
                return Poll::Ready(Err(CloseReason::Error));
            }
            self.note_written(written);
        }
        Pin::new(&mut self.stream).poll_flush(cx).map_err(CloseReason::from)
    }

    fn poll_write_pinned(&mut self, cx: &mut Context) -> Poll<io::Result<usize>> {
        let (choice, mut trial) =
            (&self.worker.service().stats.value_prefetch, self.worker.prefetch_trial.borrow_mut());
        let now_secs = self.worker.server.clock.at(self.arrived).secs;
        let attempt = trial.begin(choice, self.out.unsent() >= PAGE, now_secs);
        if attempt.uses_loads {
            self.out.load_pinned();
        }
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, &self.out.io_slices()))?;
        trial.end(choice, attempt, written.max(1), now_secs);
        Poll::Ready(Ok(written))
    }
}
