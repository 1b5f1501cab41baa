//! A connection's way through an upgrade.
//!
//! One that is at rest isn't woken for it. The worker drops all of its tasks, and each connection then leaves what the
//! next program needs: the replies that are still to be sent, and input that starts where a request does.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Waker};

use super::Connection;
use crate::process::socket::discard_input;
use crate::server::stream::Stream;
use crate::server::upgrade::{KeptConnection, SessionState};
use crate::session::Next;

impl<S: Stream> Connection<S> {
    pub fn resume(&mut self, SessionState { user, input, output, .. }: SessionState) {
        user.into_iter().for_each(|user| self.session.resume_login(self.worker.service(), user));
        if !input.is_empty() || !output.is_empty() {
            self.leftover = bytes::Bytes::from(input).into();
            self.out.put(&output);
            self.worker.drain.enter(&mut self.activity);
        }
    }

    /// The start of a small request can be carried, but not under TLS.
    #[inline]
    pub(super) fn is_between_requests(&self) -> bool {
        self.session.is_between_requests() && (self.stream.as_plain().is_some() || self.leftover.is_empty())
    }

    /// Comes to rest within a request, if all that is known of it can be carried. Says whether it has.
    fn offer_to_carry(&mut self) -> bool {
        let of_session = self.session.unwound_len().filter(|_| self.stream.as_plain().is_some());
        let len = of_session.map(|len| len + self.leftover.len() + self.out.unsent());
        len.is_some_and(|len| self.worker.drain.carry(&mut self.activity, len))
    }

    /// It has to wait for its client within a request. `next` is what it is to do afterwards.
    #[inline(never)]
    pub(super) fn wait_within_request(&mut self, cx: &mut Context, next: &Next) {
        if matches!(next, Next::Read | Next::Yield | Next::Pause) && self.offer_to_carry() {
            return;
        }
        if self.timeouts.poll_stalled(cx) {
            self.worker.drain.give_up(&mut self.activity)
        } else {
            self.worker.drain.enter(&mut self.activity)
        }
    }

    /// It is between two turns of a long request, and the drain wants it to stop.
    pub(super) async fn rest_between_turns(&mut self) {
        if self.offer_to_carry() {
            self.rest_until_open().await;
        }
    }

    pub(super) async fn rest_until_open(&mut self) {
        let drain = &self.worker.drain;
        drain.rest(&mut self.activity);
        poll_fn(|cx| drain.poll_resumed(&self.activity, cx)).await;
        drain.enter(&mut self.activity);
    }

    fn keep(&mut self) -> Option<KeptConnection> {
        let stream =
            self.stream.as_plain().filter(|_| self.activity.can_be_kept() && !self.session.is_copying())?;
        let mut output = self.out.parts().collect::<Vec<_>>().concat();
        let now = self.worker.server.clock.now();
        let mut input = self.session.unwind(&mut self.worker.sessions.borrow_mut(), &mut output, now)?;
        input.extend_from_slice(&self.leftover);
        Some(KeptConnection {
            socket: stream.socket().try_clone().ok()?,
            listener: self.client.info().endpoint.name.clone(),
            state: SessionState {
                protocol: self.session.protocol(),
                user: self.session.login().map(Box::from),
                input,
                output,
            },
        })
    }
}

impl<S: Stream> Drop for Connection<S> {
    fn drop(&mut self) {
        let worker = self.worker.clone();
        if let Some(kept) = worker.kept.borrow_mut().as_mut() {
            if let Some(connection) = self.keep() {
                kept.push(connection);
            } else {
                if !self.session.is_between_requests() || !self.out.is_empty() {
                    tracing::info!(connection = self.client.id(), "closed within a request, for an upgrade");
                }
                // Under TLS this sends the alert that ends a session properly.
                let _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
                discard_input(self.client.id());
            }
        }
        worker.drain.give_up(&mut self.activity);
    }
}
