//! A connection's way through an upgrade.
//!
//! An idle one's task isn't woken for it. The worker drops all of its tasks, and each connection then leaves what the
//! next program needs.

use std::pin::Pin;
use std::task::{Context, Waker};

use super::Connection;
use crate::process::socket::discard_input;
use crate::server::stream::Stream;
use crate::server::upgrade::{KeptConnection, SessionState};

impl<S: Stream> Connection<S> {
    pub fn resume(&mut self, SessionState { user, input, .. }: SessionState) {
        user.into_iter().for_each(|user| self.session.resume_login(self.worker.service(), user));
        if !input.is_empty() {
            self.leftover = input[..].into();
            self.worker.gate.enter(&mut self.pass);
        }
    }

    fn keep(&self) -> Option<KeptConnection> {
        let stream = self.stream.as_plain().filter(|_| self.pass.is_at_rest() && !self.is_watching)?;
        Some(KeptConnection {
            socket: stream.socket().try_clone().ok()?,
            listener: self.client.info().endpoint.name.clone(),
            state: SessionState {
                protocol: self.session.protocol(),
                user: self.session.user().map(Box::from),
                input: self.leftover.to_vec(),
            },
        })
    }
}

impl<S: Stream> Drop for Connection<S> {
    fn drop(&mut self) {
        if let Some(kept) = self.worker.kept.borrow_mut().as_mut() {
            if let Some(connection) = self.keep() {
                kept.push(connection);
            } else {
                if !self.pass.is_at_rest() {
                    tracing::info!(
                        connection = self.client.id(),
                        "closed, since its request outlasted an upgrade"
                    );
                }
                // Under TLS this sends the alert that ends a session properly.
                let _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
                discard_input(self.client.id());
            }
        }
        self.worker.gate.rest(&mut self.pass);
    }
}
